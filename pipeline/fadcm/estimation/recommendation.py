"""The list to serve, and what it gains over the clicks that the log's own sessions really earned.

The list is chosen once, from the estimates. Its clicks are then worked out in worlds drawn from their
uncertainty, where the items that were merely lucky fall back. So picking the winners does not flatter it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from fadcm.estimation.baseline import Baseline
from fadcm.estimation.worlds import Calibration
from fadcm.model.arrays import WorldArrays
from fadcm.model.optimum import optimal_sequence
from fadcm.model.reward import buffers_for, click_probabilities, rewards_of
from fadcm.model.user import lengths_and_clicks
from fadcm.model.world import World
from fadcm.stats.estimate import Estimate

_DRAWS = 300
_LISTS_WITH_RULES = 50
_RUNS = (1, 2, 3)  # the most of a category in a row, in the simple rules
_SIMULATED_USERS = 20_000
_Rules = dict[tuple[str, int | None], np.ndarray]
_POWER = (1.96 + 0.84) ** 2  # 80% at the two-sided 5% level


@dataclass(frozen=True)
class Recommendation:
    sequence: np.ndarray
    gain: Estimate  # its clicks over the baseline's, less 1; empty where it cannot be known
    test_users: int | None  # in both arms of an A/B test together
    table: pl.DataFrame
    rules: pl.DataFrame


class Outlook(NamedTuple):
    """What the list is up against on the next day."""

    baseline: Baseline
    turnover: float  # the chance that an item is gone by then
    held_up: Estimate | None  # the share of their predicted clicks that chosen items got, if they fell short


def with_rule(order: np.ndarray, category: np.ndarray, most: int, length: int) -> np.ndarray:
    """The head of the order, where an item waits while it would be one too many of its category in a row."""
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


def users_for_a_test(baseline: Baseline, gain: float, variance: float | None = None) -> int | None:
    """In both arms, to two digits and rounded up. `variance` is the new arm's, if it is not like today's."""
    difference = gain * (baseline.clicks.value or 0)
    if gain < 1e-4 or not difference:
        return None
    variance = baseline.variance * (1 + gain) if variance is None else variance
    users = max(10.0, 2 * _POWER * (variance + baseline.variance) / difference**2)
    step = 10 ** (int(math.log10(users)) - 1)
    return int(math.ceil(users / step) * step)


def _rules(arrays: WorldArrays, logged: np.ndarray) -> _Rules:
    """The lists of each, by the order that it starts from and its limit."""
    ranked = np.argsort(-arrays.request.relevance, kind="stable")[None]
    rules: _Rules = {("relevance", None): ranked}
    for start, orders in (("relevance", ranked), ("logged", logged)):
        for most in _RUNS:
            rules[start, most] = np.array(
                [with_rule(order, arrays.request.category, most, arrays.length) for order in orders]
            )
    return rules


def _summed_up(gains: np.ndarray) -> Estimate:
    """Rounded outwards to a hundredth of a percent, which is finer than any draw can be trusted."""
    mean = float(gains.mean())
    (low, high) = np.quantile(gains, [0.025, 0.975]).tolist()
    return Estimate(
        mean, math.floor(min(low, mean) * 1e4 - 0.5) / 1e4, math.ceil(max(high, mean) * 1e4) / 1e4
    )


def _drawn(estimate: Estimate, rng: np.random.Generator) -> float:
    """Of something positive."""
    assert estimate.value
    return estimate.value * rng.lognormal(0, estimate.standard_error / estimate.value)


def _gains(
    worlds: Iterator[WorldArrays],
    best: np.ndarray,
    rules: _Rules,
    logged: np.ndarray,
    outlook: Outlook,
    seed: int,
) -> np.ndarray:
    """(1 + rules, draws). A rule on today's order is set against the same imitation of that order without it."""
    rng = np.random.default_rng([seed, _DRAWS])
    gains = []
    room = None
    for number, world in enumerate(worlds):
        room = room or buffers_for(world)
        held_up = _drawn(outlook.held_up, rng) if outlook.held_up else 1.0
        today = _drawn(outlook.baseline.clicks, rng) / held_up
        stays = rng.random(world.items) >= outlook.turnover
        of_draw = [rewards_of(world, best[stays[best]][None], room)[0] / today]
        some = np.arange(5 * number, 5 * number + 5) % len(logged)
        without_rule = max(rewards_of(world, logged[some], room).sum(), 1e-300)
        for (start, _), lists in rules.items():
            if start == "logged":
                of_draw.append(rewards_of(world, lists[some], room).sum() / without_rule)
            else:
                of_draw.append(rewards_of(world, lists[:, stays[lists[0]]], room)[0] / today)
        gains.append(of_draw)
    return np.array(gains).T - 1


def recommend(calibration: Calibration, world: World, outlook: Outlook | None, seed: int) -> Recommendation:
    """Without an outlook, every gain is withheld."""
    arrays = world._arrays()
    best = optimal_sequence(arrays)
    logged = calibration.catalogue.logged[:_LISTS_WITH_RULES]
    rules = _rules(arrays, logged)
    gain = Estimate()
    test_users = None
    rows: list[tuple[str, int | None, float | None, float | None]] = [(*rule, None, None) for rule in rules]
    if outlook:
        ours, *theirs = _gains(
            calibration.drawn_worlds(arrays, _DRAWS, seed), best, rules, logged, outlook, seed
        )
        gain = _summed_up(ours)
        clicks = lengths_and_clicks(arrays, best[None], np.arange(_SIMULATED_USERS))[1]
        test_users = users_for_a_test(outlook.baseline, float(ours.mean()), float(clicks.var()))
        rows = [
            (
                *rule,
                float(of_rule.mean()),
                float(of_rule.mean() / ours.mean()) if (gain.low or 0) > 0 else None,
            )
            for rule, of_rule in zip(rules, theirs, strict=True)
        ]
    table = {
        "rank": np.arange(len(best)) + 1,
        "item": [world.items[item].id for item in best],
        "category": [world.items[item].category for item in best],
        "relevance": arrays.request.relevance[best],
        "clicks_per_user": click_probabilities(arrays, best),
    }
    schema = {"order": pl.String, "most_in_a_row": pl.Int64, "gain": pl.Float64, "kept": pl.Float64}
    return Recommendation(
        best, gain, test_users, pl.DataFrame(table), pl.DataFrame(rows, schema, orient="row")
    )
