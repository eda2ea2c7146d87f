-- One row per line: the wanted values as text. Both columns are null where the line is no JSON object.
with objects as (
    select
        line,
        case when starts_with(text, '{') and json_valid(text) then text end as document
    from lines
)

select
    line,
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
