-- One row per text identifier. Its key is negative, so it never equals a plain integer's.
select
    -1 - (md5_number_lower(name) >> 1)::bigint as key,
    name
from names
