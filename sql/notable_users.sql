-- One row per user of this bucket who may hold $share of the whole log, or has a placeholder for an id.
-- The least positive id comes along: it tells whether 0 is just the first of a run of numbers.
with totals as (
    select sum(n) as all_n, sum(k) as all_k, min("user") filter ("user" > 0) as least from users
)

select users.*
from users, totals
where n >= $share * all_n or k >= greatest(1, $share * all_k) or "user" = least or list_contains($placeholders, "user")
