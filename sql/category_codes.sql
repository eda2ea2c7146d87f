-- One row per item with a category: a small number that stands for the category.
with codes as (
    select category, (row_number() over (order by category))::integer as code
    from (select distinct category from item_rates where category is not null)
)

select item, code
from item_rates
inner join codes using (category)
order by item
