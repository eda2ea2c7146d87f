"""The expected clicks of the chosen sessions for any order of their candidates, from a reward model's predictions."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fadcm.model.behaviour import Behaviour
from fadcm.model.history import counts_and_matches
from fadcm.model.served_pages import ServedPages, read_pages
from fadcm.model.terms.pages import Pages, PageSize
from fadcm.reranking.candidates import Candidates
from fadcm.sessions.visits import ranks, spread


class Outcome(NamedTuple):
    clicks: np.ndarray  # (places,) click probabilities, for a user who reaches the page
    continuation: np.ndarray  # (pages,) see `Reading`


def history_of(candidates: Candidates, served: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same-category count and the recent matches at each place."""
    return counts_and_matches(candidates.page_places[candidates.session_pages], candidates.category[served])


@dataclass(frozen=True)
class ExpectedClicks:
    """`served` is the candidate at each place (see `Candidates`)."""

    candidates: Candidates
    relevance: np.ndarray  # (candidates,)
    click_value: np.ndarray  # (candidates,)
    position_bias: np.ndarray  # (places,)
    by_count: np.ndarray  # (curves, counts) fatigue curves
    curve: np.ndarray  # (candidates,) the one of its category
    by_matches: np.ndarray  # the discount from the last few items
    continuation: np.ndarray  # g and q within a page; empty if users do not leave within pages
    exit_rate: float

    @cached_property
    def slot(self) -> np.ndarray:
        return ranks(self.candidates.page_places)

    def fatigue(self, served: np.ndarray) -> np.ndarray:
        count, matches = history_of(self.candidates, served)
        last = self.by_count.shape[1] - 1
        return self.by_count[self.curve[served], count.astype(int).clip(max=last)] * self.by_matches[matches]

    def outcome(self, served: np.ndarray, exit_change: float = 0.0) -> Outcome:
        candidates = self.candidates
        if_examined = self.relevance[served] * self.position_bias * self.fatigue(served)
        g, q = self.continuation.tolist() or (None, None)
        pages = Pages(
            sizes=(PageSize(size=1, share=1),),
            turn_after_click=(1,),
            turn_after_none=(1,),
            g_examined=g,
            q_examined=q,
        )
        exit_rate = self.exit_rate + exit_change
        leaving = Behaviour(g=1, q=1, discount=(1,), pages=pages, exit_fatigue_rate=exit_rate)
        category = candidates.category[served]
        read = read_pages(
            leaving, ServedPages(candidates.session_pages, candidates.page_places, if_examined, category)
        )
        return Outcome(read.clicks[0], read.continuation[0].clip(1e-12))

    @cached_property
    def as_logged(self) -> Outcome:
        return self.outcome(self.candidates.logged)

    def reach(self, of_pages: np.ndarray) -> np.ndarray:
        """For each place, the product of these ratios over the session's earlier pages."""
        sessions = self.candidates.session_pages
        before = np.cumsum(np.log(of_pages)) - np.log(of_pages)
        return spread(np.exp(before - spread(before[sessions[:-1]], sessions)), self.candidates.page_places)

    def clicks(
        self, served: np.ndarray, top: int | None, exit_change: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Expected clicks at each counted place, as served and as logged, allowing for who reaches later pages."""
        ours = self.outcome(served, exit_change)
        logged = self.outcome(self.candidates.logged, exit_change) if exit_change else self.as_logged
        counts = self.candidates.is_counted & (self.slot < (top or np.inf))
        reach = self.reach(ours.continuation / logged.continuation)
        return (
            ours.clicks * reach * counts * self.click_value[served],
            logged.clicks * counts * self.click_value[self.candidates.logged],
        )

    def lift(self, served: np.ndarray, top: int | None = None, exit_change: float = 0.0) -> float:
        """Clicks over those of the logged pages, minus 1; in the first `top` positions, or in all."""
        ours, logged = self.clicks(served, top, exit_change)
        return float(ours.sum() / logged.sum() - 1)
