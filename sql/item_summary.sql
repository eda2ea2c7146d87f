-- One row: counts of items with a missing or conflicting category, and of listed ids above the log's largest.
select
    count(*) as items,
    count(distinct category) as categories,
    count_if(category is null)::bigint as uncategorised_items,
    coalesce(sum(impressions) filter (category is null), 0)::bigint as uncategorised_impressions,
    min(id) filter (category is null) as uncategorised_example,
    count_if(is_disputed)::bigint as disputed_items,
    min(id) filter (is_disputed) as disputed_example,
    (select count(*) from item_categories) as listed_items,
    (
        select count(*) from item_categories
        where item > (select case when min(item) >= 0 then max(item) end from item_rates)
    ) as listed_beyond
from item_rates
