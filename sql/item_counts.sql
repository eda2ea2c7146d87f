-- One row per item: its impressions and clicks, summed over user buckets and time ranges.
select
    item,
    sum(impressions)::bigint as impressions,
    sum(clicks)::bigint as clicks
from partial_counts
group by item
