"""Thompson sampling that learns relevance, f and attention together, from every impression.

Item j, with c_j clicks and exposure E_j = Σ views f(h) a(place), has the posterior
Beta(s m + c_j, s (1 - m) + E_j - c_j). The prior's mean m (one a category) and strength s, f and a
are refitted to all counts from time to time: see `_pooling`. Each user gets a draw of every item and
of f. Without the second, an early low estimate of f would stop the repeats that could correct it.

Exact posterior draws explore too much for this problem, so a draw departs from them. It is narrower,
and centred up, since a low draw teaches nothing. It has heavy tails, so that no unlucky item is
given up for good. It narrows as the horizon nears. And only `_LIFT_AT_TOP` of it counts above the
third place, where a mistake costs most.
"""

from __future__ import annotations

import math
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import stdtrit

from fadcm._jit import inlined, random_bits
from fadcm.model.ranking import Ranker, rank
from fadcm.policies._compiled import CompiledPolicy, at_least, random_key, ranker_for, register
from fadcm.policies._pooling import PLACES, Beliefs, discount_variation, new_beliefs, observe, refit
from fadcm.policies.interface import Problem

_LIFT_AT_TOP = 0.75
_SPREAD_OF_F = 0.6  # against that of an item
_NARROWING = 1.4  # the power of the share of users still to come
_QUANTILES = 1024
_VARIATES = 0.7 + 0.8 * stdtrit(6, (np.arange(_QUANTILES) + 0.5) / _QUANTILES)  # Student's t, moved up


class _State(NamedTuple):
    spread: float
    horizon: int
    next_refit: np.ndarray  # (1,)
    top: np.ndarray  # (1,) the attractiveness of the third place, by posterior means
    beliefs: Beliefs
    draw: np.ndarray  # (N,) of u
    drawn_discount: np.ndarray
    doubt: np.ndarray  # by depth: the spread of f's draws
    places: np.ndarray  # (P,) by falling looks
    ranked: np.ndarray  # (P,) scratch
    variates: np.ndarray
    ranker: Ranker
    key: np.ndarray


@inlined
def _variate(state: _State, stream: np.uint64, counter: int) -> float:
    return state.variates[random_bits(stream, counter) % np.uint64(_QUANTILES)]


@inlined
def _factor(variate: float, variation: float) -> float:
    """On a posterior mean, by Wilson and Hilferty's form of a gamma variate."""
    root = max(0.0, 1 + variation * variate / 3)
    return root * root * root


@inlined
def _order_places(beliefs: Beliefs, places: np.ndarray) -> None:
    """The top of a later page may get more looks than the foot of an earlier one."""
    looks = beliefs.by_place
    for place in range(len(places)):
        looks[place] = beliefs.place_views[place] * beliefs.attention[place]
        to = place
        while to > 0 and looks[place] > looks[places[to - 1]] and place < PLACES - 1:
            places[to] = places[to - 1]
            to -= 1
        places[to] = place


@inlined
def _third_best(beliefs: Beliefs, sequence: np.ndarray) -> float:
    last = min(2, len(sequence) - 1)
    category_count = 0
    for place in range(last):
        if beliefs.category[sequence[place]] == beliefs.category[sequence[last]]:
            category_count += 1
    return beliefs.mean[sequence[last]] * beliefs.discount[category_count]


def _propose(state: _State, served: int, sequence: np.ndarray) -> None:
    beliefs = state.beliefs
    discount = state.drawn_discount
    if served >= state.next_refit[0]:
        state.next_refit[0] = served + 5 + served // 50
        refit(beliefs)
        rank(state.ranker, beliefs.mean, beliefs.discount, sequence)
        state.top[0] = _third_best(beliefs, sequence)
        _order_places(beliefs, state.places)
        for category_count in range(1, len(discount)):
            state.doubt[category_count] = _SPREAD_OF_F * discount_variation(beliefs, category_count)
    stream = random_bits(state.key[0], served)
    spread = state.spread * max(0.0, 1 - served / state.horizon) ** _NARROWING
    for item in range(len(sequence)):
        state.draw[item] = _variate(state, stream, item)
    third = state.top[0]
    for item in range(len(sequence)):
        mean = beliefs.mean[item]
        draw = mean * _factor(state.draw[item], spread * beliefs.variation[item])
        top = max(mean, third)
        state.draw[item] = min(draw, top + _LIFT_AT_TOP * (draw - top))
    for_f = _variate(state, stream, len(sequence))  # one variate for all depths
    for category_count in range(1, len(discount)):
        f = beliefs.discount[category_count] * _factor(for_f, spread * state.doubt[category_count])
        discount[category_count] = min(f, discount[category_count - 1])
    rank(state.ranker, state.draw, discount, sequence)
    for place in range(len(state.places)):
        state.ranked[state.places[place]] = sequence[place]
    for place in range(len(state.places)):
        sequence[place] = state.ranked[place]


def _learn(state: _State, shown: np.ndarray, category_count: np.ndarray, clicked: np.ndarray) -> None:
    for place in range(len(shown)):
        observe(state.beliefs, shown[place], int(category_count[place]), place, clicked[place])


register(_State, _propose, _learn)


class Thompson(CompiledPolicy):
    """`spread` scales the first user's draws, at a horizon of 10,000. A longer one repays wider draws."""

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
            doubt=np.zeros(len(beliefs.discount)),
            places=np.zeros(len(beliefs.attention), np.uint32),
            ranked=np.zeros(len(beliefs.attention), np.uint32),
            draw=np.zeros(problem.n_items),
            variates=_VARIATES,
            ranker=ranker_for(problem),
            key=random_key(problem),
        )
        super().__init__(problem, state)


class WarmThompson(Thompson):
    """Begins with the log's counts, and its f."""

    warm_start = True
