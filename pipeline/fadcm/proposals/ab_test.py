"""The size of the A/B test that would detect a lift."""

from __future__ import annotations

import math
from statistics import NormalDist

import numpy as np

from fadcm.decision.evidence import Baseline
from fadcm.decision.thresholds import NOMINAL, POWER

_SQUARED_Z = (NOMINAL.z + NormalDist().inv_cdf(POWER)) ** 2


def in_value(baseline: Baseline, values: np.ndarray) -> Baseline:
    """Approximately the baseline of value per session, in units of the mean of these values of clicks."""
    relative_variance = float(values.var() / values.mean() ** 2) if values.any() else 0.0
    return baseline._replace(variance=baseline.variance + (baseline.clicks.value or 0) * relative_variance)


def users_for_a_test(baseline: Baseline, lift: float, variance: float | None = None) -> int | None:
    """Users in both arms together, rounded up to two digits. `variance` is the treatment's, if it is known."""
    difference = lift * (baseline.clicks.value or 0)
    if lift < 1e-4 or not difference:
        return None
    variance = baseline.variance * (1 + lift) if variance is None else variance
    users = max(10.0, 2 * _SQUARED_Z * (variance + baseline.variance) / difference**2)
    step = 10 ** (int(math.log10(users)) - 1)
    return int(math.ceil(users / step) * step)
