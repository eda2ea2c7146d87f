"""A number that was estimated from a log."""

from __future__ import annotations

import math
from typing import NamedTuple

Z_95 = 1.96
"""Half the width of a 95% confidence interval, in standard errors."""


class Estimate(NamedTuple):
    """A value and its 95% confidence interval. A part that the data cannot support is None."""

    value: float | None = None
    low: float | None = None
    high: float | None = None

    @property
    def standard_error(self) -> float:
        """The standard error that the interval implies; infinite without an interval."""
        return math.inf if self.low is None or self.high is None else (self.high - self.low) / (2 * Z_95)

    def sign(self, z: float) -> int:
        """1 or -1 if the value lies more than `z` standard errors from zero; otherwise 0."""
        if self.value is None or abs(self.value) <= z * self.standard_error:
            return 0
        return 1 if self.value > 0 else -1

    def scaled(self, factor: float) -> Estimate:
        return Estimate(*(None if end is None else end * factor for end in self))

    def holds(self, value: float) -> bool:
        return self.low is not None and self.high is not None and self.low <= value <= self.high

    def is_within(self, distance: float) -> bool:
        """Whether the whole interval lies this close to zero."""
        return self.low is not None and self.high is not None and max(-self.low, self.high) <= distance
