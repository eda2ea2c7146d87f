-- One row per page. It ends its session if the user's next page is more than the gap away.
with pauses as (
    select
        *,
        lead(time) over (partition by "user" order by time) - time as pause
    from pages
)

select
    *,
    coalesce(pause > $gap, true) as is_exit,
    time > $log_end - $gap as is_censored
from pauses
