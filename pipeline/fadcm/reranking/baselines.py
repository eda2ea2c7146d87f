"""Baseline re-rankers on the same scores: a plain sort, maximal marginal relevance (MMR), and a cap on runs."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from fadcm.estimation.logged_order import LoggedOrder
from fadcm.model.history import RECENT
from fadcm.reranking.candidates import Candidates
from fadcm.reranking.replay import Policy, Requests
from fadcm.serving.scores import ScoreFatigue
from fadcm.sessions.shown_categories import Repeats

SORTED = "Sorted by your score"
_WEIGHTS = (0.15, 0.3, 0.5, 0.8, 1.3, 2.2)  # in standard deviations of the relevance
_WINDOWS = {None: "on the page", 1: "that of the last item", RECENT: f"among the last {RECENT}"}
Scale = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""The relevance of candidates, from their indices and their scores."""
_Penalty = Callable[[np.ndarray, list[np.ndarray]], np.ndarray | float]
"""For each candidate, from their categories and those shown (starting just before the page)."""


class Baseline(NamedTuple):
    family: str
    setting: str
    policy: Policy


def _fill(requests: Requests, category: np.ndarray, relevance: np.ndarray, penalty: _Penalty) -> np.ndarray:
    """Fill each slot that is not pinned with the best candidate after its penalty."""
    left = np.where(requests.is_available, relevance, -np.inf)
    pages = np.arange(len(left))
    shown = requests.last_categories
    order = []
    for pinned in requests.pinned.T:
        best = np.where(pinned >= 0, pinned, (left - penalty(category, shown)).argmax(1))
        left[pages, best] = -np.inf
        shown.append(category[pages, best])
        order.append(best)
    return np.column_stack(order)


def _is_among(category: np.ndarray, shown: list[np.ndarray]) -> list[np.ndarray]:
    return [(category == earlier[:, None]) & (category > 0) for earlier in shown]


def _for_any_of_the_last(window: int | None, penalty: float) -> _Penalty:
    return lambda category, shown: (
        penalty * np.any(_is_among(category, shown[-window:] if window else shown[RECENT:]), 0)
    )


def _for_all_of_the_last(count: int, penalty: float) -> _Penalty:
    return lambda category, shown: penalty * np.all(_is_among(category, shown[-count:]), 0)


class Baselines:
    """Two items are similar if they share a category."""

    def __init__(self, candidates: Candidates, scales: Mapping[str, Scale], in_scores: ScoreFatigue) -> None:
        """The first of the `scales` is the ranker's own. Baselines see scores with the fatigue that it puts in."""
        self._candidates = candidates
        self._scales = scales
        self._own_name, self._own_scale = next(iter(scales.items()))
        self._in_scores = in_scores

    def _greedy(self, scale: Scale, penalty: _Penalty) -> Policy:
        candidates = self._candidates

        def policy(requests: Requests) -> np.ndarray:
            category = candidates.category[requests.candidate]
            score = candidates.score[requests.candidate]
            if self._in_scores.rate:
                score = self._in_scores.restored(score, requests.counts_before(category))
            return _fill(requests, category, scale(requests.candidate, score), penalty)

        return policy

    @property
    def sorting(self) -> Baseline:
        setting = "" if self._own_name == "score" else self._own_name
        return Baseline(SORTED, setting, self._greedy(self._own_scale, lambda *_: 0.0))

    def diversifying(self) -> Iterator[Baseline]:
        """Yield each baseline at each setting."""
        candidates = self._candidates
        logged = candidates.logged[~candidates.is_pinned & candidates.is_counted]
        for (name, scale), window, weight in product(self._scales.items(), _WINDOWS, _WEIGHTS):
            spread = np.subtract(*np.quantile(scale(logged, candidates.score[logged]), [0.84, 0.16])) / 2
            penalty = weight * float(spread)
            setting = f"{name}, less {penalty:.2g} where the category is {_WINDOWS[window]}"
            yield Baseline("MMR", setting, self._greedy(scale, _for_any_of_the_last(window, penalty)))
        prohibitive = (
            1e3 * float(np.ptp(self._own_scale(np.arange(len(candidates.score)), candidates.score))) + 1
        )
        for most in range(1, RECENT + 1):
            policy = self._greedy(self._own_scale, _for_all_of_the_last(most, prohibitive))
            yield Baseline(f"At most {most} in a row", "", policy)


def imitation(candidates: Candidates, order: LoggedOrder) -> Policy:
    """The model of the logged order as a policy. It serves as a diagnostic, and no lift is measured against it."""
    utility = order.utility(candidates.score, candidates.value, candidates.item)

    def policy(requests: Requests) -> np.ndarray:
        category = candidates.category[requests.candidate]
        before_page = requests.counts_before(category)

        def penalty(category: np.ndarray, shown: list[np.ndarray]) -> np.ndarray | float:
            is_alike = _is_among(category, shown)
            on_page = sum(is_alike[RECENT:], np.zeros_like(before_page))
            return -order.of_repeats(Repeats(before_page, on_page, is_alike[: -RECENT - 1 : -1]))

        return _fill(requests, category, utility[requests.candidate], penalty)

    return policy
