-- One row per user. n and k are the impressions and clicks. c and s are the clicks and skips on
-- uncensored pages, and x and y the exits after them, in units of 1 / $unit.
with parts as (
    select
        "user",
        size as n,
        clicks as k,
        if(is_censored, 0, clicks) as c,
        if(is_censored, 0, size - clicks) as s,
        if(is_exit and not is_censored, last_clicks::bigint * $unit // last_size, 0) as x,
        if(is_exit and not is_censored, $unit - x, 0) as y
    from summed_pages
    union all
    select "user", n, k, c, s, x, y from earlier_users
)

select "user", sum(columns(* exclude ("user")))::bigint
from parts
group by "user"
