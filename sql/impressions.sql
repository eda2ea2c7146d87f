-- One row per impression, for logs with an optional role or with propensities.
-- Rows that are equal in the identity columns are duplicates. roles.py says how each other column is merged.
select
    {identity},
    {merged}
from log_rows
group by {identity}
