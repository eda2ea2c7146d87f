"""From sessions to a decision: sample the log, fit, check, propose, decide."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fadcm._memory import return_freed
from fadcm.decision.decide import Decision, decide
from fadcm.decision.evidence import LogTraits, Subject
from fadcm.decision.thresholds import MIN_DISTINCT_SCORES
from fadcm.estimation.data_quality import data_quality
from fadcm.estimation.fit import Fit, fit
from fadcm.estimation.inputs import Inputs
from fadcm.estimation.scoring import Scoring, prepare_scores
from fadcm.experiments.read_out import ReadOut, read_test
from fadcm.proposals.recommended_list import RecommendedList, propose_list
from fadcm.proposals.reranker import LearnedReranker, propose_reranker
from fadcm.runner import Runner, side_by_side
from fadcm.sessions.candidates import CandidateTables
from fadcm.sessions.groupings import group_codes
from fadcm.sessions.passes import Sessions, sum_catalogue, take_sample
from fadcm.sessions.sample import Sample
from fadcm.sessions.visits import bounds, totals
from fadcm.sessions.workers import Workers
from fadcm.settings import Settings
from fadcm.store.hints import likely_model
from fadcm.store.stored_log import StoredLog
from fadcm.validation.check import Checks, check
from fadcm.workflow.driver import Driver

_FITTING = "Fitting and checking the simulator"


@dataclass(frozen=True)
class Analysis:
    inputs: Inputs
    fit: Fit
    checks: Checks
    recommended: RecommendedList | None
    reranker: LearnedReranker | None
    ab_test: ReadOut
    decision: Decision


def _has_rounded_scores(log: StoredLog) -> bool:
    tally = sum((file.table.tally for file in log.of_kind("log")), Counter[str]())
    return tally["distinct rounded score"] < MIN_DISTINCT_SCORES * tally["distinct score"]


def _unscored_pages(sample: Sample) -> float:
    if not sample.has_scores:
        return 0.0
    lacks = ~np.isfinite(sample.score) & ~sample.is_pinned
    return float((totals(lacks, bounds(sample.begins_page)) > 0).mean())


def _traits(log: StoredLog, sample: Sample, scoring: Scoring, settings: Settings) -> LogTraits:
    return LogTraits(
        has_scores=sample.has_scores,
        likely_model=likely_model(log),
        names_scores=bool(settings.columns.get("score")),
        unscored_pages=_unscored_pages(sample),
        scores_explain_order=scoring.explains_order,
        is_order_checked=scoring.order is None or scoring.order.is_checked,
        clicks_rise_with_scores=scoring.is_monotone,
        names_values=log.has("value"),
        has_values=log.has("value") and not 0 < sample.value.min() == sample.value.max(),
        has_pins=bool(sample.is_pinned.any()),
        is_all_shuffled=bool(sample.is_randomized.all()),
        is_ordered=sample.is_ordered,
        has_single_item_pages=bool(sample.begins_page.all()),
        has_candidates=bool(log.of_kind("candidates")),
        has_window=bool(settings.window),
        likely_surface=next(iter(log.likely_columns("surface")), None),
        likely_value=next(iter(log.likely_columns("value")), None),
    )


def prepare(log: StoredLog, sessions: Sessions, settings: Settings, runner: Runner) -> Inputs:
    """Sample some users' sessions, prepare their scores, and flag faults of the log."""
    return_freed()
    sums_of = partial(sum_catalogue, sessions, settings=settings, runner=runner)
    catalogue_sums = sums_of(sessions.items.catalogue)  # before the sample takes its memory
    return_freed()
    sampled = take_sample(sessions, settings, runner)
    candidates = None
    if sampled.page_keys is not None:
        candidates = CandidateTables(log, sessions.items, sampled.item_keys, sampled.page_keys)
    sample, scoring = prepare_scores(
        sampled.sample, log.columns.get("score"), candidates, _has_rounded_scores(log)
    )
    names = log.names_of("surface")
    return_freed()
    return Inputs(
        sessions=sessions,
        sampled=replace(sampled, sample=sample),
        surface_names=tuple(
            "(others)" if key is None else names.get(key, str(key)) for key in sampled.surface_keys
        ),
        catalogue_sums=catalogue_sums,
        sum_catalogue=sums_of,
        quality=data_quality(log, sessions.sums, sample, sessions.items),
        traits=_traits(log, sample, scoring, settings),
        scoring=scoring,
        candidates=candidates,
        groupings={name: group_codes(log, name, sampled.item_keys) for name in settings.named_groupings},
        synthetic=bool(log.synthetic),
        settings=settings,
        threads=runner.affordable(settings.memory_bytes),
    )


def _propose(
    log: StoredLog, inputs: Inputs, fitted: Fit, checks: Checks, subjects: Collection[Subject]
) -> tuple[LearnedReranker | None, RecommendedList | None]:
    reranker, recommended = side_by_side(
        inputs.threads,
        lambda: propose_reranker(log, inputs, fitted, checks) if "reranker" in subjects else None,
        lambda: propose_list(fitted, checks, inputs.settings.seed) if "list" in subjects else None,
    )
    return reranker, recommended


def analyse(
    log: StoredLog,
    sessions: Sessions,
    settings: Settings,
    driver: Driver,
    subjects: Collection[Subject] = ("list", "reranker"),
) -> Analysis:
    """`subjects` are the proposals to make."""
    ab_test = ReadOut()
    if subjects and log.has("arm"):
        ab_test = driver.stage(
            "experiment", partial(read_test, log, sessions, Workers(driver.runner, settings))
        )
    inputs = driver.stage("sample", partial(prepare, log, sessions, settings, driver.runner))
    driver.runner.progress(_FITTING, 0, 0)
    fitted = driver.stage("estimate", partial(fit, inputs))
    checks = driver.stage("check", partial(check, inputs, fitted))
    driver.runner.progress(_FITTING, 1, 1)
    reranker, recommended = driver.stage("propose", partial(_propose, log, inputs, fitted, checks, subjects))
    return_freed()
    proposals = [each.proposal for each in (recommended, reranker) if each]
    decision = decide(fitted.evidence, checks.evidence, proposals, ab_test.experiment)
    return Analysis(inputs, fitted, checks, recommended, reranker, ab_test, decision)
