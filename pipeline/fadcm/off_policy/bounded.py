"""From an estimator's value to an estimate whose value and interval are all possible."""

from __future__ import annotations

from typing import NamedTuple

from fadcm.off_policy.delta_method import UserSums
from fadcm.off_policy.estimator import Value
from fadcm.stats.estimate import Estimate
from fadcm.stats.intervals import symmetric


def tidy(value: float) -> float:
    """Without the last digits, which depend on the order of the sums."""
    return float(f"{value:.9g}") if abs(value) > 1e-13 else 0.0


class Range(NamedTuple):
    lowest: float
    highest: float

    def nearest(self, value: float) -> float:
        return float(min(max(value, self.lowest), self.highest))

    def has(self, value: float) -> bool:
        """But for rounding."""
        return tidy(self.nearest(value)) == tidy(value)

    def less(self, value: float) -> Range:
        return Range(self.lowest - value, self.highest - value)


def estimate_within(value: Value, sums: UserSums, possible: Range, has_interval: bool = True) -> Estimate:
    """An impossible value is cut to the range. Its interval moves with it, lest the cut look like certainty."""
    centre = possible.nearest(value.mean.value)
    _, low, high = symmetric(centre, max(sums.variance(value.mean), value.least_variance), sums.users)
    if not has_interval or low is None or high is None:
        return Estimate(tidy(centre))
    ends = (low - value.bias, high + value.bias)
    return Estimate(tidy(centre), *(tidy(possible.nearest(end)) for end in ends))
