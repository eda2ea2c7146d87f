"""Turn an estimator's value into an estimate and a 95% CI, both clipped to the possible range."""

from __future__ import annotations

from typing import NamedTuple

from fadcm.off_policy.delta_method import UserSums
from fadcm.off_policy.estimator import Value
from fadcm.stats.estimate import Estimate
from fadcm.stats.intervals import symmetric


def tidy(value: float) -> float:
    """Round off the last digits, which depend on the order of summation."""
    return float(f"{value:.9g}") if abs(value) > 1e-13 else 0.0


class Range(NamedTuple):
    lowest: float
    highest: float

    def nearest(self, value: float) -> float:
        return float(min(max(value, self.lowest), self.highest))

    def has(self, value: float) -> bool:
        """Whether the value is in the range, up to rounding error."""
        return tidy(self.nearest(value)) == tidy(value)

    def less(self, value: float) -> Range:
        return Range(self.lowest - value, self.highest - value)


def estimate_within(value: Value, sums: UserSums, possible: Range, has_interval: bool = True) -> Estimate:
    """Clip the value to the range. Its CI shifts with it, so that clipping does not look like certainty."""
    centre = possible.nearest(value.mean.value)
    _, low, high = symmetric(centre, max(sums.variance(value.mean), value.least_variance), sums.users)
    if not has_interval or low is None or high is None:
        return Estimate(tidy(centre))
    ends = (low - value.bias, high + value.bias)
    return Estimate(tidy(centre), *(tidy(possible.nearest(end)) for end in ends))
