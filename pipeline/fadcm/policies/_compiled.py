"""The base of the built-in policies: a state of arrays and two compiled functions, behind `Policy`.

The replay loop calls `propose` and `learn` below. Numba dispatches them on the type of the state, so one
cacheable loop serves all policies.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numba.extending import overload

from fadcm._jit import OPTIONS, entry_point
from fadcm.errors import InputError
from fadcm.model.history import category_counts_in
from fadcm.model.ranking import Ranker, new_ranker
from fadcm.model.reward import checked
from fadcm.policies._candidates import Candidates, candidates_of
from fadcm.policies.interface import Policy, Problem

_STEPS: dict[type, tuple[Callable[..., None], Callable[..., None]]] = {}


def register(state: type, propose: Callable[..., None], learn: Callable[..., None]) -> None:
    """Register the `propose` and `learn` functions of the policy whose state has this type."""
    _STEPS[state] = propose, learn


def propose(state: Any, served: int, candidates: Candidates | None, sequence: np.ndarray) -> None:
    """Write an order of the candidates, or of all N items, into `sequence`, after `served` requests."""
    _propose(state, served, candidates, sequence)


def learn(state: Any, shown: np.ndarray, category_count: np.ndarray, clicked: np.ndarray) -> None:
    """Update the state with one user's feedback. category_count[k] is the same-category count of shown[k]."""
    _learn(state, shown, category_count, clicked)


@overload(propose, jit_options=OPTIONS | {"forceinline": True}, strict=False)
def _choose_propose(state: Any, served: Any, candidates: Any, sequence: Any) -> Callable[..., None]:
    return _STEPS[state.instance_class][0]


@overload(learn, jit_options=OPTIONS | {"forceinline": True}, strict=False)
def _choose_learn(state: Any, shown: Any, category_count: Any, clicked: Any) -> Callable[..., None]:
    return _STEPS[state.instance_class][1]


@entry_point
def _propose(state: Any, served: int, candidates: Candidates | None, sequence: np.ndarray) -> None:
    propose(state, served, candidates, sequence)


@entry_point
def _learn(state: Any, shown: np.ndarray, category_count: np.ndarray, clicked: np.ndarray) -> None:
    learn(state, shown, category_count, clicked)


def at_least(name: str, value: Any, least: float = 0) -> float:
    """Return a parameter as a float. Raises InputError unless it is a finite number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not least <= value < math.inf:
        raise InputError(f"{name} must be a number of at least {least}, not {value!r}")
    return float(value)


def ranker_for(problem: Problem, category: np.ndarray | None = None) -> Ranker:
    """A ranker that breaks ties by a random order, drawn once per run."""
    return new_ranker(
        problem.category if category is None else category, problem.rng.permutation(problem.n_items)
    )


def random_key(problem: Problem) -> np.ndarray:
    """The seed of a compiled random stream, in an array of one element so that it stays unsigned."""
    return problem.rng.integers(2**64, size=1, dtype=np.uint64)


def largest_category(problem: Problem) -> int:
    return int(np.bincount(problem.category).max())


class CompiledPolicy(Policy):
    """A policy that the engine can replay without returning to Python."""

    def __init__(self, problem: Problem, state: Any) -> None:
        super().__init__(problem)
        self._state = state
        self._served = 0

    def propose(self, candidates: Sequence[int] | np.ndarray | None = None) -> np.ndarray:
        items = self.problem.n_items
        request = (
            None if candidates is None else candidates_of(self.problem, checked(candidates, items, items))
        )
        if request and len(request.items) == items:
            request = None
        sequence = np.zeros(len(request.items) if request else items, np.uint32)
        propose(self._state, self._served, request, sequence)
        return sequence[: self.problem.max_length].astype(np.int64)

    def learn(self, shown: np.ndarray, clicked: np.ndarray) -> None:
        items = self.problem.n_items
        shown = checked(shown, items, items)
        clicked = np.array(clicked, dtype=np.bool_)
        if clicked.shape != shown.shape:
            raise InputError(f"{len(shown)} items were shown, but there are {clicked.size} click flags")
        learn(self._state, shown, category_counts_in(self.problem.category[shown]), clicked)
        self._served += 1
