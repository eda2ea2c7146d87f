-- One row per impression of a log with propensities.
-- Copies are one impression: clicked if any copy is, with the greatest propensity and target.
select
    "user",
    item,
    position,
    bool_or(click) as click,
    max(propensity) as propensity,
    max(target) as target
from log_rows
group by "user", time, item, position
