"""Algorithm 1 on each request's candidates, with a relevance and a fatigue discount that never change."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fadcm.policies._candidates import Candidates, rank_candidates
from fadcm.policies._compiled import register


class _State(NamedTuple):
    relevance: np.ndarray
    discount: np.ndarray
    priority: np.ndarray


def fixed_ranking(relevance: np.ndarray, discount: np.ndarray) -> _State:
    return _State(relevance, discount, np.arange(len(relevance)))


def _propose(state: _State, served: int, candidates: Candidates, sequence: np.ndarray) -> None:
    rank_candidates(candidates, state.priority, state.relevance, state.discount, sequence)


def _learn(state: _State, shown: np.ndarray, category_count: np.ndarray, clicked: np.ndarray) -> None:
    """Feedback changes nothing."""


register(_State, _propose, _learn)
