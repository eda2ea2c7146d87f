"""Thompson sampling that learns relevance, the fatigue discount f and position bias a from every impression.

Item j, with c_j clicks and exposure E_j = Σ impressions · f(h) · a(position), has the posterior Beta(s m +
c_j, s (1 - m) + E_j - c_j). The prior's mean m (one per category), its strength s, f and a are periodically
refitted to all counts: see `_pooling`. Each user gets a draw of every item's relevance and of f. Without
drawing f, an early underestimate of it would stop the category repeats that could correct it.

Exact posterior draws explore too much for this problem, so the draws differ from them. They are narrower, and
shifted up, since a low draw gathers no data. They have heavy tails, so that an item with a poor start is
never abandoned for good. They narrow as the horizon nears. And the part of a draw that would lift an item
above the third-best is scaled by `_SCALE_AT_TOP`, since a mistake costs most there.
"""

from __future__ import annotations

import math
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import stdtrit

from fadcm._jit import inlined, random_bits
from fadcm.model.ranking import Ranker
from fadcm.policies._candidates import Candidates, item_at, rank_among, used_length
from fadcm.policies._compiled import CompiledPolicy, at_least, random_key, ranker_for, register
from fadcm.policies._pooling import MAX_POSITIONS, Beliefs, discount_variation, new_beliefs, observe, refit
from fadcm.policies.interface import Problem

_SCALE_AT_TOP = 0.75
_SPREAD_OF_F = 0.6  # the spread of f's draws, relative to that of an item's
_NARROWING = 1.4  # the spread is scaled by the share of users still to come, raised to this power
_QUANTILES = 1024
_VARIATES = 0.7 + 0.8 * stdtrit(6, (np.arange(_QUANTILES) + 0.5) / _QUANTILES)  # shifted Student's t


class _State(NamedTuple):
    spread: float
    horizon: int
    next_refit: np.ndarray  # (1,)
    top: np.ndarray  # (1,) the attractiveness of the third-best item, by posterior means
    beliefs: Beliefs
    draw: np.ndarray  # (N,) of u
    drawn_discount: np.ndarray
    discount_spread: np.ndarray  # the spread of f's draws, by same-category count
    positions: np.ndarray  # (P,) from most to least examined
    ranked: np.ndarray  # (P,) scratch
    variates: np.ndarray
    ranker: Ranker
    key: np.ndarray


@inlined
def _variate(state: _State, stream: np.uint64, counter: int) -> float:
    return state.variates[random_bits(stream, counter) % np.uint64(_QUANTILES)]


@inlined
def _factor(variate: float, variation: float) -> float:
    """The multiplier that turns a posterior mean into a draw: the Wilson-Hilferty form of a gamma variate."""
    root = max(0.0, 1 + variation * variate / 3)
    return root * root * root


@inlined
def _order_positions(beliefs: Beliefs, positions: np.ndarray) -> None:
    """Sort positions by examination. A page's top may be examined more than the previous page's end."""
    examination = beliefs.by_position
    for position in range(len(positions)):
        examination[position] = beliefs.position_views[position] * beliefs.position_bias[position]
        to = position
        while (
            to > 0 and examination[position] > examination[positions[to - 1]] and position < MAX_POSITIONS - 1
        ):
            positions[to] = positions[to - 1]
            to -= 1
        positions[to] = position


@inlined
def _third_best(beliefs: Beliefs, sequence: np.ndarray) -> float:
    """The attractiveness of the sequence's third item, or of its last if it is shorter."""
    last = min(2, len(sequence) - 1)
    category_count = 0
    for position in range(last):
        if beliefs.category[sequence[position]] == beliefs.category[sequence[last]]:
            category_count += 1
    return beliefs.mean[sequence[last]] * beliefs.discount[category_count]


@inlined
def _fill_positions(state: _State, sequence: np.ndarray) -> None:
    """Move the best items to the most examined positions."""
    filled = 0
    for position in state.positions:
        if position < len(sequence):
            state.ranked[position] = sequence[filled]
            filled += 1
    for position in range(filled):
        sequence[position] = state.ranked[position]


def _propose(state: _State, served: int, candidates: Candidates | None, sequence: np.ndarray) -> None:
    beliefs = state.beliefs
    discount = state.drawn_discount
    is_due = served >= state.next_refit[0]
    if is_due:
        state.next_refit[0] = served + 5 + served // 50
        refit(beliefs)
        _order_positions(beliefs, state.positions)
        for category_count in range(1, len(discount)):
            state.discount_spread[category_count] = _SPREAD_OF_F * discount_variation(beliefs, category_count)
    if is_due or candidates is not None:
        rank_among(candidates, state.ranker, beliefs.mean, beliefs.discount, sequence)
        state.top[0] = _third_best(beliefs, sequence[: used_length(candidates, sequence)])
    stream = random_bits(state.key[0], served)
    spread = state.spread * max(0.0, 1 - served / state.horizon) ** _NARROWING
    for index in range(len(sequence)):
        item = item_at(candidates, index)
        state.draw[item] = _variate(state, stream, item)
    third = state.top[0]
    for index in range(len(sequence)):
        item = item_at(candidates, index)
        mean = beliefs.mean[item]
        draw = mean * _factor(state.draw[item], spread * beliefs.variation[item])
        top = max(mean, third)
        state.draw[item] = min(draw, top + _SCALE_AT_TOP * (draw - top))
    for_f = _variate(state, stream, len(state.draw))  # one variate for all same-category counts
    for category_count in range(1, used_length(candidates, discount)):
        f = beliefs.discount[category_count] * _factor(for_f, spread * state.discount_spread[category_count])
        discount[category_count] = min(f, discount[category_count - 1])
    rank_among(candidates, state.ranker, state.draw, discount, sequence)
    _fill_positions(state, sequence)


def _learn(state: _State, shown: np.ndarray, category_count: np.ndarray, clicked: np.ndarray) -> None:
    for position in range(len(shown)):
        observe(state.beliefs, shown[position], int(category_count[position]), position, clicked[position])


register(_State, _propose, _learn)


class Thompson(CompiledPolicy):
    """Thompson sampling. `spread` scales the first user's draws at a horizon of 10,000.

    The draws are wider for a longer horizon, where exploration pays off more.
    """

    search: ClassVar = {"spread": (0.1, 2.0)}

    def __init__(self, problem: Problem, spread: float = 0.6) -> None:
        beliefs = new_beliefs(problem)
        state = _State(
            spread=at_least("spread", spread) * math.sqrt(math.log(problem.horizon + 1, 10_000)),
            horizon=problem.horizon,
            next_refit=np.zeros(1, np.int64),
            top=np.ones(1),
            beliefs=beliefs,
            drawn_discount=np.ones(len(beliefs.discount)),
            discount_spread=np.zeros(len(beliefs.discount)),
            positions=np.zeros(len(beliefs.position_bias), np.uint32),
            ranked=np.zeros(len(beliefs.position_bias), np.uint32),
            draw=np.zeros(problem.n_items),
            variates=_VARIATES,
            ranker=ranker_for(problem),
            key=random_key(problem),
        )
        super().__init__(problem, state)


class WarmThompson(Thompson):
    """Thompson sampling that starts from the log's counts and its estimate of f."""

    warm_start = True
