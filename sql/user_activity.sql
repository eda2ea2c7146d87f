-- One row per number of impressions n and of clicks k: how many users have them.
select n, k, count(*) as users
from users
group by n, k
