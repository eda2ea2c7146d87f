-- One row per item that has a category anywhere.
-- The item table overrides the log. Within the log the latest row wins; other ties go to the smaller id.
with assignments as (
    select item, category, 9223372036854775807 as time from listed_categories
    union all
    select item, category, time from logged_categories
),

items as (
    select
        item,
        min(category) as category,
        min(category) != max(category) as is_disputed
    from assignments
    group by item
),

settled as (
    select item, category
    from assignments
    where item in (select item from items where is_disputed)
    qualify row_number() over (partition by item order by time desc, id_order(category)) = 1
)

select
    items.item,
    coalesce(settled.category, items.category) as category,
    items.is_disputed
from items
left join settled using (item)
