-- A sort key for identifiers: numeric ids by value, then all others as text.
create temp macro id_order(id) as {
    'digits': case when regexp_full_match(id, '[0-9]+') then length(ltrim(id, '0')) else 2147483647 end,
    'value': case when regexp_full_match(id, '[0-9]+') then ltrim(id, '0') else '' end,
    'text': id
}
