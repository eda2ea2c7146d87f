"""The stage that learns the re-ranker, replays it, and finds what may be said of its gain."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import polars as pl

from fadcm._memory import return_freed
from fadcm.estimation.recommendation import users_for_a_test
from fadcm.estimation.score_scale import BELOW_THE_LOG
from fadcm.reranking.candidates import (
    Chosen,
    choose_sessions,
    in_order,
    page_candidates_of,
    shown_of,
    with_candidates,
)
from fadcm.reranking.item_effects import ItemEffects
from fadcm.reranking.learning import learn
from fadcm.reranking.measuring import Lift, Replayed
from fadcm.reranking.replay import Texts
from fadcm.reranking.reward_model import RewardModel, fit_reward_model
from fadcm.sessions.candidates import NTH, candidate_rows, candidates_of, categories_of
from fadcm.sessions.items import Items, item_ids
from fadcm.stats.estimate import Estimate
from fadcm.store.stored_log import StoredLog
from fadcm.summary import RerankerResult, ShuffledCheck
from fadcm.validation import candidates as of_candidates
from fadcm.validation.recommended_order import TOP
from fadcm.validation.reranker_advice import Replayable, judged_on_shuffled_pages, reranker_obstacle
from fadcm.workflow.estimating import Estimation

FILE = "reranker.json"
_MOST_PAGES = 4_000
_MOST_SHUFFLED_PAGES = 20_000
_MOST_COMPARISONS = 2_000_000  # slots times offers, over all pages


@dataclass(frozen=True)
class Shipment:
    document: dict[str, Any]
    result: RerankerResult
    tables: dict[str, pl.DataFrame]
    warnings: list[str]


class _Stage:
    def __init__(
        self, log: StoredLog, items: Items, estimation: Estimation, document: dict[str, Any]
    ) -> None:
        self._log = log
        self._items = items
        self._estimation = estimation
        self._document = document
        self._basis = estimation.basis
        self._sample = sample = estimation.sample
        self._has_score = np.isfinite(sample.score) | (not self._basis.covariates.has_scores)
        self.warnings: list[str] = []

    @cached_property
    def _judged(self) -> ItemEffects:
        return fit_reward_model(self._basis)

    def _replayed(self, chosen: Chosen, offers: pl.DataFrame, filters_seen: bool = False) -> Replayed:
        offers = in_order(offers)
        keys = offers["item"].to_numpy()
        category, names = categories_of(self._log, self._items, keys)
        found = page_candidates_of(
            self._sample, chosen, self._estimation.item_keys, offers, category, filters_seen
        )
        distinct, place = np.unique(keys, return_inverse=True)
        ids = np.array(item_ids(self._log, distinct), object)[place]
        texts = Texts(ids, np.array(names, object), self._basis.surface_names)
        return Replayed(self._document, found, texts, RewardModel(self._basis, self._judged, found))

    def _recent_sessions(self, offers_a_row: float) -> Chosen:
        """In a partly shuffled log, today's ranker is judged by its own pages."""
        sample = self._sample
        is_wanted = self._has_score & (sample.day < self._basis.recent_days)
        if self._estimation.grounds.is_baseline_unshuffled:
            is_wanted &= ~sample.is_randomized
        size = len(sample.item) / np.count_nonzero(sample.begins_page)
        return choose_sessions(
            sample, is_wanted, min(_MOST_PAGES, _MOST_COMPARISONS / size**2 / offers_a_row)
        )

    def _among_candidates(self) -> tuple[Chosen, pl.DataFrame, bool] | None:
        estimation = self._estimation
        if estimation.page_keys is None:
            return None
        offers_a_row = candidate_rows(self._log) / estimation.counts.impressions
        chosen = self._recent_sessions(max(offers_a_row, 1))
        if not chosen.is_free.any():
            return None
        pages = estimation.page_keys.with_columns(NTH)[chosen.pages].with_columns(
            page=np.arange(len(chosen.pages))
        )
        candidates = candidates_of(self._log, pages.filter(chosen.is_free))
        shown = shown_of(self._sample, chosen, estimation.item_keys)
        wanted = shown.filter(chosen.is_free[shown["page"].to_numpy()])
        if problem := of_candidates.mismatch(
            wanted, candidates, estimation.item_keys, self._log.has("request")
        ):
            self.warnings.append(problem)
            return None
        self.warnings += filter(None, [of_candidates.about_coverage(wanted, candidates)])
        chosen = chosen._replace(is_free=np.isin(np.arange(len(chosen.pages)), candidates["page"].to_numpy()))
        return chosen, *with_candidates(shown, candidates, self._basis.covariates.has_scores)

    def _shuffled(self) -> list[ShuffledCheck]:
        sample = self._sample
        if not sample.is_ordered:
            return []
        chosen = choose_sessions(
            sample, self._has_score & sample.is_randomized & (sample.size == 1), _MOST_SHUFFLED_PAGES
        )
        if chosen.is_free.sum() < of_candidates.LEAST_PAGES:
            return []
        found = self._replayed(
            chosen, shown_of(sample, chosen, self._estimation.item_keys)
        ).on_shuffled_pages(TOP)
        return [judged_on_shuffled_pages(each, self._estimation.grounds.unshuffled) for each in found]

    def result(self, converged: bool) -> tuple[RerankerResult, Lift | None]:
        estimation = self._estimation
        sample = self._sample
        among: Literal["candidates", "pages"] = "candidates"
        if (found := self._among_candidates()) is None:
            among = "pages"
            chosen = self._recent_sessions(1)
            found = chosen, shown_of(sample, chosen, estimation.item_keys), False
        pages = int(found[0].is_free.sum())
        shuffled = self._shuffled()
        replayable = Replayable(
            sample, among, pages, converged, bool(self._log.of_kind("candidates")), shuffled
        )
        obstacle = reranker_obstacle(replayable, estimation.claims, estimation.grounds, estimation.signs)
        gain = None if obstacle else self._replayed(*found).lift(self._basis.turnover)
        calibration = self._document["calibration"]
        result = RerankerResult(
            file=FILE,
            gain=gain.estimate if gain else Estimate(),
            ab_test_users=users_for_a_test(estimation.baseline, gain.estimate.value or 0) if gain else None,
            among=among,
            pages=pages,
            has_scores=calibration is not None,
            items=len((calibration["corrections"] if calibration else self._document["relevance"])["items"]),
            has_fatigue=not self._basis.discounts.is_flat or bool(self._basis.exit_fatigue.value),
            from_fatigue=gain.from_fatigue if gain else None,
            from_scores=gain.from_scores if gain else None,
            shuffled=shuffled,
            obstacle=obstacle,
        )
        return result, gain


def ship(log: StoredLog, items: Items, estimation: Estimation) -> Shipment | None:
    """None if the log is too thin for a re-ranker."""
    return_freed()
    learned = learn(
        estimation.basis, lambda some: item_ids(log, estimation.item_keys[some]), bool(log.synthetic)
    )
    if learned is None:
        return None
    stage = _Stage(log, items, estimation, learned.document)
    result, gain = stage.result(learned.converged)
    return_freed()
    tables = {"reranker_rivals": gain.baselines} if gain else {}
    if calibration := learned.document["calibration"]:
        probabilities = {"score": calibration["scores"], "chance": np.exp(calibration["log_chances"])}
        tables["calibration"] = pl.DataFrame(probabilities)[len(BELOW_THE_LOG) :]
    return Shipment(learned.document, result, tables, stage.warnings)
