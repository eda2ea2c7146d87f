"""FA-DCM-P (Algorithm 2): upper confidence bounds on relevance, with f known."""

from __future__ import annotations

import math
from typing import ClassVar, NamedTuple

import numpy as np

from fadcm.errors import InputError
from fadcm.model.ranking import Ranker
from fadcm.policies._candidates import Candidates, item_at, rank_among
from fadcm.policies._compiled import CompiledPolicy, at_least, ranker_for, register
from fadcm.policies.interface import Problem


class _State(NamedTuple):
    radius: float
    discount: np.ndarray  # f
    views: np.ndarray  # T_j
    weighted_clicks: np.ndarray  # Σ z / f(h)
    mean: np.ndarray  # û_j, and 1 while unseen
    width: np.ndarray  # 1 / sqrt(T_j)
    relevance_bound: np.ndarray
    ranker: Ranker


def _propose(state: _State, served: int, candidates: Candidates | None, sequence: np.ndarray) -> None:
    """Equation 2: u_j^UCB = û_j + sqrt(2 log t / T_j), clipped to 1."""
    scale = state.radius * math.sqrt(2 * math.log(max(served, 1)))
    for index in range(len(sequence)):
        item = item_at(candidates, index)
        state.relevance_bound[item] = min(1.0, state.mean[item] + scale * state.width[item])
    rank_among(candidates, state.ranker, state.relevance_bound, state.discount, sequence)


def _learn(state: _State, shown: np.ndarray, category_count: np.ndarray, clicked: np.ndarray) -> None:
    """Equation 2: û_j = (1 / T_j) Σ z / f(h). An impression with f(h) = 0 carries no information on u_j."""
    for position in range(len(shown)):
        item = shown[position]
        discount = state.discount[category_count[position]]
        if discount > 0:
            state.views[item] += 1
            state.weighted_clicks[item] += clicked[position] / discount
            state.mean[item] = state.weighted_clicks[item] / state.views[item]
            state.width[item] = 1 / math.sqrt(state.views[item])


register(_State, _propose, _learn)


class FaDcmP(CompiledPolicy):
    """The paper's policy for a known f. `radius` scales the confidence radius; 1 is the paper's formula."""

    knows_discount = True
    search: ClassVar = {"radius": (0.02, 1.0)}

    def __init__(self, problem: Problem, radius: float = 1.0) -> None:
        if problem.discount is None:
            raise InputError(
                "fa-dcm-p needs the fatigue discount f: make the problem with knows_discount=True"
            )
        items = problem.n_items
        state = _State(
            radius=at_least("radius", radius),
            discount=problem.discount,
            views=np.zeros(items),
            weighted_clicks=np.zeros(items),
            mean=np.ones(items),
            width=np.zeros(items),
            relevance_bound=np.ones(items),
            ranker=ranker_for(problem),
        )
        super().__init__(problem, state)
