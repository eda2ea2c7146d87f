-- One row per user of this bucket who may be an outlier: has $share of its activity, or a placeholder id.
-- The smallest positive id is included too, to tell whether 0 is just the first of consecutive ids.
with totals as (
    select sum(n) as all_n, sum(k) as all_k, min("user") filter ("user" > 0) as least from users
)

select users.*
from users, totals
where n >= $share * all_n or k >= greatest(1, $share * all_k) or "user" = least or list_contains($placeholders, "user")
