"""A number that was estimated from a log."""

from __future__ import annotations

import math
from typing import NamedTuple

CLEAR = 2.8
"""Standard errors from zero that a claim needs: chance alone gets there about once in 150 logs."""


class Estimate(NamedTuple):
    """A value and its 95% interval. What the data cannot support is None."""

    value: float | None = None
    low: float | None = None
    high: float | None = None

    @property
    def standard_error(self) -> float:
        """As the interval implies it; infinite without one."""
        return math.inf if self.low is None or self.high is None else (self.high - self.low) / 3.92

    def sign(self, errors: float) -> int:
        """1 or -1 if the value lies this many standard errors from zero; otherwise 0."""
        if self.value is None or abs(self.value) <= errors * self.standard_error:
            return 0
        return 1 if self.value > 0 else -1

    def scaled(self, factor: float) -> Estimate:
        return Estimate(*(None if end is None else end * factor for end in self))

    def holds(self, value: float) -> bool:
        return self.low is not None and self.high is not None and self.low <= value <= self.high

    def is_within(self, distance: float) -> bool:
        """Whether the whole interval lies this close to zero."""
        return self.low is not None and self.high is not None and max(-self.low, self.high) <= distance
