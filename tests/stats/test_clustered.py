"""Cluster-robust variances against the jackknife, and against each other."""

import numpy as np
import pytest
from scipy.stats import kstwobign

from fadcm.stats.clustered import covariance_from_moments, ratio_influence, ratio_variance
from fadcm.stats.significance import Level


def test_the_variance_of_a_ratio_is_the_jackknifes_from_rows_or_from_moments():
    rng = np.random.default_rng(0)
    user = rng.integers(2000, size=20_000)
    click = rng.random(len(user)) < rng.beta(1, 4, 2000)[user]
    k, n = np.bincount(user, click).astype(int), np.bincount(user)
    left_out = (k.sum() - k) / (n.sum() - n)
    variance = ratio_variance(click, np.ones(len(user)), user)
    assert variance == pytest.approx(left_out.var() * (len(n) - 1), rel=0.005)
    assert variance > 2 * click.var() / len(click)
    influence = ratio_influence("k", "n", int(k.sum()), int(n.sum()))
    moments = {"kk": int(k @ k), "nk": int(n @ k), "nn": int(n @ n)}
    assert covariance_from_moments(influence, influence, moments) == pytest.approx(variance, rel=1e-12)


def test_critical_values_are_the_tables():
    level = Level(0.05)
    assert (level.z, level.one_sided_z, level.bonferroni(5).z) == pytest.approx(
        (1.960, 1.645, 2.576), abs=1e-3
    )
    assert level.kolmogorov == pytest.approx(kstwobign.isf(0.05), abs=1e-3)
