-- One row per impression, for logs with positions, sessions or a randomized flag.
-- Copies are one impression: clicked if any copy is, at the first position, in the first session.
select
    "user",
    min(session) as session,
    time,
    min(position) as position,
    item,
    bool_or(click) as click,
    bool_or(randomized) as randomized
from log_rows
group by "user", time, item
