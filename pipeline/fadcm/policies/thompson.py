"""Thompson sampling that learns relevance and f together, from every impression.

Item j, with c_j clicks and exposure E_j = Σ_h views_jh f(h), has the posterior
Beta(s m + c_j, s (1 - m) + E_j - c_j). The prior's mean m (one a category) and strength s, and f,
are refitted to all counts from time to time: see `_pooling`.

Exact posterior draws explore too much for this problem, so a draw departs from them in three ways:
it is centred `_OPTIMISM` deviations up, since a low draw teaches nothing; it narrows as the horizon
nears; and only `_LIFT_AT_TOP` of it counts above the third place, where a mistake costs most.
"""

from __future__ import annotations

from statistics import NormalDist
from typing import ClassVar, NamedTuple

import numpy as np

from fadcm._jit import random_bits
from fadcm.model.ranking import Ranker, presort, rank
from fadcm.policies._compiled import CompiledPolicy, at_least, random_key, ranker_for, register
from fadcm.policies._pooling import Beliefs, new_beliefs, refit, update_item
from fadcm.policies.interface import Problem

_OPTIMISM = 1.0
_LIFT_AT_TOP = 0.4
_FEW_ITEMS = 24  # in a category, up to which insertion alone is quickest
_QUANTILES = 1024
_NORMAL = np.array([NormalDist().inv_cdf((k + 0.5) / _QUANTILES) for k in range(_QUANTILES)])


class _State(NamedTuple):
    spread: float
    horizon: int
    next_refit: np.ndarray  # (1,)
    top: np.ndarray  # (1,) the attractiveness of the third place, by posterior means
    beliefs: Beliefs
    draw: np.ndarray  # (N,)
    optimistic_normal: np.ndarray
    ranker: Ranker
    scratch: np.ndarray
    key: np.ndarray


def _propose(state: _State, served: int, sequence: np.ndarray) -> None:
    beliefs = state.beliefs
    if served >= state.next_refit[0]:
        state.next_refit[0] = served + 5 + served // 50
        refit(beliefs)
        rank(state.ranker, beliefs.mean, beliefs.discount, sequence)
        state.top[0] = state.ranker.key[min(2, len(sequence) - 1)]
    stream = random_bits(state.key[0], served)
    spread = state.spread * max(0.0, 1 - served / state.horizon)
    for item in range(len(sequence)):
        z = state.optimistic_normal[random_bits(stream, item) % np.uint64(_QUANTILES)]
        mean = beliefs.mean[item]
        draw = mean * max(0.0, 1 + spread * beliefs.variation[item] * z / 3) ** 3  # Wilson-Hilferty
        top = max(mean, state.top[0])
        state.draw[item] = min(draw, top + _LIFT_AT_TOP * (draw - top))
    if len(beliefs.discount) > _FEW_ITEMS:
        presort(state.ranker, state.draw, beliefs.discount, state.scratch)
    rank(state.ranker, state.draw, beliefs.discount, sequence)


def _learn(state: _State, shown: np.ndarray, depth: np.ndarray, clicked: np.ndarray) -> None:
    beliefs = state.beliefs
    for place in range(len(shown)):
        item, pooled = shown[place], min(int(depth[place]), beliefs.views.shape[1] - 1)
        beliefs.views[item, pooled] += 1
        beliefs.exposure[item] += beliefs.discount[pooled]
        beliefs.clicks[item] += clicked[place]
        beliefs.depth_clicks[pooled] += clicked[place]
        update_item(beliefs, item)


register(_State, _propose, _learn)


class Thompson(CompiledPolicy):
    """`spread` scales the first user's draws, in posterior standard deviations."""

    search: ClassVar = {"spread": (0.1, 2.0)}

    def __init__(self, problem: Problem, spread: float = 0.6) -> None:
        state = _State(
            spread=at_least("spread", spread),
            horizon=problem.horizon,
            next_refit=np.zeros(1, np.int64),
            top=np.ones(1),
            beliefs=new_beliefs(problem),
            draw=np.zeros(problem.n_items),
            optimistic_normal=_NORMAL + _OPTIMISM,
            ranker=ranker_for(problem),
            scratch=np.zeros((3, problem.n_items + 1), np.uint32),
            key=random_key(problem),
        )
        super().__init__(problem, state)
