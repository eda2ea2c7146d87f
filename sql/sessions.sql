-- One row per page. It ends its session if the user's next page is more than the gap away.
-- In `pages` a user's rows are contiguous and in time order, so the next page is the next row.
-- A rollup (cached aggregates of old days) keeps only a user's last page; `since` is the time of the first.
with pauses as (
    select
        * exclude (known_pause),
        case when lead("user") over () = "user" then lead(coalesce(since, time)) over () - time end as pause
    from pages
)

select
    *,
    coalesce(pause > $gap, true) as is_exit,
    time > $log_end - $gap as is_censored,
    pause is null as is_open
from pauses
