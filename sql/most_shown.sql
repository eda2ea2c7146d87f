-- One row per item on which fatigue is fitted: the most shown, until they cover enough impressions.
-- Choosing by impressions, not by clicks, leaves their click rates unbiased.
with candidates as (
    select item, id, category, impressions
    from item_rates
    where category is not null
    order by impressions desc, item
    limit $most_items
)

select *
from candidates
window most_first as (order by impressions desc, item rows unbounded preceding)
qualify
    row_number() over most_first <= $least_items
    or sum(impressions) over most_first <= $impressions
