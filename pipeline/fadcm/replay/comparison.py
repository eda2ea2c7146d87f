"""Compare policies by their regret in one simulator, on the same simulated users."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from fadcm.errors import InputError
from fadcm.model.arrays import WorldArrays
from fadcm.model.optimum import fatigue_blind_sequence
from fadcm.model.world import World
from fadcm.policies.interface import Policy
from fadcm.policies.spec import NEEDS_A_LOG, Spec
from fadcm.replay import tuning
from fadcm.replay.engine import (
    ExperienceFactory,
    Purpose,
    Trials,
    checkpoints,
    for_purpose,
    make_runs,
    play_all,
)
from fadcm.replay.lineup import line_up
from fadcm.replay.statistics import curve_table, mean_interval, paired_differences
from fadcm.replay.verdict import verdict_of
from fadcm.runner import Runner
from fadcm.settings import Settings

RUNS_PER_DRAW = 3


@dataclass(frozen=True)
class Comparison:
    """The result of `compare`.

    Regret is the expected clicks lost against the optimal list, summed over a run's users. In every table,
    `low` and `high` bound a 95% CI over runs.

    Attributes:
        optimal_reward: The expected clicks per session of the optimal list.
        blind_loss: The share of those clicks lost by an order that knows the true parameters but ignores
            fatigue. None if the optimal reward is 0.
        verdict: In words, which policy has the least regret, and whether its lead is significant.
        regret: One row per policy, best first: its `mean` regret, `low`, `high`, its `worst` run, and its
            regret as a `share` of the optimal clicks.
        differences: One row per pair of policies: the regret of `policy` minus that of `against`, paired by
            run.
        curves: The mean cumulative regret of each policy, by the number of `users` served.
        runs: The final regret of each policy in each run.
        tuning: Every parameter setting that tuning tried, with its mean regret and whether it was `chosen`.

    Example:
        >>> import fadcm
        >>> items = [fadcm.Item(id=str(u), category="shoes", relevance=u) for u in (0.1, 0.6)]
        >>> world = fadcm.World(g=0.8, q=0.5, discount=[1, 0.5], items=items)
        >>> comparison = fadcm.compare(world, ["random", "fa-dcm"], horizon=500, runs=3)
        >>> round(comparison.optimal_reward, 3)
        0.634
        >>> comparison.differences.select("policy", "against").rows()
        [('fa-dcm', 'random'), ('random', 'fa-dcm')]
    """

    optimal_reward: float
    blind_loss: float | None
    verdict: str
    regret: pl.DataFrame
    differences: pl.DataFrame
    curves: pl.DataFrame
    runs: pl.DataFrame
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
    """Run bandit policies in a simulator and compare their regret. No results are written to disk.

    Within a run all policies serve the same simulated users, so their differences are paired.

    Args:
        world: The simulator.
        policies: Names as `make_policy` takes them, or subclasses of `Policy`. If empty, the standard set:
            FA-DCM, the paper's benchmark and the baselines, both untuned and tuned.
        horizon: The number of users in each run.
        runs: The number of independent runs of each policy.
        seed: The random seed.
        tune: Whether to tune, on separate seeds, every parameter of `policies` that has a search range and is
            not given a value.
        threads: The number of jobs to run at a time; by default one per core. Results do not depend on it.

    Returns:
        The regret of each policy, the paired differences, and a verdict.

    Raises:
        InputError: A setting or a policy is not valid, or a policy needs a log.

    Example:
        >>> import fadcm
        >>> items = [fadcm.Item(id=str(u), category="shoes", relevance=u) for u in (0.1, 0.6)]
        >>> world = fadcm.World(g=0.8, q=0.5, discount=[1, 0.5], items=items)
        >>> comparison = fadcm.compare(world, ["random", "fa-dcm"], horizon=500, runs=3)
        >>> comparison.regret["policy"].to_list()  # best first
        ['fa-dcm', 'random']
    """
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
    """Tune and replay the policies. `with_log` adds those that start from the log to the standard set."""
    specs, labels = line_up(policies, settings.tune, with_log)
    if make_experience is None:
        require_cold(specs)
    arrays = world._arrays()
    runs = make_runs([arrays], settings.seed, Purpose.REPORT, settings.runs, make_experience)
    specs, trials = tuning.tune(specs, Trials(for_purpose(runs, Purpose.TUNING), settings.horizon, runner))
    curves = play_all(specs, runs, settings.horizon, runner)
    names = [spec.typed for spec in specs]
    finals = curves[:, :, -1]
    best = runs[0].best
    regret = (
        pl.DataFrame(
            {"policy": names, "label": labels, "parameters": [spec.parameter_text for spec in specs]}
        )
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
        blind_loss=max(0.0, 1 - world.expected_reward(fatigue_blind_sequence(arrays).tolist()) / best)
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
    """Warn of a negative regret beyond rounding error, which shows that local search missed the optimum."""
    least = comparison.runs.sort("regret", "policy").row(0, named=True)
    if least["regret"] < -1e-6 * comparison.optimal_reward * horizon:
        yield (
            f"In the {world} simulator, {least['policy']} beat the best order that the search found, by up to "
            f"{-least['regret']:,.3g} clicks in a run. Regret is measured against that order, so it is "
            "understated there, by the same amount for every policy."
        )


def require_cold(specs: Sequence[Spec]) -> None:
    """Raise InputError if any policy needs a warm start from a log."""
    if warm := [spec.typed for spec in specs if spec.warm_start]:
        raise InputError(f"policy {warm[0]}: {NEEDS_A_LOG}")


def win_shares(
    comparison: Comparison,
    worlds: Sequence[WorldArrays],
    make_experience: ExperienceFactory,
    settings: Settings,
    runner: Runner,
) -> pl.DataFrame:
    """The share of these simulators in which each policy has the least regret, without tuning again."""
    specs = comparison._specs
    repeats = min(RUNS_PER_DRAW, settings.runs)
    runs = make_runs(worlds, settings.seed, Purpose.UNCERTAINTY, repeats, make_experience)
    finals = play_all(specs, runs, settings.horizon, runner, "Replaying on posterior draws")[:, :, -1]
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
