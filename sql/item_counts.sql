-- One row per item in one bucket of users.
select
    item,
    count(*) as impressions,
    count_if(click)::bigint as clicks
from impressions
group by item
