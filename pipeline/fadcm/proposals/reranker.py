"""The re-ranker as a proposal: learn it, check it on shuffled pages, and replay it on held-out users' pages."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import polars as pl

from fadcm._memory import return_freed
from fadcm.decision import thresholds
from fadcm.decision.backtest import item_effects_last
from fadcm.decision.blockers import first_blocker
from fadcm.decision.evidence import OffPolicyCheck, Proposal, RerankerReplay
from fadcm.decision.experiment import users_for_a_test
from fadcm.decision.findings import findings_of
from fadcm.decision.overruling import score_may_hold_value, share_as_logged, share_of_corrections
from fadcm.estimation.baseline import user_variance_of_value
from fadcm.estimation.discounts import Discounts
from fadcm.estimation.fit import Fit
from fadcm.estimation.fitting.decay import exponential
from fadcm.estimation.inputs import Inputs
from fadcm.estimation.score_scale import BELOW_THE_LOG
from fadcm.proposals.requests import LoggedRequests, RequestChooser
from fadcm.reranking.candidates import in_order, page_candidates_of
from fadcm.reranking.corrections import with_share_of_corrections
from fadcm.reranking.inputs import RerankerInputs
from fadcm.reranking.item_effects import ItemEffects
from fadcm.reranking.learning import learn, score_adjustments
from fadcm.reranking.measuring import Lift, OnShuffledPages, Replayed
from fadcm.reranking.replay import Texts
from fadcm.reranking.reward_model import RewardModel, fit_reward_model
from fadcm.reranking.saved_replay import SavedReplay
from fadcm.serving.reranker import Reranker
from fadcm.sessions.candidates import categories_of
from fadcm.sessions.items import item_ids
from fadcm.stats.estimate import Estimate
from fadcm.store.stored_log import StoredLog
from fadcm.validation.check import Checks
from fadcm.validation.recommended_order import TOP


@dataclass(frozen=True)
class LearnedReranker:
    proposal: Proposal
    document: dict[str, Any]  # the contents of reranker.json
    items: int  # with a correction of their own or, without scores, a relevance
    has_fatigue: bool
    lift: Lift | None  # with its parts; None where it is withheld
    saved_replay: SavedReplay | None  # likewise
    test_users: int | None
    shuffled: list[OnShuffledPages]  # behind `proposal.off_policy`
    is_held_out: bool  # whether the replayed pages are all of held-out users
    value_elasticity: Estimate  # see `RewardModel`
    tables: dict[str, pl.DataFrame]
    warnings: list[str]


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
        has_values=fit.evidence.traits.has_values,
        items_last=item_effects_last(checks.evidence.backtest, fit.evidence.recent),
    )


class _Replayer:
    def __init__(self, log: StoredLog, inputs: Inputs, model: RerankerInputs) -> None:
        self._log = log
        self._inputs = inputs
        self._model = model

    @cached_property
    def _reward_effects(self) -> ItemEffects:
        return fit_reward_model(self._model)

    def replay(self, document: dict[str, Any], requests: LoggedRequests) -> Replayed:
        inputs = self._inputs
        table = in_order(requests.candidates)
        keys = table["item"].to_numpy()
        category, names = categories_of(self._log, inputs.sessions.items, keys)
        candidates = page_candidates_of(
            inputs.sample, requests.chosen, inputs.sampled.item_keys, table, category, requests.filters_seen
        )
        distinct, index = np.unique(keys, return_inverse=True)
        ids = np.array(item_ids(self._log, distinct), object)[index]
        texts = Texts(ids, np.array(names, object), self._model.surface_names)
        reward_model = RewardModel(self._model, self._reward_effects, requests.chosen, candidates)
        scoring = inputs.scoring
        if scoring.order and requests.is_capped:
            scoring = replace(scoring, order=replace(scoring.order, is_diversified=True))
        return Replayed(document, candidates, texts, reward_model, scoring, self._model.has_values)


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


def _with_supported_corrections(full: Replayed) -> tuple[Replayed, float]:
    """The re-ranker with the share of its corrections that is safe, and the lift that it gives up for that."""

    @cache
    def with_share(share: float) -> Replayed:
        return full if share == 1 else replace(full, document=with_share_of_corrections(full.document, share))

    bare = with_share(0.0)
    share = share_of_corrections(full.point_lift - bare.point_lift, bare.point_lift - bare.lift_of_sorting)
    lifts = {each: with_share(each).point_lift for each in (0.0, share, 1.0)}
    chosen = with_share(share_as_logged(share, lifts))
    return chosen, max(full.point_lift - chosen.point_lift, 0.0)


def _item_count(document: dict[str, Any]) -> int:
    calibration = document["calibration"]
    return len((calibration["corrections"] if calibration else document["relevance"])["items"])


def _tables(fitted: dict[str, Any], lift: Lift | None) -> dict[str, pl.DataFrame]:
    """`fitted` is the re-ranker with all its corrections."""
    tables = {"reranker_rivals": lift.baselines} if lift else {}
    if calibration := fitted["calibration"]:
        probabilities = {"score": calibration["scores"], "chance": np.exp(calibration["log_chances"])}
        tables["calibration"] = pl.DataFrame(probabilities)[len(BELOW_THE_LOG) :]
    return tables


def _file(document: dict[str, Any], log: StoredLog, inputs: Inputs) -> dict[str, Any]:
    """The re-ranker for scores as they are logged, with a record of what it was learned on."""
    document = document | score_adjustments(inputs.scoring, inputs.surface_names)
    record = {
        "format": document["format"],
        "id": Reranker(document).id,
        "synthetic": inputs.synthetic,
        "grouping": log.columns.get("category"),
        "objective": "value" if inputs.traits.has_values else "clicks",
    }
    return record | document


def _test_users(inputs: Inputs, fit: Fit, lift: Lift) -> int | None:
    recent = fit.evidence.recent
    variance = recent.baseline.user_variance
    if inputs.traits.has_values:
        variance = user_variance_of_value(inputs.sample, recent.days)
    return users_for_a_test(variance, lift.objective.value or 0)


def propose_reranker(log: StoredLog, inputs: Inputs, fit: Fit, checks: Checks) -> LearnedReranker | None:
    """None if the log has too few clicks or skips for a re-ranker."""
    return_freed()
    model = _reranker_inputs(fit, checks)
    learned = learn(model, lambda items: item_ids(log, inputs.sampled.item_keys[items]))
    if learned is None:
        return None
    document = learned.document
    replayer = _Replayer(log, inputs, model)
    chooser = RequestChooser(inputs, fit.evidence.recent, log.has("request"))
    requests = chooser.recent()
    has_fatigue = not model.discounts.is_flat or bool(model.exit_fatigue.value)
    replay = RerankerReplay(
        among=requests.among,
        pages=int(requests.chosen.is_free.sum()),
        converged=learned.converged,
        changes_order=has_fatigue or _item_count(document) > 0,
        passed_over=requests.passed_over,
        is_diversified=requests.is_capped
        or bool(inputs.scoring.order and inputs.scoring.order.is_diversified),
    )

    def is_blocked(proposal: Proposal) -> bool:
        return first_blocker(fit.evidence, checks.evidence, proposal) is not None

    replayed = None
    if inputs.traits.has_scores and not is_blocked(Proposal("reranker", replay=replay)):
        replayed = replayer.replay(document, requests)
        replay = replay._replace(preference_cost=replayed.preference_cost())
    if score_may_hold_value(inputs.traits):
        if replayed and not is_blocked(Proposal("reranker", replay=replay)):
            replayed, forgone = _with_supported_corrections(replayed)
            replay = replay._replace(forgone=forgone)
            document = replayed.document
        else:
            document = with_share_of_corrections(document, 0)
    on_shuffled = chooser.shuffled()
    shuffled = replayer.replay(document, on_shuffled).on_shuffled_pages(TOP) if on_shuffled else []
    proposal = Proposal(
        "reranker",
        off_policy=tuple(map(_off_policy_check, shuffled)),
        replay=replay,
        is_in_value=model.has_values,
    )
    lift = None
    value_elasticity = Estimate()
    if not is_blocked(proposal):
        replayed = replayed or replayer.replay(document, requests)
        lift = replayed.lift(min(fit.evidence.recent.turnover or 0.0, thresholds.STALE_SHARE))
        proposal = proposal._replace(lift=lift.objective)
        if model.has_values and inputs.traits.has_scores:
            value_elasticity = replayed.reward_model.value_elasticity
    return LearnedReranker(
        proposal=proposal,
        document=_file(document, log, inputs),
        items=_item_count(document),
        has_fatigue=has_fatigue,
        lift=lift,
        saved_replay=replayed.saved() if replayed and lift else None,
        test_users=_test_users(inputs, fit, lift) if lift else None,
        shuffled=shuffled,
        is_held_out=requests.is_held_out,
        value_elasticity=value_elasticity,
        tables=_tables(learned.document, lift),
        warnings=list(requests.warnings),
    )
