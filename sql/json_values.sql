-- One row per line: the wanted values as text, as lists of text, and as JSON.
with objects as (
    select
        line,
        case when starts_with(text, '{') and json_valid(text) then text end as document
    from lines
)

select
    line,
    document is not null as is_object,
    json_extract(document, $documents::varchar[])::varchar[] as documents,
    json_extract_string(document, $scalars::varchar[]) as scalars,
    list_transform(
        json_extract(document, $lists::varchar[]),
        lambda value: case json_type(value)
            when 'ARRAY' then json_extract_string(value, '$[*]')
            when 'NULL' then null
            else [json_extract_string(value, '$')]
        end
    ) as lists
from objects
