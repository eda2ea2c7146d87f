-- One row: sums over users of the products that clustered variances need.
-- The letters are those of users.sql. Integers add up the same in any order.
with wide as (
    select n, k, c, s, x::hugeint as x, y::hugeint as y from users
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
from wide
