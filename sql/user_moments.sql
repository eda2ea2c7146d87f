-- One row: sums over users of the products that the clustered variances of g and q need.
-- c and s are a user's clicks and skips, x and y the exits after them in units of 1 / $unit.
-- Integers add up to the same total in any order.
with users as (
    select
        sum(clicks) as c,
        sum(size - clicks) as s,
        sum(is_exit::int * (last_clicks * $unit // last_size)) as x,
        sum(is_exit::int * ($unit - last_clicks * $unit // last_size)) as y
    from sessions
    where not is_censored
    group by "user"
)

select
    count_if(c > 0) as clicking_users,
    count_if(s > 0) as skipping_users,
    sum(c * c) as cc, sum(c * s) as cs, sum(c * x) as cx, sum(c * y) as cy,
    sum(s * s) as ss, sum(s * x) as sx, sum(s * y) as sy,
    sum(x * x) as xx, sum(x * y) as xy,
    sum(y * y) as yy
from users
