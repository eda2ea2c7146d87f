-- One row per page, for a log with a session column. The gap only decides what is censored.
-- Any session may continue later, so its last page stays open. See sessions.sql for `since`.
-- Several requests may share a time. Then their `place` in `pages` orders them.
select
    * exclude (known_pause, place),
    coalesce(
        known_pause,
        lead(coalesce(since, time)) over (partition by "user" order by time, session, place) - time
    ) as pause,
    row_number() over (partition by "user", session order by time desc, place desc) = 1 as is_exit,
    time > $log_end - $gap as is_censored,
    is_exit as is_open
from pages
