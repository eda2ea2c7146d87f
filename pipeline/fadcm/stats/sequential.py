"""Always-valid confidence intervals, which hold however often they are read while the data grow."""

from __future__ import annotations

import math
from statistics import NormalDist
from typing import NamedTuple

from fadcm.stats.estimate import Estimate


class SequentialEstimate(NamedTuple):
    """A value with its ordinary 95% CI, and its always-valid one."""

    value: float | None = None
    low: float | None = None
    high: float | None = None
    sequential_low: float | None = None
    sequential_high: float | None = None

    @property
    def ordinary(self) -> Estimate:
        return Estimate(self.value, self.low, self.high)

    @property
    def always_valid(self) -> Estimate:
        return Estimate(self.value, self.sequential_low, self.sequential_high)


class NormalMixture(NamedTuple):
    """The mixture sequential probability ratio test (mSPRT), with a normal mixing distribution of this `scale`.

    Its likelihood ratio is a martingale, so it ever reaches 1 / alpha with probability at most alpha (Ville's
    inequality). That holds for any scale that is fixed in advance. The interval is narrowest for effects near it.
    """

    scale: float
    alpha: float

    def half_width(self, standard_error: float) -> float:
        ratio = (self.scale / standard_error) ** 2
        return standard_error * math.sqrt((1 + 1 / ratio) * (math.log1p(ratio) - 2 * math.log(self.alpha)))

    def standard_error_to_detect(self, effect: float, power: float) -> float:
        """The standard error at which the interval lies above zero with this probability, by bisection."""
        z = NormalDist().inv_cdf(power)
        low, high = 0.0, effect
        for _ in range(50):
            middle = (low + high) / 2
            if self.half_width(middle) + z * middle > effect:
                high = middle
            else:
                low = middle
        return high
