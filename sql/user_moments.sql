-- One row: sums over users of the products that clustered variances need.
-- n and k are a user's impressions and clicks. c and s are the clicks and skips whose outcome is known,
-- and x and y the exits after them, in units of 1 / $unit. Integers add up the same in any order.
with users as (
    select
        sum(size) as n,
        sum(clicks) as k,
        sum(if(is_censored, 0, clicks)) as c,
        sum(if(is_censored, 0, size - clicks)) as s,
        sum(if(is_exit and not is_censored, last_clicks * $unit // last_size, 0)) as x,
        sum(if(is_exit and not is_censored, $unit - last_clicks * $unit // last_size, 0)) as y
    from sessions
    group by "user"
)

select
    count(*) as users,
    count_if(c > 0) as clicking_users,
    count_if(s > 0) as skipping_users,
    sum(n) as n, sum(k) as k, sum(n * n) as nn, sum(n * k) as nk, sum(k * k) as kk,
    sum(c * c) as cc, sum(c * s) as cs, sum(c * x) as cx, sum(c * y) as cy,
    sum(s * s) as ss, sum(s * x) as sx, sum(s * y) as sy,
    sum(x * x) as xx, sum(x * y) as xy,
    sum(y * y) as yy
from users
