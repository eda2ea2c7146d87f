"""Data-quality checks on timestamps: lost precision, or an unexpected time zone."""

from __future__ import annotations

from collections import Counter
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from fadcm.errors import InputError
from fadcm.reading.times import Clock

_SAMPLE = 2000
_E_NOTATION = r"^\d(?:[.,](?<digits>\d+))?[eE]\+(?<power>\d+)$"  # Java writes no plus, and all digits


def _require_whole_seconds(column: pl.Series) -> None:
    """Raise InputError if Unix times have lost any of the ten leading digits that give the second."""
    if column.dtype == pl.Float32 and (column.abs() > 2**24).any():
        raise InputError(
            "stores times as 32-bit floats, which has rounded them. Export them as integers or text"
        )
    if column.dtype != pl.String:
        return
    parts = column.str.extract_groups(_E_NOTATION).struct.unnest().drop_nulls("power")
    digits = parts.select(pl.col("digits").str.len_bytes().fill_null(0).max()).item()
    if 2 * len(parts) > len(column) and digits < 8 and int(parts["power"][0]) >= 9:
        example = column.filter(column.str.contains(_E_NOTATION))[0]
        raise InputError(
            f"has times like {example}, which have lost digits to E notation. Export them in full"
        )


def number_signs(column: pl.Series, times: pl.Series) -> Counter[str]:
    """Flag whether the times were numeric, and whether their spacing suggests rounding."""
    sample = column.head(_SAMPLE).drop_nulls()
    _require_whole_seconds(sample)
    is_text = sample.dtype == pl.String
    if not (sample.dtype.is_numeric() or (is_text and sample.cast(pl.Float64, strict=False).count())):
        return Counter()
    distinct = times.head(_SAMPLE).drop_nulls().unique().to_numpy()
    step = int(np.gcd.reduce(distinct)) if len(distinct) >= 5 else 1
    is_rounded = step % (60 * 10**6) and (step % 2**12 == 0 or step % 10**9 == 0)
    return Counter({"numeric times": 1, "rounded times": int(bool(is_rounded))})


def is_in_another_zone(text: str, clock: Clock) -> bool:
    """Whether it is a time in ISO 8601 whose offset is not the clock's."""
    try:
        time = datetime.fromisoformat(text)
        return bool(time.tzinfo) and time.utcoffset() != time.astimezone(ZoneInfo(clock.timezone)).utcoffset()
    except (ValueError, OverflowError):
        return False
