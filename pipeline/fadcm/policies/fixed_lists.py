"""Two policies that are built from the log and never learn: the logged order and the recommended list."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fadcm.policies._compiled import CompiledPolicy, register
from fadcm.policies.interface import Problem


class _State(NamedTuple):
    lists: np.ndarray  # served in turn


def _propose(state: _State, served: int, sequence: np.ndarray) -> None:
    for position in range(state.lists.shape[1]):
        sequence[position] = state.lists[served % len(state.lists), position]


def _learn(state: _State, shown: np.ndarray, category_count: np.ndarray, clicked: np.ndarray) -> None:
    """Feedback changes nothing."""


register(_State, _propose, _learn)


class Logged(CompiledPolicy):
    """Serves the catalogue in orders that resemble the logging policy's."""

    warm_start = True

    def __init__(self, problem: Problem) -> None:
        assert problem.experience
        super().__init__(problem, _State(problem.experience._logged.astype(np.uint32)))


class Static(CompiledPolicy):
    """Serves the recommended list to every user."""

    warm_start = True

    def __init__(self, problem: Problem) -> None:
        assert problem.experience
        super().__init__(problem, _State(problem.experience._best()[None].astype(np.uint32)))
