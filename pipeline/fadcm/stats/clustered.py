"""Cluster-robust variances. Users are independent of each other, but the rows of one user are not.

To first order, a statistic's error is a sum of one term for each row: its influence. The variance is then the sum of
squares of the clusters' totals.
"""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction

import numpy as np

from fadcm.stats.estimate import Estimate
from fadcm.stats.intervals import symmetric

Influence = dict[str, Fraction]
"""A cluster's influence as a linear form: a coefficient for each of its sums, by the sum's one-letter name."""


def cluster_variance(influence: np.ndarray, cluster: np.ndarray | None = None) -> float:
    """The variance of the sum of `influence`. Without `cluster`, each element is a cluster of its own."""
    totals = influence if cluster is None else np.bincount(cluster, influence)
    return float(totals @ totals)


def small_sample_factor(clusters: int) -> float:
    """Corrects a cluster-robust variance for the degree of freedom that the estimate itself has used."""
    return clusters / max(clusters - 1, 1)


def ratio_variance(
    numerator: np.ndarray, denominator: np.ndarray, cluster: np.ndarray | None = None
) -> float:
    """The variance of Σ numerator / Σ denominator, by the delta method."""
    total = denominator.sum()
    return cluster_variance((numerator - numerator.sum() / total * denominator) / total, cluster)


def ratio_of_sums(
    numerator: np.ndarray, denominator: np.ndarray, cluster: np.ndarray | None = None
) -> Estimate:
    clusters = len(numerator) if cluster is None else len(np.unique(cluster))
    value = float(numerator.sum() / denominator.sum())
    return symmetric(value, ratio_variance(numerator, denominator, cluster), clusters)


def clustered_mean(values: np.ndarray, cluster: np.ndarray | None = None) -> Estimate:
    return ratio_of_sums(values, np.ones(len(values)), cluster)


def ratio_influence(top: str, bottom: str, top_total: Fraction | int, bottom_total: int) -> Influence:
    """The influence on Σ top / Σ bottom, where only sums over the clusters are at hand."""
    if not bottom_total:
        return {}
    return {top: Fraction(1, bottom_total), bottom: -Fraction(top_total) / bottom_total**2}


def covariance_from_moments(one: Influence, other: Influence, moments: Mapping[str, int]) -> float:
    """The covariance of two statistics, from sums of products over the clusters: `moments["cx"]` is Σ c x.

    The terms nearly cancel, so the arithmetic is in exact fractions.
    """

    def moment(a: str, b: str) -> int:
        return moments[a + b] if a + b in moments else moments[b + a]

    return float(sum(one[a] * other[b] * moment(a, b) for a in one for b in other))
