"""The re-ranker as a proposal: learn it, check it on shuffled pages, and replay it on held-out users' pages."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import polars as pl

from fadcm._memory import return_freed
from fadcm.decision import thresholds
from fadcm.decision.backtest import item_effects_last
from fadcm.decision.blockers import first_blocker
from fadcm.decision.evidence import OffPolicyCheck, Proposal, RerankerReplay
from fadcm.decision.findings import findings_of
from fadcm.estimation.discounts import Discounts
from fadcm.estimation.fit import Fit
from fadcm.estimation.fitting.decay import exponential
from fadcm.estimation.inputs import Inputs
from fadcm.estimation.score_scale import BELOW_THE_LOG
from fadcm.proposals import candidate_checks
from fadcm.proposals.ab_test import users_for_a_test
from fadcm.reranking.candidates import (
    Chosen,
    choose_sessions,
    in_order,
    page_candidates_of,
    shown_of,
    with_candidates,
)
from fadcm.reranking.inputs import RerankerInputs
from fadcm.reranking.item_effects import ItemEffects
from fadcm.reranking.learning import learn
from fadcm.reranking.measuring import Lift, OnShuffledPages, Replayed
from fadcm.reranking.replay import Texts
from fadcm.reranking.reward_model import RewardModel, fit_reward_model
from fadcm.sessions.candidates import NTH, candidate_rows, candidates_of, categories_of
from fadcm.sessions.items import item_ids
from fadcm.stats.estimate import Estimate
from fadcm.store.stored_log import StoredLog
from fadcm.validation.check import Checks
from fadcm.validation.recommended_order import TOP

_MAX_PAGES = 4_000
_MAX_SHUFFLED_PAGES = 20_000
_MAX_COMPARISONS = 2_000_000  # slots times candidates, over all pages


@dataclass(frozen=True)
class LearnedReranker:
    proposal: Proposal
    document: dict[str, Any]  # the contents of reranker.json
    items: int  # with a correction of their own or, without scores, a relevance
    has_fatigue: bool
    lift: Lift | None  # with its parts; None where it is withheld
    test_users: int | None
    shuffled: list[OnShuffledPages]  # behind `proposal.off_policy`
    warnings: list[str]

    @property
    def tables(self) -> dict[str, pl.DataFrame]:
        tables = {"reranker_rivals": self.lift.baselines} if self.lift else {}
        if calibration := self.document["calibration"]:
            probabilities = {"score": calibration["scores"], "chance": np.exp(calibration["log_chances"])}
            tables["calibration"] = pl.DataFrame(probabilities)[len(BELOW_THE_LOG) :]
        return tables


def _reranker_inputs(fit: Fit, checks: Checks) -> RerankerInputs:
    """The re-ranker applies only the fatigue that the findings support."""
    findings = findings_of(fit.evidence)
    design = fit.models.users.data.design
    leaving = fit.models.leaving
    fatigue = fit.calibration.fatigue
    g = leaving.g_examined.value
    q = leaving.q_examined.value
    return RerankerInputs(
        covariates=fit.models.covariates,
        category_names=tuple(design.categories),
        surface_names=design.cells.surfaces,
        examination=leaving.examination,
        continuation=None if g is None or q is None else (g, q),
        discounts=fatigue.discounts if findings.shows_fatigue else Discounts(exponential(0)),
        exit_fatigue=leaving.exit_fatigue_rate if findings.shows_exit_fatigue else Estimate(),
        own_categories=fatigue.extra.categories,
        history=fit.history,
        items_last=item_effects_last(checks.evidence.backtest, fit.evidence.recent),
    )


class _Requests(NamedTuple):
    """Logged pages to replay, and the items that each may choose from."""

    chosen: Chosen
    candidates: pl.DataFrame
    among: Literal["candidates", "pages"] = "pages"
    filters_seen: bool = False  # whether the ranker leaves out items that the session has shown


class _Replayer:
    def __init__(
        self, log: StoredLog, inputs: Inputs, fit: Fit, model: RerankerInputs, document: dict[str, Any]
    ) -> None:
        self._log = log
        self._inputs = inputs
        self._recent = fit.evidence.recent
        self._model = model
        self._document = document
        self._sample = inputs.sample
        self._item_keys = inputs.sampled.item_keys
        self._has_score = np.isfinite(inputs.sample.score) | (not model.covariates.has_scores)
        self.warnings: list[str] = []

    @cached_property
    def _reward_effects(self) -> ItemEffects:
        return fit_reward_model(self._model)

    def replay(self, requests: _Requests) -> Replayed:
        table = in_order(requests.candidates)
        keys = table["item"].to_numpy()
        category, names = categories_of(self._log, self._inputs.sessions.items, keys)
        candidates = page_candidates_of(
            self._sample, requests.chosen, self._item_keys, table, category, requests.filters_seen
        )
        distinct, index = np.unique(keys, return_inverse=True)
        ids = np.array(item_ids(self._log, distinct), object)[index]
        texts = Texts(ids, np.array(names, object), self._model.surface_names)
        return Replayed(
            self._document, candidates, texts, RewardModel(self._model, self._reward_effects, candidates)
        )

    def _within_pages(self, chosen: Chosen) -> _Requests:
        return _Requests(chosen, shown_of(self._sample, chosen, self._item_keys))

    def _recent_sessions(self, candidates_per_row: float) -> Chosen:
        """In a partly shuffled log, today's ranker is measured on its own pages."""
        sample = self._sample
        is_wanted = self._has_score & (sample.day < self._recent.days)
        if self._recent.baseline.is_unshuffled:
            is_wanted &= ~sample.is_randomized
        size = len(sample.item) / np.count_nonzero(sample.begins_page)
        return choose_sessions(
            sample, is_wanted, min(_MAX_PAGES, _MAX_COMPARISONS / size**2 / candidates_per_row)
        )

    def _among_candidates(self) -> _Requests | None:
        page_keys = self._inputs.sampled.page_keys
        if page_keys is None:
            return None
        impressions = self._inputs.sessions.sums.counts["n"]
        chosen = self._recent_sessions(max(candidate_rows(self._log) / impressions, 1))
        if not chosen.is_free.any():
            return None
        pages = page_keys.with_columns(NTH)[chosen.pages].with_columns(page=np.arange(len(chosen.pages)))
        candidates = candidates_of(self._log, pages.filter(chosen.is_free))
        shown = shown_of(self._sample, chosen, self._item_keys)
        wanted = shown.filter(chosen.is_free[shown["page"].to_numpy()])
        if problem := candidate_checks.mismatch(
            wanted, candidates, self._item_keys, self._log.has("request")
        ):
            self.warnings.append(problem)
            return None
        self.warnings += filter(None, [candidate_checks.about_coverage(wanted, candidates)])
        chosen = chosen._replace(is_free=np.isin(np.arange(len(chosen.pages)), candidates["page"].to_numpy()))
        table, filters_seen = with_candidates(shown, candidates, self._model.covariates.has_scores)
        return _Requests(chosen, table, "candidates", filters_seen)

    def recent_requests(self) -> _Requests:
        """With their logged candidates if those are usable, and otherwise with the items that they showed."""
        return self._among_candidates() or self._within_pages(self._recent_sessions(1))

    def on_shuffled_pages(self) -> list[OnShuffledPages]:
        sample = self._sample
        if not sample.is_ordered:
            return []
        is_wanted = self._has_score & sample.is_randomized & (sample.size == 1)
        chosen = choose_sessions(sample, is_wanted, _MAX_SHUFFLED_PAGES)
        if chosen.is_free.sum() < thresholds.MIN_REPLAY_PAGES:
            return []
        return self.replay(self._within_pages(chosen)).on_shuffled_pages(TOP)


