"""Significance levels, and tests between two estimates."""

from __future__ import annotations

import math
from statistics import NormalDist
from typing import NamedTuple

from fadcm.stats.estimate import Estimate


class Level(NamedTuple):
    alpha: float

    @property
    def z(self) -> float:
        """The critical value of a two-sided test, in standard errors."""
        return NormalDist().inv_cdf(1 - self.alpha / 2)

    @property
    def one_sided_z(self) -> float:
        return NormalDist().inv_cdf(1 - self.alpha)

    @property
    def kolmogorov(self) -> float:
        """The critical Kolmogorov-Smirnov distance, times the square root of the sample size."""
        return math.sqrt(-math.log(self.alpha / 2) / 2)

    def bonferroni(self, tests: int) -> Level:
        """The level of each test in a family that has this level as a whole."""
        return Level(self.alpha / tests)


def z_score(one: Estimate, other: Estimate) -> float:
    """How many standard errors `one` lies above `other`, for independent estimates."""
    if one.value is None or other.value is None:
        return 0.0
    return (one.value - other.value) / max(math.hypot(one.standard_error, other.standard_error), 1e-12)


def hausman_z(efficient: Estimate, robust: Estimate) -> float:
    """The distance between two estimates from the same data, in standard errors.

    As in Hausman's test, the variance of the difference is the difference of the variances. It is kept to at least a
    quarter of the larger one, since two nearly equal variances would make any distance significant.
    """
    if efficient.value is None or robust.value is None or math.isinf(robust.standard_error):
        return 0.0
    small, large = sorted([efficient.standard_error, robust.standard_error])
    return abs(robust.value - efficient.value) / math.sqrt(max(large**2 - small**2, large**2 / 4, 1e-18))
