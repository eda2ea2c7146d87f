-- One row per open page: an apparent exit whose session later data may continue.
-- A rollup (cached aggregates of old days) keeps these pages as rows.
with beginnings as (
    select "user", min(coalesce(since, time)) as since
    from sessions
    group by "user"
)

select
    sessions.* exclude (since, pause, is_exit, is_censored, is_open),
    beginnings.since,
    sessions.pause as known_pause
from sessions
inner join beginnings using ("user")
where is_open