def _off_policy_check(found: OnShuffledPages) -> OffPolicyCheck:
    """The model's prediction and the off-policy estimate are both lifts over the shuffle."""
    estimates = found.estimates
    logged = estimates.logged.value
    return OffPolicyCheck(
        top=found.top,
        predicted=found.predicted,
        measured=estimates.trusted_difference.scaled(1 / logged) if logged else Estimate(),
        clicks=estimates.estimates[estimates.trusted],
        over_shuffle=estimates.trusted_difference,
        effective_clicks=estimates.effective_clicks,
    )


def propose_reranker(log: StoredLog, inputs: Inputs, fit: Fit, checks: Checks) -> LearnedReranker | None:
    """None if the log has too few clicks or skips for a re-ranker."""
    return_freed()
    model = _reranker_inputs(fit, checks)
    learned = learn(model, lambda items: item_ids(log, inputs.sampled.item_keys[items]), inputs.synthetic)
    if learned is None:
        return None
    document = learned.document
    replayer = _Replayer(log, inputs, fit, model, document)
    requests = replayer.recent_requests()
    shuffled = replayer.on_shuffled_pages()
    calibration = document["calibration"]
    items = len((calibration["corrections"] if calibration else document["relevance"])["items"])
    has_fatigue = not model.discounts.is_flat or bool(model.exit_fatigue.value)
    pages = int(requests.chosen.is_free.sum())
    replay = RerankerReplay(requests.among, pages, learned.converged, has_fatigue or items > 0)
    proposal = Proposal("reranker", off_policy=tuple(map(_off_policy_check, shuffled)), replay=replay)
    lift = test_users = None
    if not first_blocker(fit.evidence, checks.evidence, proposal):
        recent = fit.evidence.recent
        lift = replayer.replay(requests).lift(min(recent.turnover or 0.0, thresholds.STALE_SHARE))
        proposal = proposal._replace(lift=lift.estimate)
        test_users = users_for_a_test(recent.baseline, lift.estimate.value or 0)
    return LearnedReranker(
        proposal, document, items, has_fatigue, lift, test_users, shuffled, replayer.warnings
    )
