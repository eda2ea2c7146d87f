"""Parses text, numbers and flags in their many spellings. Unreadable values become null."""

from __future__ import annotations

import polars as pl

from fadcm.errors import InputError
from fadcm.serving.ids import MISSING, PADDING

_DECIMAL_COMMA = r"^-?(?:0,\d+|\d+,(?:\d{1,2}|\d{4,}|\d+[eE][+-]?\d+))$"  # 1,250 may be a thousand
_FLAGS = dict.fromkeys(["1", "true", "t", "yes", "y", "clicked"], True) | dict.fromkeys(
    ["0", "false", "f", "no", "n"], False
)


def about_fields(role: str, fields: list[str], column: str | None = None) -> str:
    """How to pick one field of the objects in a role's column."""
    column = column or role
    if {"type", "indices", "values"} <= set(fields):
        return (
            "It is a Spark vector. For the probability of a click, take its second value: "
            f'--derive "{column}={column}.values[2]"'
        )
    ids = [name for name in fields if name.lower().endswith("id")]
    likely = next((name for name in [*ids, *fields] if role in name.lower()), [*ids, *fields][0])
    return f"Name its field, as in --column {role}={column}.{likely}"


def as_text(column: pl.Series) -> pl.Series:
    """Trimmed text in Unicode's composed form, or null where the value is missing."""
    if column.dtype.is_nested() or column.dtype == pl.Object:
        kind = column.dtype.inner if isinstance(column.dtype, pl.List) else column.dtype
        fields = [field.name for field in kind.fields] if isinstance(kind, pl.Struct) else []
        advice = about_fields(column.name, fields) if fields else "Pick one with --derive"
        raise InputError(
            f"holds {column.dtype} values as its {column.name}, where one value per row is needed. {advice}"
        )
    if column.dtype == pl.Duration:
        raise InputError(
            f"holds {column.dtype} values as its {column.name}. Name another column with --column"
        )
    if column.dtype.is_float():
        exact = 2**24 if column.dtype == pl.Float32 else 2**53
        if (column.is_finite() & (column.abs() > exact)).any():
            raise InputError(
                f"stores {column.name} as floating point, which has rounded it. Export it as text"
            )
        column = column.cast(pl.String).str.strip_suffix(".0")
    elif column.dtype == pl.Binary:
        decoded = column.bin.encode("hex")
        try:
            column = column.cast(pl.String)
        except pl.exceptions.PolarsError:
            column = decoded
    text = column.cast(pl.String).str.strip_chars(PADDING)
    if (text.str.len_bytes() != text.str.len_chars()).any():
        text = text.str.normalize("NFC")
    return text.set(text.is_in(sorted(MISSING)).fill_null(False), None)


def numbers(column: pl.Series) -> pl.Series:
    """Finite numbers, with a decimal point or comma."""
    if not column.dtype.is_numeric():
        quick = column.cast(pl.Float64, strict=False) if column.dtype == pl.String else None
        if quick is None or quick.has_nulls():
            column = as_text(column).str.normalize("NFKC")
            column = column.zip_with(~column.str.contains(_DECIMAL_COMMA), column.str.replace(",", "."))
    number = column.cast(pl.Float64, strict=False)
    return number.set(~number.is_finite().fill_null(True), None)


def probabilities(column: pl.Series) -> pl.Series:
    """Parse like `numbers`, but any comma is a decimal comma, and true and false are 1 and 0."""
    number = numbers(column)
    if column.dtype.is_numeric() or not number.has_nulls():
        return number
    text = as_text(column)
    return number.fill_null(numbers(text.str.replace(",", "."))).fill_null(flags(text).cast(pl.Float64))


def flags(column: pl.Series) -> pl.Series:
    """0/1, 0.0/1.0, true/false or yes/no, as booleans."""
    if column.dtype == pl.Boolean:
        return column
    one = "1" if column.dtype == pl.String else 1
    zero = "0" if column.dtype == pl.String else 0
    if column.dtype == pl.String or column.dtype.is_numeric():
        is_one = column == one
        if (is_one | (column == zero)).all():
            return is_one
    text = column.cast(pl.String) if column.dtype.is_numeric() else as_text(column)
    spellings = text.unique()
    words = spellings.str.normalize("NFKC").str.to_lowercase().replace_strict(_FLAGS, default=None)
    digits = numbers(spellings).replace_strict({1.0: True, 0.0: False}, default=None)
    return text.replace_strict(spellings, words.fill_null(digits), return_dtype=pl.Boolean)
