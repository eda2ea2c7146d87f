"""Two policies that come from the log and never learn: what it shows today, and what it recommends."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fadcm.policies._compiled import CompiledPolicy, register
from fadcm.policies.interface import Problem


class _State(NamedTuple):
    lists: np.ndarray  # served in turn


def _propose(state: _State, served: int, sequence: np.ndarray) -> None:
    for place in range(state.lists.shape[1]):
        sequence[place] = state.lists[served % len(state.lists), place]


def _learn(state: _State, shown: np.ndarray, category_count: np.ndarray, clicked: np.ndarray) -> None:
    """Feedback changes nothing."""


register(_State, _propose, _learn)


class Logged(CompiledPolicy):
    """The catalogue in orders like the log's."""

    warm_start = True

    def __init__(self, problem: Problem) -> None:
        assert problem.experience
        super().__init__(problem, _State(problem.experience._logged.astype(np.uint32)))


class Static(CompiledPolicy):
    """The recommended list, for every user."""

    warm_start = True

    def __init__(self, problem: Problem) -> None:
        assert problem.experience
        super().__init__(problem, _State(problem.experience._best()[None].astype(np.uint32)))
