-- One row per item in the log, with its raw click rate.
with names as (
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
from item_counts as counts
left join names using (item)
left join item_categories using (item)
