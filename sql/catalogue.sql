-- One row per catalogue item: the most-clicked items of the most-clicked categories.
-- Ties go to more impressions, then to the smaller id.
with categories as (
    select
        category,
        row_number() over (order by sum(clicks) desc, sum(impressions) desc, id_order(category)) as category_rank
    from item_rates
    where category is not null
    group by category
    qualify category_rank <= $categories
),

top_items as (
    select item_rates.*, categories.category_rank
    from item_rates
    inner join categories using (category)
    qualify rank() over (partition by category_rank order by clicks desc, impressions desc) <= $items
)

select item, id, category, impressions, clicks, click_rate
from top_items
qualify row_number() over (partition by category_rank order by clicks desc, impressions desc, id_order(id)) <= $items
order by category_rank, clicks desc, impressions desc, id_order(id)
