-- One row per pair of impression count n and click count k, with the number of users who have it.
select n, k, count(*) as users
from users
group by n, k
