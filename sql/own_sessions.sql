-- One row per page, for a log that names its sessions. The gap only decides what is censored.
-- Any session may go on later, so its last page stays open. See sessions.sql for `since`.
select
    * exclude (known_pause),
    coalesce(
        known_pause,
        lead(coalesce(since, time)) over (partition by "user" order by time, session) - time
    ) as pause,
    time = max(time) over (partition by "user", session) as is_exit,
    time > $log_end - $gap as is_censored,
    is_exit as is_open
from pages
