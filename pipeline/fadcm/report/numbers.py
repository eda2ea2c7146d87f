"""Numbers as people read them. A missing one is a dash."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any


def number(value: float | None, digits: int = 0) -> str:
    return "–" if value is None else f"{value:z,.{digits}f}"


def percent(value: float | None, digits: int = 1) -> str:
    return "–" if value is None else f"{value:z.{digits}%}"


def interval(row: Mapping[str, Any], digits: int = 0) -> str:
    return "–" if row["low"] is None else f"{number(row['low'], digits)} to {number(row['high'], digits)}"


ESTIMATES = {
    "g": "g, staying after a click",
    "q": "q, staying after a skip",
    "g_minus_q": "g − q",
    "click_rate": "Click rate",
    "fatigue_rate": "Fatigue rate λ",
}
