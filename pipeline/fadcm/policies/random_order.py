"""Random order: a baseline that does not learn."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fadcm._jit import inlined, random_bits, uniform
from fadcm.policies._candidates import Candidates, item_at
from fadcm.policies._compiled import CompiledPolicy, random_key, register
from fadcm.policies.interface import Problem


class _State(NamedTuple):
    key: np.ndarray


@inlined
def shuffle(key: np.ndarray, served: int, candidates: Candidates | None, sequence: np.ndarray) -> None:
    """Write a uniformly random order of the candidates (Fisher-Yates, inside out)."""
    stream = random_bits(key[0], served)
    for index in range(len(sequence)):
        position = int(uniform(stream, index) * (index + 1))
        sequence[index] = sequence[position]
        sequence[position] = item_at(candidates, index)


def _propose(state: _State, served: int, candidates: Candidates | None, sequence: np.ndarray) -> None:
    shuffle(state.key, served, candidates, sequence)


def _learn(state: _State, shown: np.ndarray, category_count: np.ndarray, clicked: np.ndarray) -> None:
    """Feedback changes nothing."""


register(_State, _propose, _learn)


class RandomOrder(CompiledPolicy):
    """A new random order for every user."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, _State(random_key(problem)))
