"""The winner of a policy comparison. A family is one algorithm in all its settings, and families are compared."""

from __future__ import annotations

from typing import Any, NamedTuple

import polars as pl


class Verdict(NamedTuple):
    winner: str | None  # as typed; its regret is significantly lower than that of every other family's rows
    sentence: str


def _interval(row: dict[str, Any]) -> str:
    if row["low"] is None:
        return "one run gives no CI"
    return f"95% CI {row['low']:z,.0f} to {row['high']:z,.0f}"


def verdict_of(regret: pl.DataFrame, differences: pl.DataFrame) -> Verdict:
    """`regret` is sorted, best first. If it has only one family, that family's settings are compared."""
    best = regret.row(0, named=True)
    if len(regret) == 1:
        alone = f"{best['label']} has a regret of {best['mean']:,.0f}; there is no other policy to compare it with."
        return Verdict(None, alone)
    others = regret.filter(pl.col("family") != best["family"]) if regret["family"].n_unique() > 1 else regret
    baselines = (
        differences.filter(against=best["policy"])
        .join(others.select("policy", "label", "worst"), on="policy")
        .sort("mean", "policy")
    )
    not_significant = baselines.filter(pl.col("low").is_null() | (pl.col("low") <= 0))
    runner_up = (not_significant if len(not_significant) else baselines).row(0, named=True)
    worst = f"In their worst runs, they lost {best['worst']:,.0f} and {runner_up['worst']:,.0f} clicks."
    if len(not_significant):
        return Verdict(
            None,
            f"There is no clear difference between “{best['label']}” and “{runner_up['label']}”: "
            f"their regrets differ by {runner_up['mean']:,.0f} clicks, which is not significant "
            f"({_interval(runner_up)}). {worst}",
        )
    return Verdict(
        best["policy"],
        f"“{best['label']}” has the least regret, {best['mean']:,.0f} clicks, which is {runner_up['mean']:,.0f} "
        f"fewer than the next best, “{runner_up['label']}” ({_interval(runner_up)}). {worst}",
    )


def among_cold_starts(regret: pl.DataFrame, differences: pl.DataFrame) -> str | None:
    """The verdict among the policies without a warm start. None if that is all of them, or fewer than two."""
    cold = regret.filter(~pl.col("warm_start"))
    return verdict_of(cold, differences).sentence if 1 < len(cold) < len(regret) else None


def against_the_benchmark(regret: pl.DataFrame, differences: pl.DataFrame) -> str | None:
    """The result of Experiment IV: the best setting of FA-DCM against the best setting of the benchmark."""
    ours, theirs = (regret.filter(family=family) for family in ("fa-dcm", "explore-then-exploit"))
    if ours.is_empty() or theirs.is_empty():
        return None
    row = differences.filter(policy=ours["policy"][0], against=theirs["policy"][0]).row(0, named=True)
    if row["low"] is None or row["low"] <= 0 <= row["high"]:
        outcome = "FA-DCM does not differ significantly from the benchmark"
    else:
        outcome = f"FA-DCM {'beats' if row['mean'] < 0 else 'loses to'} the benchmark"
    difference = f"the regret of “{ours['label'][0]}” minus that of “{theirs['label'][0]}”"
    return f"{outcome}: {difference} is {row['mean']:z,.0f} clicks ({_interval(row)})."
