"""Policies side by side on one world, meeting the same users."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from fadcm.errors import InputError
from fadcm.model.arrays import WorldArrays
from fadcm.model.optimum import blind_sequence
from fadcm.model.world import World
from fadcm.policies.interface import Policy
from fadcm.policies.spec import NEEDS_A_LOG, Spec
from fadcm.replay import tuning
from fadcm.replay.engine import ExperienceFactory, Purpose, checkpoints, make_runs, play_all
from fadcm.replay.lineup import line_up
from fadcm.replay.statistics import curve_table, mean_interval, paired_differences
from fadcm.replay.verdict import verdict_of
from fadcm.runner import Runner
from fadcm.settings import Settings

RUNS_PER_DRAW = 3


@dataclass(frozen=True)
class Comparison:
    """Regret is in expected clicks over the horizon. `low` and `high` bound 95% intervals over runs."""

    optimal_reward: float
    """Expected clicks of one user under the best order."""
    blind_loss: float | None
    """The share of those clicks lost by knowing the world exactly, but ordering as if it had no fatigue."""
    verdict: str
    regret: pl.DataFrame
    """One row per policy, best first: mean, low, high, the worst run, and share of the optimal clicks."""
    differences: pl.DataFrame
    """One row per pair: the regret of `policy` less that of `against`, paired by run."""
    curves: pl.DataFrame
    runs: pl.DataFrame
    """The final regret of each policy in each run."""
    tuning: pl.DataFrame
    _specs: list[Spec] = field(repr=False)
    _winner: str | None = field(default=None, repr=False)


def compare(
    world: World,
    policies: Sequence[str | type[Policy]] = (),
    *,
    horizon: int = 10_000,
    runs: int = 20,
    seed: int = 0,
    tune: bool = False,
    threads: int | None = None,
) -> Comparison:
    """Replay policies, given by name or as classes, and write nothing. None means the standard contest."""
    settings = Settings.load(horizon=horizon, runs=runs, seed=seed, tune=tune, threads=threads)
    return run_comparison(
        world, [policies] if isinstance(policies, str) else policies, settings, Runner(threads)
    )


def run_comparison(
    world: World,
    policies: Sequence[str | type[Policy]],
    settings: Settings,
    runner: Runner,
    make_experience: ExperienceFactory | None = None,
    with_log: bool = False,
) -> Comparison:
    """`with_log` adds the policies that start from the log to the standard contest."""
    specs, labels = line_up(policies, settings.tune, with_log)
    if make_experience is None:
        require_cold(specs)
    arrays = world._arrays()
    runs = make_runs([arrays], settings.seed, Purpose.REPORT, settings.runs, make_experience)
    specs, trials = tuning.tune(specs, runs, settings.horizon, runner)
    curves = play_all(specs, runs, settings.horizon, runner)
    names = [spec.typed for spec in specs]
    finals = curves[:, :, -1]
    best = runs[0].best
    regret = (
        pl.DataFrame({"policy": names, "label": labels, "parameters": [_in_use(spec) for spec in specs]})
        .hstack(mean_interval(finals.T))
        .with_columns(share=pl.col("mean") / (best * settings.horizon) if best else pl.lit(None, pl.Float64))
        .with_columns(
            worst=finals.max(1),
            family=pl.Series([spec.family for spec in specs]),
            warm_start=pl.Series([spec.warm_start for spec in specs]),
        )
        .sort("mean", maintain_order=True)
    )
    differences = paired_differences(names, finals)
    verdict = verdict_of(regret, differences)
    by_run = {"policy": np.repeat(names, settings.runs), "run": np.tile(np.arange(settings.runs), len(names))}
    return Comparison(
        optimal_reward=best,
        blind_loss=max(0.0, 1 - world.expected_reward(blind_sequence(arrays).tolist()) / best)
        if best
        else None,
        verdict=verdict.sentence,
        regret=regret,
        differences=differences,
        curves=curve_table(names, curves, checkpoints(settings.horizon)),
        runs=pl.DataFrame(by_run | {"regret": finals.ravel()}),
        tuning=trials,
        _specs=specs,
        _winner=verdict.winner,
    )


def about_the_search(world: str, comparison: Comparison, horizon: int) -> Iterator[str]:
    """A negative regret, beyond rounding, shows that the search missed the best order."""
    least = comparison.runs.sort("regret", "policy").row(0, named=True)
    if least["regret"] < -1e-6 * comparison.optimal_reward * horizon:
        yield (
            f"In the {world} world, {least['policy']} beat the best order that the search found, by up to "
            f"{-least['regret']:,.3g} clicks in a run. So regrets there are too low, all by the same amount."
        )


def require_cold(specs: Sequence[Spec]) -> None:
    if warm := [spec.typed for spec in specs if spec.warm_start]:
        raise InputError(f"policy {warm[0]}: {NEEDS_A_LOG}")


def _in_use(spec: Spec) -> str:
    values = spec.defaults | spec.parameters
    shown = {name: value for name, value in values.items() if value is not None and value is not False}
    return ", ".join(
        f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}"
        for name, value in shown.items()
    )


def win_shares(
    comparison: Comparison,
    worlds: Sequence[WorldArrays],
    make_experience: ExperienceFactory,
    settings: Settings,
    runner: Runner,
) -> pl.DataFrame:
    """Each policy's share of these worlds in which it has the least regret, at the comparison's settings."""
    specs = comparison._specs
    repeats = min(RUNS_PER_DRAW, settings.runs)
    runs = make_runs(worlds, settings.seed, Purpose.UNCERTAINTY, repeats, make_experience)
    finals = play_all(specs, runs, settings.horizon, runner, "Replaying drawn worlds")[:, :, -1]
    regret = finals.reshape(len(specs), len(worlds), repeats).mean(2)
    wins = regret == regret.min(0)
    shares = pl.DataFrame(
        {
            "policy": [spec.typed for spec in specs],
            "win_share": (wins / wins.sum(0)).mean(1),
            "mean": regret.mean(1),
            "least": regret.min(1),
            "most": regret.max(1),
        }
    )
    labelled = comparison.regret.select("policy", "label", "family").join(shares, on="policy")
    return labelled.sort(-pl.col("win_share"), "mean", "policy")
