-- One row per page. It ends its session if the user's next page is more than the gap away.
-- `pages` comes sorted by user and time, one row for each pair, so the next page is the next row.
with pauses as (
    select
        *,
        case when lead("user") over () = "user" then lead(time) over () - time end as pause
    from pages
)

select
    *,
    coalesce(pause > $gap, true) as is_exit,
    time > $log_end - $gap as is_censored
from pauses
