"""Baseline re-rankers on the same scores: maximal marginal relevance (MMR), and a cap on a category's run length."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from fadcm.model.history import RECENT
from fadcm.reranking.candidates import Candidates
from fadcm.reranking.replay import Policy, Requests

_WEIGHTS = (0.15, 0.3, 0.5, 0.8, 1.3, 2.2)  # in standard deviations of the relevance
_WINDOWS = {None: "on the page", 1: "that of the last item", RECENT: f"among the last {RECENT}"}
_Alike = Callable[[np.ndarray, list[np.ndarray]], np.ndarray]
"""Flags the candidates to penalise, from their categories and those shown (starting just before the page)."""


class Baseline(NamedTuple):
    family: str
    setting: str
    policy: Policy


def _greedy(candidates: Candidates, relevance: np.ndarray, penalty: float, is_alike: _Alike) -> Policy:
    def policy(requests: Requests) -> np.ndarray:
        category = candidates.category[requests.candidate]
        value = np.where(requests.is_available, relevance[requests.candidate], -np.inf)
        pages = np.arange(len(value))
        shown = requests.last_categories
        order = []
        for _ in range(requests.size.max()):
            best = (value - penalty * (is_alike(category, shown) & (category > 0))).argmax(1)
            value[pages, best] = -np.inf
            shown.append(category[pages, best])
            order.append(best)
        return np.column_stack(order)

    return policy


def _any_of_the_last(window: int | None) -> _Alike:
    def is_alike(category: np.ndarray, shown: list[np.ndarray]) -> np.ndarray:
        found = np.zeros(category.shape, np.bool_)
        for earlier in shown[-window:] if window else shown[RECENT:]:
            found |= category == earlier[:, None]
        return found

    return is_alike


def _all_of_the_last(count: int) -> _Alike:
    return lambda category, shown: np.all([category == earlier[:, None] for earlier in shown[-count:]], 0)


def baselines(candidates: Candidates, scales: Mapping[str, np.ndarray]) -> Iterator[Baseline]:
    """Yield each baseline at each setting. `scales` has the candidates' relevance on each named scale.

    Two items are similar if they share a category.
    """
    for (scale, relevance), window, weight in product(scales.items(), _WINDOWS, _WEIGHTS):
        penalty = weight * float(np.subtract(*np.quantile(relevance[candidates.logged], [0.84, 0.16]))) / 2
        setting = f"{scale}, less {penalty:.2g} where the category is {_WINDOWS[window]}"
        yield Baseline("MMR", setting, _greedy(candidates, relevance, penalty, _any_of_the_last(window)))
    rank = np.unique(next(iter(scales.values())), return_inverse=True)[1].astype(float)
    for most in range(1, RECENT + 1):
        yield Baseline(
            f"At most {most} in a row", "", _greedy(candidates, rank, len(rank), _all_of_the_last(most))
        )
