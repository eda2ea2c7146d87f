"""Compare policies on a log's shuffled pages, over several orders of its users."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from fadcm.policies.spec import Spec
from fadcm.replay import tuning
from fadcm.replay.engine import Purpose
from fadcm.replay.on_log.best_fixed import best_fixed
from fadcm.replay.on_log.engine import Replay, Tally
from fadcm.replay.on_log.pages import FOLDS, Pages
from fadcm.replay.on_log.slot_fit import fit_slots
from fadcm.replay.statistics import mean_interval
from fadcm.runner import Runner
from fadcm.sessions.visits import totals
from fadcm.stats.clustered import cluster_variance, ratio_of_sums, small_sample_factor
from fadcm.stats.estimate import Estimate
from fadcm.stats.intervals import symmetric

_ORDERS = 10
_ORDERS_OF_A_LONG_LOG = 4  # its runs differ less
_LONG_LOG = 100_000  # pages
_CURVE_POINTS = 20


@dataclass(frozen=True)
class LogComparison:
    """All figures are in clicks per page, over the scored users."""

    values: pl.DataFrame  # policy, label, parameters, family, value and regret with their CIs; best first
    differences: pl.DataFrame  # policy, against, value, low, high
    curves: pl.DataFrame  # policy, pages, value, low, high
    tuning: pl.DataFrame
    best_fixed: Estimate
    logged: Estimate
    top: int
    pages: int
    scored_pages: int
    users: int
    orders: int
    adjusted_feedback: float  # the share of the click flags given to the policies that differ from the log
    share: float = 1.0  # of the log's users


def leads_over(differences: pl.DataFrame, policy: str) -> dict[str, Estimate]:
    """Each other policy's clicks per page minus those of this one."""
    rows = differences.filter(against=policy).select("policy", *Estimate._fields).rows()
    return {other: Estimate(*lead) for other, *lead in rows}


@dataclass(frozen=True)
class _Earnings:
    """A policy's estimated clicks, or the difference between two policies'."""

    by_user: np.ndarray  # the mean over the orders
    gradient: np.ndarray  # of the scored users' total, by the slot model's coefficients
    by_order: np.ndarray  # the scored users' total

    def __sub__(self, other: _Earnings) -> _Earnings:
        return _Earnings(
            self.by_user - other.by_user, self.gradient - other.gradient, self.by_order - other.by_order
        )


def _per_page(earnings: _Earnings, replay: Replay) -> Estimate:
    """The CI covers the sampling of users, the error of the slot model, and the choice of the orders."""
    fit = replay.fit
    clicks = earnings.by_user * replay.is_scored
    pages = np.diff(replay.pages.users) * replay.is_scored
    value = float(clicks.sum() / pages.sum())
    influence = clicks - value * pages
    influence[: len(fit.influence)] += fit.influence @ earnings.gradient
    users = int(replay.is_scored.sum())
    variance = cluster_variance(influence) * small_sample_factor(users)
    variance += earnings.gradient @ fit.prior_covariance @ earnings.gradient
    variance += earnings.by_order.var(ddof=1) / len(earnings.by_order)
    return symmetric(value, float(variance / float(pages.sum()) ** 2), users)


@dataclass(frozen=True)
class _Runs:
    """Numbered orders of some users. All policies meet the same ones."""

    replay: Replay
    users: np.ndarray
    seed: int
    purpose: Purpose
    runner: Runner

    def _play(self, spec: Spec, number: int) -> tuple[np.ndarray, Tally]:
        for_order, for_run = np.random.SeedSequence(self.seed, spawn_key=(self.purpose, number)).spawn(2)
        order = np.random.default_rng(for_order).permutation(self.users)
        return order, self.replay.of_policy(spec, order, for_run)

    def play(self, specs: Sequence[Spec], numbers: range, label: str) -> Iterator[tuple[np.ndarray, Tally]]:
        """Each run's order and tally, policy by policy."""
        jobs = [(spec, number) for spec in specs for number in numbers]
        at_once = (
            None if all(spec.built_in for spec in specs) else 1
        )  # custom policies may not be thread-safe
        return self.runner.map(label, lambda job: self._play(*job), jobs, at_once)


@dataclass(frozen=True)
class _Trials:
    runs: _Runs
    best: float  # the best fixed ranking's clicks on the same users

    def regrets(self, specs: Sequence[Spec], runs: slice, label: str) -> np.ndarray:
        clicks = [
            tally.clicks.sum() for _, tally in self.runs.play(specs, range(runs.start, runs.stop), label)
        ]
        return self.best - np.reshape(clicks, (len(specs), -1))

    def try_out(self, spec: Spec) -> None:
        self.runs.replay.of_policy(spec, self.runs.users[:10], np.random.SeedSequence(0))


def _stretch_means(values: np.ndarray, order: np.ndarray, replay: Replay) -> np.ndarray:
    """The scored users' values per page, in each equal stretch of a run."""
    pages = np.diff(replay.pages.users)[order]
    stretch = (pages.cumsum() - pages) * _CURVE_POINTS // pages.sum()
    is_scored = replay.is_scored[order]
    sums, counts = (np.bincount(stretch, each * is_scored, _CURVE_POINTS) for each in (values[order], pages))
    return np.divide(sums, counts, out=np.full(_CURVE_POINTS, np.nan), where=counts > 0)


