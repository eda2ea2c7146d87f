-- One row per user. n and k are the impressions and clicks. c and s are the clicks and skips whose
-- outcome is known, and x and y the exits after them, in units of 1 / $unit.
select
    "user",
    sum(size)::bigint as n,
    sum(clicks)::bigint as k,
    sum(if(is_censored, 0, clicks))::bigint as c,
    sum(if(is_censored, 0, size - clicks))::bigint as s,
    sum(if(is_exit and not is_censored, last_clicks * $unit // last_size, 0))::bigint as x,
    sum(if(is_exit and not is_censored, $unit - last_clicks * $unit // last_size, 0))::bigint as y
from sessions
group by "user"
