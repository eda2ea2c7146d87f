"""dcmKL-UCB (Katariya et al., ICML 2016): a baseline that ignores fatigue and ranks by click rate alone."""

from __future__ import annotations

import math
from typing import ClassVar, NamedTuple

import numpy as np

from fadcm._jit import inlined
from fadcm.model.ranking import Ranker, item_in, sort_categories
from fadcm.policies._candidates import Candidates, item_at, rank_candidates
from fadcm.policies._compiled import CompiledPolicy, at_least, ranker_for, register
from fadcm.policies.interface import Problem


class _State(NamedTuple):
    radius: float
    views: np.ndarray
    clicks: np.ndarray
    anchor: np.ndarray  # (4, N) a level, the bound there, and its first two derivatives by the level
    trusted_until: np.ndarray  # (N,) the level up to which that Taylor series is used
    relevance_bound: np.ndarray
    no_fatigue: np.ndarray  # (1,) f = 1
    ranker: Ranker


@inlined
def _solve(p: float, budget: float, guess: float) -> float:
    """The x > p with KL(p, x) = budget, by Newton's method in y = -log(1 - x), where KL is convex."""
    entropy = -(1 - p) * math.log(1 - p) - (p * math.log(p) if p > 0 else 0.0)
    x = guess if p < guess < 1 else (p + 1) / 2
    y = -math.log(1 - x)
    for _ in range(100):
        step = ((1 - p) * y - p * math.log(x) - entropy - budget) * x / (x - p)
        y -= step
        x = -math.expm1(-y)
        if abs(step) < 1e-5 * (x - p):
            break
    return x


@inlined
def _anchor(state: _State, item: int, level: float) -> None:
    """Solve for the bound and store its Taylor series: log t grows slowly, and most items go unseen."""
    views = state.views[item]
    p = state.clicks[item] / views if views > 0 else 1.0
    x = p
    slope = 0.0
    curvature = 0.0
    if p < 1 and level > 1e-12:
        x = _solve(p, level / views, state.relevance_bound[item])
        slope = x * (1 - x) / ((x - p) * views)
        curvature = slope * ((1 - 2 * x) / views - slope) / (x - p)
    state.anchor[0, item] = level
    state.anchor[1, item] = x
    state.anchor[2, item] = slope
    state.anchor[3, item] = curvature
    state.trusted_until[item] = level * 1.001


def _propose(state: _State, served: int, candidates: Candidates | None, sequence: np.ndarray) -> None:
    """The bound is the largest x with T_j KL(p_j, x) ≤ radius² (log t + 3 log log t), to 1e-8."""
    log_t = math.log(max(served + 1, 3))
    level = state.radius**2 * (log_t + 3 * math.log(log_t))
    anchor = state.anchor
    for index in range(len(sequence)):
        item = item_at(candidates, index)
        if level > state.trusted_until[item]:
            _anchor(state, item, level)
        rise = level - anchor[0, item]
        state.relevance_bound[item] = anchor[1, item] + rise * (anchor[2, item] + rise * anchor[3, item] / 2)
    if candidates is None:
        sort_categories(state.ranker, state.relevance_bound)
        for position in range(len(sequence)):
            sequence[position] = item_in(state.ranker, position)
    else:
        rank_candidates(candidates, state.ranker.priority, state.relevance_bound, state.no_fatigue, sequence)


def _learn(state: _State, shown: np.ndarray, category_count: np.ndarray, clicked: np.ndarray) -> None:
    for position in range(len(shown)):
        state.views[shown[position]] += 1
        state.clicks[shown[position]] += clicked[position]
        state.trusted_until[shown[position]] = -1.0


register(_State, _propose, _learn)


class DcmKlUcb(CompiledPolicy):
    """dcmKL-UCB. `radius` scales the confidence level as it does for FA-DCM; 1 is the published rule."""

    search: ClassVar = {"radius": (0.02, 1.0)}

    def __init__(self, problem: Problem, radius: float = 1.0) -> None:
        items = problem.n_items
        state = _State(
            radius=at_least("radius", radius),
            views=np.zeros(items),
            clicks=np.zeros(items),
            anchor=np.zeros((4, items)),
            trusted_until=np.full(items, -1.0),
            relevance_bound=np.ones(items),
            no_fatigue=np.ones(1),
            ranker=ranker_for(problem, category=np.zeros(items, np.uint32)),
        )
        super().__init__(problem, state)
