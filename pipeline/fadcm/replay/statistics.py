"""Mean regret over runs, with 95% confidence intervals."""

from __future__ import annotations

import numpy as np
import polars as pl

from fadcm.stats.intervals import t_quantile


def mean_interval(samples: np.ndarray) -> pl.DataFrame:
    """The mean and 95% CI (low, high) of each column of a (runs, n) array. One run gives no CI."""
    runs = len(samples)
    mean = samples.mean(0)
    if runs < 2:
        return pl.DataFrame({"mean": mean}).with_columns(
            low=pl.lit(None, pl.Float64), high=pl.lit(None, pl.Float64)
        )
    margin = t_quantile(runs) * samples.std(0, ddof=1) / np.sqrt(runs)
    return pl.DataFrame({"mean": mean, "low": mean - margin, "high": mean + margin})


def curve_table(names: list[str], curves: np.ndarray, users: np.ndarray) -> pl.DataFrame:
    """One row per policy and checkpoint, from curves of shape (policies, runs, checkpoints)."""
    return pl.concat(
        pl.DataFrame({"policy": name, "users": users}).hstack(mean_interval(curve))
        for name, curve in zip(names, curves, strict=True)
    )


def paired_differences(names: list[str], finals: np.ndarray) -> pl.DataFrame:
    """The regret of `policy` minus that of `against`, paired by run, for every pair of policies."""
    return pl.concat(
        pl.DataFrame({"policy": names, "against": name}).hstack(mean_interval((finals - own).T))
        for name, own in zip(names, finals, strict=True)
    ).filter(pl.col("policy") != pl.col("against"))
