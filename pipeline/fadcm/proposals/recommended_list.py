"""One list for all users, and its lift over the clicks that the log's own sessions earned.

The list is chosen once, from the estimates. Top-ranked items tend to have overestimated click rates (the winner's
curse), so the list is then evaluated on draws from the posterior.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from fadcm.decision.backtest import shortfall
from fadcm.decision.blockers import first_blocker
from fadcm.decision.evidence import OffPolicyCheck, Proposal, RecentWindow
from fadcm.decision.experiment import users_for_a_test
from fadcm.decision.findings import findings_of
from fadcm.estimation.fit import Fit
from fadcm.model.arrays import WorldArrays
from fadcm.model.optimum import optimal_sequence
from fadcm.model.reward import buffers_for, click_probabilities, rewards_of
from fadcm.model.world import World
from fadcm.stats.estimate import Estimate
from fadcm.summary import Evaluation
from fadcm.validation.check import Checks

_DRAWS = 300  # at most
_CHECKED_AT = (100, 150, 200, 250)  # draws
# The Monte Carlo error that is acceptable in the interval's ends: either of these is enough.
_SETTLED_ERROR = 0.0025  # a quarter of the smallest lift that matters
_SETTLED_SHARE = 0.02  # of the lift
_QUANTILE_ERROR = 2.67  # that of a normal's 2.5% quantile, in standard deviations, times √draws
_LISTS_WITH_RULES = 50
# Simple rules: the order that each starts from, and the most items of a category that it allows in a row.
_RULES = (("relevance", None), *((start, most) for start in ("relevance", "logged") for most in (1, 2, 3)))
_Rules = dict[tuple[str, int | None], np.ndarray]


@dataclass(frozen=True)
class RecommendedList:
    proposal: Proposal
    tables: dict[str, pl.DataFrame]  # empty if the log is too thin for a list
    test_users: int | None = None  # in both arms of an A/B test together


def with_rule(order: np.ndarray, category: np.ndarray, most: int, length: int) -> np.ndarray:
    """The first `length` items of the order, delaying any that would make over `most` of a category in a row."""
    of = category.tolist()
    waiting = order.tolist()[::-1]
    run = 0
    shown: list[int] = []
    for _ in range(length):
        is_full = run >= most
        allowed = (
            at for at in reversed(range(len(waiting))) if not is_full or of[waiting[at]] != of[shown[-1]]
        )
        shown.append(waiting.pop(next(allowed, -1)))
        run = run + 1 if len(shown) > 1 and of[shown[-1]] == of[shown[-2]] else 1
    return np.array(shown, np.uint32)


def _rules(arrays: WorldArrays, logged: np.ndarray) -> _Rules:
    """The lists that each of `_RULES` gives."""
    starts = {"relevance": np.argsort(-arrays.request.relevance, kind="stable")[None], "logged": logged}
    category = arrays.request.category
    return {
        (start, most): starts[start]
        if most is None
        else np.array([with_rule(order, category, most, arrays.length) for order in starts[start]])
        for start, most in _RULES
    }


def _mean_and_interval(lifts: np.ndarray) -> Estimate:
    """The interval is rounded outwards to a hundredth of a percent, which is finer than the draws can resolve."""
    mean = float(lifts.mean())
    # These quantiles hold 95% of further draws on average, however few draws there are.
    (low, high) = np.quantile(lifts, [0.025, 0.975], method="weibull").tolist()
    return Estimate(
        mean, math.floor(min(low, mean) * 1e4 - 0.5) / 1e4, math.ceil(max(high, mean) * 1e4) / 1e4
    )


def _draw_positive(estimate: Estimate, rng: np.random.Generator) -> float:
    assert estimate.value
    return estimate.value * rng.lognormal(0, estimate.standard_error / estimate.value)


def _has_settled(ratios: list[list[float]]) -> bool:
    """Whether more draws would hardly move the list's interval. Each draw's first ratio is the list's."""
    if len(ratios) not in _CHECKED_AT:
        return False
    lifts = np.array([of_draw[0] for of_draw in ratios]) - 1
    error = _QUANTILE_ERROR * lifts.std() / math.sqrt(len(lifts))
    return bool(error <= max(_SETTLED_ERROR, _SETTLED_SHARE * abs(lifts.mean())))


