-- One row per item in the log, with its plain click rate.
with counts as (
    select
        item,
        sum(impressions)::bigint as impressions,
        sum(clicks)::bigint as clicks
    from bucket_counts
    group by item
),

names as (
    select distinct key as item, name from item_names
)

select
    item,
    coalesce(names.name, item::varchar) as id,
    item_categories.category,
    counts.impressions,
    counts.clicks,
    counts.clicks / counts.impressions as click_rate,
    coalesce(item_categories.is_disputed, false) as is_disputed
from counts
left join names using (item)
left join item_categories using (item)
