"""Number formats. A missing value is shown as a dash."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, Protocol


def number(value: float | None, digits: int = 0) -> str:
    return "–" if value is None else f"{value:z,.{digits}f}"


def significant(value: float | None) -> str:
    """Three significant digits, without an exponent."""
    return number(value, max(0, 2 - math.floor(math.log10(abs(value)))) if value else 0)


def percent(value: float | None, digits: int = 1) -> str:
    return "–" if value is None else f"{value:z.{digits}%}"


class Bounded(Protocol):
    @property
    def low(self) -> float | None: ...

    @property
    def high(self) -> float | None: ...


def interval(row: Bounded | Mapping[str, Any], digits: int = 0) -> str:
    """The CI of an estimate, or of a table's row."""
    low, high = (row["low"], row["high"]) if isinstance(row, Mapping) else (row.low, row.high)
    return "–" if low is None else f"{number(low, digits)} to {number(high, digits)}"