class _Lists(NamedTuple):
    best: np.ndarray
    rules: _Rules
    logged: np.ndarray  # imitations of today's order


def _lifts(
    worlds: Iterator[WorldArrays], lists: _Lists, recent: RecentWindow, share: Estimate | None, seed: int
) -> np.ndarray:
    """(1 + rules, draws) lifts on the next day, when some items have gone and the rest earn this `share`.

    A rule on today's order is compared with the same imitation of that order without the rule.
    """
    best, rules, logged = lists
    rng = np.random.default_rng([seed, _DRAWS])
    ratios = []
    room = None
    for number, world in enumerate(worlds):
        room = room or buffers_for(world)
        earned = _draw_positive(share, rng) if share else 1.0
        today = _draw_positive(recent.baseline.clicks, rng) / earned
        stays = rng.random(world.items) >= (recent.turnover or 0.0)
        of_draw = [rewards_of(world, best[stays[best]][None], room)[0] / today]
        some = np.arange(5 * number, 5 * number + 5) % len(logged)
        without_rule = max(rewards_of(world, logged[some], room).sum(), 1e-300)
        for (start, _), orders in rules.items():
            if start == "logged":
                of_draw.append(rewards_of(world, orders[some], room).sum() / without_rule)
            else:
                of_draw.append(rewards_of(world, orders[:, stays[orders[0]]], room)[0] / today)
        ratios.append(of_draw)
        if _has_settled(ratios):
            break
    return np.array(ratios).T - 1


def _list_table(world: World, arrays: WorldArrays, best: np.ndarray) -> pl.DataFrame:
    columns = {
        "rank": np.arange(len(best)) + 1,
        "item": [world.items[item].id for item in best],
        "category": [world.items[item].category for item in best],
        "relevance": arrays.request.relevance[best],
        "clicks_per_user": click_probabilities(arrays, best),
    }
    return pl.DataFrame(columns)


def _rule_table(lifts: list[float | None], ours: Estimate) -> pl.DataFrame:
    """Each rule's lift, and the share of the list's lift that it keeps if that is significant."""
    rows = [
        (*rule, lift, lift / ours.value if lift is not None and ours.value and (ours.low or 0) > 0 else None)
        for rule, lift in zip(_RULES, lifts, strict=True)
    ]
    schema = {"order": pl.String, "most_in_a_row": pl.Int64, "gain": pl.Float64, "kept": pl.Float64}
    return pl.DataFrame(rows, schema, orient="row")


def _off_policy_check(found: Evaluation) -> OffPolicyCheck:
    over_shuffle = found.trusted_difference or found.difference
    return OffPolicyCheck(
        found.top, found.simulator, found.best, found.best, over_shuffle, found.effective_clicks
    )


def propose_list(fit: Fit, checks: Checks, seed: int) -> RecommendedList:
    proposal = Proposal(
        "list", off_policy=(_off_policy_check(checks.evaluation),) if checks.evaluation else ()
    )
    if not fit.evidence.has_simulator or findings_of(fit.evidence).too_thin:
        return RecommendedList(proposal, {})
    calibration = fit.calibration
    recent = fit.evidence.recent
    world = calibration.worlds()["fitted"]
    arrays = world._arrays()
    best = optimal_sequence(arrays)
    of_rules: list[float | None] = [None] * len(_RULES)
    test_users = None
    if not first_blocker(fit.evidence, checks.evidence, proposal):
        logged = calibration.catalogue.logged[:_LISTS_WITH_RULES]
        lists = _Lists(best, _rules(arrays, logged), logged)
        worlds = calibration.drawn_worlds(arrays, _DRAWS, seed)
        ours, *theirs = _lifts(worlds, lists, recent, shortfall(checks.evidence.backtest, recent), seed)
        proposal = proposal._replace(lift=_mean_and_interval(ours))
        of_rules = [float(lifts.mean()) for lifts in theirs]
        test_users = users_for_a_test(recent.baseline.user_variance, float(ours.mean()))
    tables = {
        "recommendation": _list_table(world, arrays, best),
        "rules": _rule_table(of_rules, proposal.lift),
    }
    return RecommendedList(proposal, tables, test_users)
