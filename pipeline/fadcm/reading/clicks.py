"""Click values other than 0 and 1 (counts, -1, empty), whose meaning depends on the rest of the table."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import polars as pl

from fadcm.reading import values

MEANINGS = {
    "count": "counts above 1 as clicks",
    "minus": "-1 as no click",
    "empty": "an empty or absent value as no click",
}
LENIENT = tuple(MEANINGS)
_MOST_COUNT = 10_000  # a larger number is an id or a time in the wrong column


def read_clicks(column: pl.Series, spellings: Sequence[str]) -> tuple[pl.Series, Counter[str]]:
    """Return the click flags (null where invalid), and how often each encoding occurs."""
    click = values.flags(column)
    met = Counter(one=int(click.sum()), zero=int((~click).sum()))
    if not click.has_nulls():
        return click, met
    text = (
        column.cast(pl.String).replace("NaN", None) if column.dtype.is_numeric() else values.as_text(column)
    )
    number = values.numbers(text).fill_null(0)
    odd = {
        "count": number.is_between(2, _MOST_COUNT) & (number == number.round()),
        "minus": number == -1,
        "empty": text.is_null(),
    }
    for spelling, rows in odd.items():
        met[spelling] = int(rows.sum())
        if spelling in spellings:
            click = click.set(rows, spelling == "count")
    return click, met


def sound_spellings(met: Counter[str], are_events: bool) -> tuple[str, ...]:
    """Return the click encodings that are consistent with the whole table.

    If 0 occurs, then -1 or an empty cell does not mean "no click". A rare 2 is an error, and numbers in a
    table without non-clicks are ratings.
    """
    skips = met["zero"] + met["minus"] + met["empty"]
    is_sound = {
        "count": met["count"] >= max(3, met["one"] / 200) and (skips or are_events),
        "minus": not met["zero"],
        "empty": are_events or not (met["zero"] or met["minus"]),
    }
    return tuple(spelling for spelling in MEANINGS if is_sound[spelling] or not met[spelling])
