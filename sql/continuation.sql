-- One row: the continuation probabilities after a click (g) and after a skip (q), over uncensored pages.
-- On a session's last page, the exit is split equally among the impressions that may have come last.
with by_last_size as (
    select
        last_size,
        sum(pages * clicks) as clicks,
        sum(pages * (size - clicks)) as skips,
        sum(pages * last_clicks * is_exit::int) / last_size as click_exits,
        sum(pages * (last_size - last_clicks) * is_exit::int) / last_size as skip_exits
    from outcomes
    where not is_censored
    group by last_size
),

totals as (
    select
        coalesce(sum(clicks), 0)::bigint as clicks,
        coalesce(sum(skips), 0)::bigint as skips,
        coalesce(sum(click_exits order by last_size), 0) as click_exits,
        coalesce(sum(skip_exits order by last_size), 0) as skip_exits
    from by_last_size
)

select
    *,
    greatest(0, clicks - click_exits) / nullif(clicks, 0) as g,
    greatest(0, skips - skip_exits) / nullif(skips, 0) as q
from totals
