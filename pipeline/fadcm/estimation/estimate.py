"""A number that was estimated from a log."""

from __future__ import annotations

import math
from typing import NamedTuple


class Estimate(NamedTuple):
    """A value and its 95% interval. What the data cannot support is None."""

    value: float | None = None
    low: float | None = None
    high: float | None = None

    @property
    def standard_error(self) -> float:
        """As the interval implies it; infinite without one."""
        return math.inf if self.low is None or self.high is None else (self.high - self.low) / 3.92
