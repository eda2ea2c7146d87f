-- One row per click event with a request, with the user and the time of its impression.
-- The request identifies the user, unless several saw the item under that id. Then the event's user decides.
-- shown_at is null where there is no such impression, or the click came more than $latest after it.
with matched_rows as (
    select "user", time, item, request
    from shown
    semi join events using (request, item)
),

owners as (
    select request, item, if(min("user") = max("user"), min("user"), null) as "user"
    from matched_rows
    group by request, item
),

addressed as (
    select
        events.* replace (coalesce(owners."user", events."user") as "user"),
        owners.request is not null and coalesce(owners."user", events."user") is null as is_ambiguous
    from events
    left join owners using (request, item)
),

impressions as (
    select "user", item, request, max(time) as time
    from matched_rows
    group by "user", item, request
)

select
    addressed.*,
    if(addressed.time - impressions.time > $latest, null, impressions.time) as shown_at
from addressed
left join impressions using ("user", item, request)
order by source
