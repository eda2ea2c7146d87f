-- One row per combination of page size, clicks and outcome.
-- Integer counts, so that buckets add up exactly in any order.
-- last_size and last_clicks count the impressions that may have come last on the page.
select
    size,
    clicks,
    last_size,
    last_clicks,
    is_exit,
    is_censored,
    time % 60000000 = 0 as is_on_the_minute,
    count(*) as pages
from summed_pages
group by all
