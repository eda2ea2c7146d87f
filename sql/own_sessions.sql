-- One row per page, for a log that names its sessions. The gap only decides what is censored.
select
    *,
    lead(time) over (partition by "user" order by time, session) - time as pause,
    time = max(time) over (partition by "user", session) as is_exit,
    time > $log_end - $gap as is_censored
from pages
