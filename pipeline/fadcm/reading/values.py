"""Identifiers, clicks and positions, from however they were written. What cannot be read becomes null."""

from __future__ import annotations

import polars as pl

from fadcm._duck import connect, query
from fadcm.errors import InputError

NAMES = pl.Schema({"key": pl.Int64(), "name": pl.String()})
_MISSING = [
    "",
    "NULL",
    "null",
    "\\N",
    "NaN",
    "nan",
    "n/a",
    "N/A",
    "#N/A",
    "#REF!",
    "#VALUE!",
    "#DIV/0!",
    "#NAME?",
]
_PADDING = " \t\r\n\u00a0\u3000\ufeff\0"
_FLAGS = dict.fromkeys(["1", "true", "t", "yes", "y"], True) | dict.fromkeys(
    ["0", "false", "f", "no", "n"], False
)


def as_text(column: pl.Series) -> pl.Series:
    """Trimmed text in Unicode's composed form, or null where the value is missing."""
    if column.dtype.is_nested() or column.dtype == pl.Object:
        raise InputError(
            f"holds {column.dtype} values in the {column.name} column, where one value a row is needed"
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
    text = column.cast(pl.String).str.strip_chars(_PADDING)
    if (text.str.len_bytes() != text.str.len_chars()).any():
        text = text.str.normalize("NFC")
    return text.set(text.is_in(_MISSING).fill_null(False), None)


def _plain_integers(text: pl.Series) -> pl.Series:
    """The number where the text is exactly how that number is written: not 007, +7, 7.0 or -7."""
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
    text = as_text(column)
    numbers = _plain_integers(text)
    with connect() as database:
        database.register(
            "names", text.filter(numbers.is_null()).drop_nulls().unique().to_frame("name").to_arrow()
        )
        names = database.sql(query("text_keys")).pl().cast(NAMES)
    hashed = text.to_frame("name").join(names, on="name", how="left", maintain_order="left")["key"]
    return numbers.fill_null(hashed).alias(column.name), names


def numbers(column: pl.Series) -> pl.Series:
    """Finite numbers, with a decimal point or comma."""
    if not column.dtype.is_numeric():
        quick = column.cast(pl.Float64, strict=False) if column.dtype == pl.String else None
        slow = quick is None or quick.has_nulls()
        column = (
            as_text(column).str.normalize("NFKC").str.replace(r"^(\d+),(\d{1,2})$", "$1.$2")
            if slow
            else column
        )
    number = column.cast(pl.Float64, strict=False)
    return number.set(~number.is_finite().fill_null(True), None)


def flags(column: pl.Series) -> pl.Series:
    """0/1, 0.0/1.0, true/false or yes/no, as booleans."""
    if column.dtype == pl.Boolean:
        return column
    one, zero = ("1", "0") if column.dtype == pl.String else (1, 0)
    if column.dtype == pl.String or column.dtype.is_numeric():
        is_one = column == one
        if (is_one | (column == zero)).all():
            return is_one
    text = column.cast(pl.String) if column.dtype.is_numeric() else as_text(column)
    spellings = text.unique()
    words = spellings.str.normalize("NFKC").str.to_lowercase().replace_strict(_FLAGS, default=None)
    digits = numbers(spellings).replace_strict({1.0: True, 0.0: False}, default=None)
    return text.replace_strict(spellings, words.fill_null(digits), return_dtype=pl.Boolean)
