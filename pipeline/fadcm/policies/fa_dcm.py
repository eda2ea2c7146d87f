"""FA-DCM (Algorithm 3): upper confidence bounds on both relevance and f, with forced exploration."""

from __future__ import annotations

import math
from typing import ClassVar, NamedTuple

import numpy as np

from fadcm._jit import inlined
from fadcm.errors import InputError
from fadcm.model.ranking import Ranker
from fadcm.policies._candidates import Candidates, item_at, rank_among
from fadcm.policies._compiled import CompiledPolicy, at_least, ranker_for, register
from fadcm.policies._first_views import FirstViews, new_first_views, observe, update_bounds
from fadcm.policies.interface import Problem


class _State(NamedTuple):
    radius: float
    alpha: float
    anytime: bool
    quota: float  # α T^(2/3)
    fewest_views: np.ndarray  # (1,) a lower bound on min T_0j
    seen: FirstViews
    ranker: Ranker


@inlined
def _least_seen(state: _State, candidates: Candidates | None, items: int) -> int:
    """The candidate with the least T_0j. Count and tie-break form one number, so the loop is a plain minimum."""
    views = state.seen.views
    ranker = state.ranker
    fewest = 1 << 62
    for index in range(items):
        item = item_at(candidates, index)
        fewest = min(fewest, np.int64(views[item]) * len(views) + ranker.priority[item])
    return ranker.item[len(views) - 1 - fewest % len(views)]


@inlined
def _move_to_front(sequence: np.ndarray, item: int) -> None:
    carried = np.uint32(item)
    for position in range(len(sequence)):
        sequence[position], carried = carried, sequence[position]
        if carried == item:
            break


def _propose(state: _State, served: int, candidates: Candidates | None, sequence: np.ndarray) -> None:
    update_bounds(state.seen, state.radius**2 * math.log(max(served, 1)), candidates, len(sequence))
    rank_among(candidates, state.ranker, state.seen.relevance_bound, state.seen.discount_bound, sequence)
    quota = state.alpha * (served + 1) ** (2 / 3) if state.anytime else state.quota
    if state.fewest_views[0] < quota:
        item = _least_seen(state, candidates, len(sequence))
        if candidates is None:
            state.fewest_views[0] = state.seen.views[item]
        if state.seen.views[item] < quota:
            _move_to_front(sequence, item)


def _learn(state: _State, shown: np.ndarray, category_count: np.ndarray, clicked: np.ndarray) -> None:
    observe(state.seen, shown, category_count, clicked)


register(_State, _propose, _learn)


class FaDcm(CompiledPolicy):
    """The paper's policy for an unknown f.

    `radius` multiplies every confidence radius; 1 gives the paper's formulas. The least-seen item moves to
    the front until each item has been first in its category `alpha` T^(2/3) times, or `alpha` t^(2/3) times
    with `anytime`, as in the paper's proof. f is constant from same-category count `m` on.
    """

    search: ClassVar = {"radius": (0.02, 1.0), "alpha": (0.005, 0.5)}

    def __init__(
        self,
        problem: Problem,
        radius: float = 1.0,
        alpha: float = 0.3,
        anytime: bool = False,
        m: int | None = None,
    ) -> None:
        if anytime not in (True, False):
            raise InputError(f"anytime must be true or false, not {anytime!r}")
        state = _State(
            radius=at_least("radius", radius),
            alpha=at_least("alpha", alpha),
            anytime=bool(anytime),
            quota=alpha * problem.horizon ** (2 / 3),
            fewest_views=np.zeros(1),
            seen=new_first_views(problem, m),
            ranker=ranker_for(problem),
        )
        super().__init__(problem, state)