def _outcome(
    spec: Spec, label: str, runs: _Runs, orders: int, best: np.ndarray
) -> tuple[_Earnings, np.ndarray, np.ndarray]:
    """A policy's earnings, its lead over the `best` fixed ranking by order and stretch, and its feedback counts."""
    replay = runs.replay
    by_user = np.zeros(replay.pages.n_users)
    gradients, by_order, leads, feedback = [], [], [], []
    for order, tally in runs.play([spec], range(orders), f"Replaying on the log: {label}"):
        by_user += tally.clicks / orders
        gradients.append(tally.gradient)
        by_order.append(tally.clicks[replay.is_scored].sum())
        leads.append(_stretch_means(tally.clicks - best, order, replay))
        feedback.append(tally.feedback)
    return _Earnings(by_user, np.mean(gradients, 0), np.array(by_order)), np.array(leads), np.sum(feedback, 0)


def _logged(replay: Replay) -> Estimate:
    pages = replay.pages
    row = np.flatnonzero(pages.click)
    page = np.searchsorted(pages.rows, row, side="right") - 1
    clicks = np.bincount(page[row - pages.rows[page] < replay.top], minlength=len(pages.sizes))
    return ratio_of_sums(
        totals(clicks, pages.users)[replay.is_scored], np.diff(pages.users)[replay.is_scored]
    )


def _columns(estimates: Sequence[Estimate], names: Sequence[str] = Estimate._fields) -> pl.DataFrame:
    return pl.DataFrame(estimates, dict.fromkeys(names, pl.Float64), orient="row")


def _values(
    specs: Sequence[Spec], labels: Sequence[str], values: list[Estimate], regrets: list[Estimate]
) -> pl.DataFrame:
    described = pl.DataFrame(
        {
            "policy": [spec.typed for spec in specs],
            "label": labels,
            "parameters": [spec.parameter_text for spec in specs],
            "family": [spec.family for spec in specs],
        }
    )
    table = described.hstack(_columns(values)).hstack(
        _columns(regrets, ("regret", "regret_low", "regret_high"))
    )
    return table.sort("value", descending=True, maintain_order=True)


def _differences(earnings: dict[str, _Earnings], replay: Replay) -> pl.DataFrame:
    pairs = [(policy, against) for against in earnings for policy in earnings if policy != against]
    leads = [_per_page(earnings[policy] - earnings[against], replay) for policy, against in pairs]
    return pl.DataFrame(pairs, {"policy": pl.String, "against": pl.String}, orient="row").hstack(
        _columns(leads)
    )


def _curve(policy: str, clicks: np.ndarray, pages: int) -> pl.DataFrame:
    """`clicks` is (orders, stretches). Each point stands at the middle of its stretch."""
    middles = (np.arange(_CURVE_POINTS) + 0.5) * pages / _CURVE_POINTS
    points = mean_interval(clicks).rename({"mean": "value"})
    return (
        pl.DataFrame({"policy": policy, "pages": middles.round().astype(np.int64)}).hstack(points).drop_nans()
    )


def compare_on_log(
    pages: Pages, specs: Sequence[Spec], labels: Sequence[str], top: int, seed: int, runner: Runner
) -> LogComparison:
    """If any policy is tuned, half of the users are kept for that. Policies learn from them, but are not scored."""
    users = np.arange(pages.n_users)
    is_for_tuning = (users // FOLDS % 2 == 0) & any(spec.is_tuned for spec in specs)
    replay = Replay(pages, fit_slots(pages), min(top, int(pages.sizes.max())), ~is_for_tuning)
    orders = _ORDERS if len(pages.sizes) <= _LONG_LOG else _ORDERS_OF_A_LONG_LOG
    local = Runner(runner.threads, runner.progress)  # the pages are too large to send with every job
    fixed = best_fixed(replay)
    best = _Earnings(fixed.clicks, fixed.gradient, np.zeros(orders))
    best_value = _per_page(best, replay)
    for_tuning = _Runs(replay, users[is_for_tuning], seed, Purpose.TUNING, local.about("on the log"))
    specs, trials = tuning.tune(specs, _Trials(for_tuning, float(fixed.clicks[is_for_tuning].sum())))
    runs = _Runs(replay, users, seed, Purpose.REPORT, local)
    earnings = {}
    curves = []
    feedback = np.zeros(2)
    for spec, label in zip(specs, labels, strict=True):
        earnings[spec.typed], leads, counts = _outcome(spec, label, runs, orders, fixed.clicks)
        curves.append(_curve(spec.typed, leads + (best_value.value or 0), len(pages.sizes)))
        feedback += counts
    return LogComparison(
        values=_values(
            specs,
            labels,
            [_per_page(each, replay) for each in earnings.values()],
            [_per_page(best - each, replay) for each in earnings.values()],
        ),
        differences=_differences(earnings, replay),
        curves=pl.concat(curves),
        tuning=trials,
        best_fixed=best_value,
        logged=_logged(replay),
        top=replay.top,
        pages=len(pages.sizes),
        scored_pages=int(np.diff(pages.users)[replay.is_scored].sum()),
        users=pages.n_users,
        orders=orders,
        adjusted_feedback=float(feedback[1] / feedback[0]),
    )
