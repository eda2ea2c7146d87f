"""The paper's Experiment IV on this log: FA-DCM against the benchmark, beside the published figures."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import polars as pl

from fadcm import published
from fadcm.settings import Settings
from fadcm.summary import Summary

FAMILIES = {"fa-dcm": "FA-DCM", "explore-then-exploit": "Benchmark"}
_MAX_SETTINGS = 3  # of each family; the policy comparison lists them all


def regret_rows(tables: Mapping[str, pl.DataFrame]) -> pl.DataFrame:
    """The rows of the table `regret` for FA-DCM and then the benchmark, in the paper's simulator, best first."""
    if "regret" not in tables:
        return pl.DataFrame()
    regret = tables["regret"].filter(world="paper")
    return pl.concat(regret.filter(family=family).head(_MAX_SETTINGS) for family in FAMILIES)


def is_comparable(summary: Summary, settings: Settings) -> bool:
    """Whether the published regret is for the same log and number of users."""
    return summary.experiment_iv is not None and settings.horizon == published.HORIZON


def about_comparability(summary: Summary, settings: Settings) -> Iterator[str]:
    if summary.experiment_iv:
        yield (
            "This log has the counts of the paper's Taobao log. The figures can still differ: the paper does not "
            "state its session gap, and picks items by sales, which the log lacks."
        )
    else:
        yield "This is not the paper's Taobao log, so the paper's figures are not comparable."
    if summary.command == "run" and settings.horizon != published.HORIZON:
        consequence = ", so the regrets are not comparable" if summary.experiment_iv else ""
        yield f"The paper simulates {published.HORIZON:,} users and this run {settings.horizon:,}{consequence}."


def about_missing_policies(summary: Summary, rows: pl.DataFrame, is_preview: bool) -> str | None:
    """Why the regret of FA-DCM or of the benchmark is missing, if one is."""
    missing = [family for family in FAMILIES if rows.is_empty() or family not in rows["family"]]
    if not missing:
        return None
    if summary.cannot_replay:
        return "There is no regret to show, since the log gives no simulator. The warnings say why."
    if is_preview:
        return "The regret plot appears here once the policy comparison has finished."
    if summary.command != "run":
        return "For the regret of FA-DCM and the benchmark, use fadcm run."
    flags = " ".join(f"--policy {family}" for family in missing)
    return f"To compare FA-DCM with the benchmark, run again and add {flags}."
