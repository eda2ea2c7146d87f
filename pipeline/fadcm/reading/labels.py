"""Labels: low-cardinality ids, such as a surface. Keys are computed per distinct value, not per row."""

from __future__ import annotations

from typing import NamedTuple

import polars as pl

from fadcm.errors import InputError
from fadcm.reading import ids, values
from fadcm.roles import MOST_LABELS, Role


class Labels(NamedTuple):
    keys: pl.Series  # one per row; null where a required value is missing
    names: dict[int, str]  # by key, including plain integers


def _distinct(column: pl.Series) -> pl.Series:
    """Return the distinct values. The CSV fast path gives an Enum of exactly those that occur."""
    if isinstance(column.dtype, pl.Enum):
        return column.dtype.categories
    return column.unique()


def read_labels(column: pl.Series, role: Role) -> Labels:
    if not (column.dtype in (pl.String, pl.Enum) or column.dtype.is_integer()):
        column = values.as_text(column)
    if column.is_empty():
        return Labels(pl.Series(column.name, dtype=pl.Int64), {})
    distinct = _distinct(column)
    text = ids.as_label(distinct)
    keys, _ = ids.keys_of_text(text)
    if role.absent_name:
        text = text.fill_null(role.absent_name)
        keys = keys.set(text == role.absent_name, None).fill_null(role.absent)
    names = {key: name for key, name in zip(keys, text, strict=True) if key is not None}
    if column.dtype == pl.Enum:
        return Labels(keys.gather(column.to_physical()), names)
    return Labels(column.replace_strict(distinct, keys, return_dtype=pl.Int64), names)


def require_few(role: str, column: str, distinct: int) -> None:
    if distinct > MOST_LABELS:
        raise InputError(
            f"the column {column!r} has more than {MOST_LABELS:,} distinct values, too many for a {role}. "
            f"Name another with --column {role}=NAME, group its values with --derive, "
            f"or ignore it with --column {role}="
        )
