"""Normalizes identifiers to one canonical spelling each. Invalid ones become null."""

from __future__ import annotations

import re

import polars as pl

from fadcm._duck import connect, query
from fadcm.reading.values import about_fields, as_text
from fadcm.serving.ids import E_NOTATION, WHOLE_DECIMAL, expand_e_notation

NAMES = pl.Schema({"key": pl.Int64(), "name": pl.String()})
_OBJECT = r"""^\{\s*(?:["'][^"']*["']\s*:|\w+\s*=).*\}$"""
_LIST = r"""^\[(?:\s*|[\d\s.]+|\s*["'].*|.*,.*)\]$"""
_BARE_LIST = r"^[\w-]*\d[\w-]*(?:(?:[,;| ]|, )[\w-]*\d[\w-]*)+$"


def _canonical(text: pl.Series) -> pl.Series:
    if text.str.contains(r"[.+]").any():
        text = text.str.replace(WHOLE_DECIMAL, "$1")
        if len(powers := text.filter(text.str.contains(E_NOTATION)).unique()):
            text = text.replace({spelling: expand_e_notation(spelling) for spelling in powers})
    return text


def as_id(column: pl.Series) -> pl.Series:
    """Normalize ids as text: 1001.0 becomes 1001, but 007 stays distinct from 7."""
    text = _canonical(as_text(column))
    if (text.str.starts_with("[") | text.str.starts_with("{")).any():
        text = text.set(text.str.contains(f"{_OBJECT}|{_LIST}").fill_null(False), None)
    return text


def as_category(column: pl.Series) -> pl.Series:
    """Normalize categories as text. A list of tags becomes one category, such as 20,43."""
    if isinstance(column.dtype, pl.List) and not column.dtype.inner.is_nested():
        column = column.cast(pl.List(pl.String)).list.join(",")
    return _canonical(as_text(column))


def as_label(column: pl.Series) -> pl.Series:
    """Normalize labels like ids, but accept any text. Only a missing value is null."""
    text = as_text(column)
    return _canonical(text).fill_null(text)


def faults(column: pl.Series, found: pl.Series) -> dict[str, pl.Series]:
    """Map each reject reason to a mask of rows, for the ids to which `keys` gave no key (`found` is null)."""
    role = column.name
    if not found.has_nulls():
        return {}
    text = as_text(column).set(found.is_not_null(), None)
    objects = text.filter(text.str.contains(_OBJECT))
    fields = re.findall(r"""(\w+)["']?\s*[:=]""", objects[0]) if len(objects) else []
    return {
        f"an object as the {role}. {about_fields(role, fields or ['id'])}": text.str.contains(_OBJECT),
        f"a list as the {role}. Convert the text to a list with --derive": text.str.contains(_LIST),
        f"a rounded {role} id in E notation. Export ids as text": text.is_not_null(),
        f"a missing {role}": found.is_null(),
    }


def are_bare_lists(names: pl.Series) -> bool:
    """Whether most ids look like lists, such as 127,106,107. They may be composite ids, so they are kept."""
    return 2 * int(names.head(1000).str.contains(_BARE_LIST).sum()) > len(names.head(1000))


def _plain_integers(text: pl.Series) -> pl.Series:
    """Parse canonical non-negative integers, giving null for other text such as 007, +7 or -7."""
    number = text.cast(pl.Int64, strict=False)
    odd = (text < "1") & (text != "0")  # a sign, a space or a zero comes first
    return number.set(odd.fill_null(False), None) if odd.any() else number


def keys(column: pl.Series) -> tuple[pl.Series, pl.DataFrame]:
    """A 64-bit key for each identifier, and the names behind the negative ones.

    A plain integer is its own key. Any other text gets 63 bits of its MD5 hash, made negative.
    """
    if column.dtype == pl.String:
        numbers = _plain_integers(column)
    elif column.dtype.is_integer():
        numbers = column.cast(pl.Int64, strict=False)
    else:
        numbers = None
    if numbers is not None and not numbers.has_nulls() and not (numbers < 0).any():
        return numbers, pl.DataFrame(schema=NAMES)
    return keys_of_text(as_id(column))


def keys_of_text(text: pl.Series) -> tuple[pl.Series, pl.DataFrame]:
    """Like `keys`, for text that is already normalized."""
    numbers = _plain_integers(text)
    with connect() as database:
        database.register(
            "names", text.filter(numbers.is_null()).drop_nulls().unique().to_frame("name").to_arrow()
        )
        names = database.sql(query("text_keys")).pl().cast(NAMES)
    hashed = text.to_frame("name").join(names, on="name", how="left", maintain_order="left")["key"]
    return numbers.fill_null(hashed).alias(text.name), names
