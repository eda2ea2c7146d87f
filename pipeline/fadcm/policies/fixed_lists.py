"""Two policies that are built from the log and never learn: an imitation of its order, and the recommended list."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fadcm._jit import clear
from fadcm.policies._candidates import Candidates, rank_candidates
from fadcm.policies._compiled import CompiledPolicy, register
from fadcm.policies.interface import Problem


class _State(NamedTuple):
    lists: np.ndarray  # served in turn
    preference: np.ndarray  # (N,) scratch
    priority: np.ndarray  # (N,)
    no_fatigue: np.ndarray  # (1,) f = 1


def _state_of(problem: Problem, lists: np.ndarray) -> _State:
    return _State(lists.astype(np.uint32), np.zeros(problem.n_items), np.arange(problem.n_items), np.ones(1))


def _propose(state: _State, served: int, candidates: Candidates | None, sequence: np.ndarray) -> None:
    order = state.lists[served % len(state.lists)]
    if candidates is None:
        for position in range(len(order)):
            sequence[position] = order[position]
    else:
        clear(state.preference)
        for position in range(len(order)):
            state.preference[order[position]] = len(order) - position
        rank_candidates(candidates, state.priority, state.preference, state.no_fatigue, sequence)


def _learn(state: _State, shown: np.ndarray, category_count: np.ndarray, clicked: np.ndarray) -> None:
    """Feedback changes nothing."""


register(_State, _propose, _learn)


class Logged(CompiledPolicy):
    """Serves the catalogue in orders that resemble the logging policy's."""

    warm_start = True

    def __init__(self, problem: Problem) -> None:
        assert problem.experience
        super().__init__(problem, _state_of(problem, problem.experience._logged))


class Static(CompiledPolicy):
    """Serves the recommended list to every user."""

    warm_start = True

    def __init__(self, problem: Problem) -> None:
        assert problem.experience
        super().__init__(problem, _state_of(problem, problem.experience._best()[None]))
