"""An analysis under the released names of summary.json and the tables. Nothing is decided here."""

from __future__ import annotations

import polars as pl

from fadcm import published
from fadcm.decision import backtest, off_policy
from fadcm.decision.blockers import Blocker, is_confirmed
from fadcm.decision.decide import Decision
from fadcm.decision.evidence import Subject
from fadcm.estimation import gaps
from fadcm.estimation.fatigue import sessions_to_settle
from fadcm.estimation.fit import Fit
from fadcm.estimation.turnover import days_until_stale
from fadcm.proposals.recommended_list import RecommendedList
from fadcm.proposals.reranker import LearnedReranker
from fadcm.report import ranker_warnings, warnings
from fadcm.sessions.items import item_ids
from fadcm.stats.estimate import Estimate
from fadcm.store import hints
from fadcm.store.category_hints import about_categories
from fadcm.store.stored_log import StoredLog
from fadcm.summary import (
    BacktestResult,
    CheckResult,
    Claims,
    DecisionEvidence,
    Estimates,
    Evidence,
    ExperimentFour,
    GapRow,
    Grouping,
    Obstacle,
    Recommended,
    RerankerResult,
    ShuffledCheck,
    Summary,
)
from fadcm.workflow.ab_test import experiment_result
from fadcm.workflow.analysis import Analysis
from fadcm.workflow.counts import about_events, counts_of
from fadcm.workflow.joins import about_joins
from fadcm.workflow.publications import RERANKER_FILE


def _obstacle(blocker: Blocker | None) -> Obstacle | None:
    return Obstacle(reason=blocker.reason, step=blocker.step) if blocker else None


def _why_withheld(decision: Decision, subject: Subject) -> Obstacle | None:
    verdict = decision.verdicts.get(subject)
    return _obstacle(verdict.blocker) if verdict and verdict.is_withheld else None


def _estimates(fit: Fit) -> Estimates:
    continuation = fit.calibration.continuation
    leaving = fit.models.leaving
    return Estimates(
        g=continuation.g,
        q=continuation.q,
        g_minus_q=continuation.difference,
        click_rate=continuation.click_rate,
        fatigue_rate=fit.calibration.fatigue.rate,
        g_examined=leaving.g_examined,
        q_examined=leaving.q_examined,
        exit_fatigue_rate=leaving.exit_fatigue_rate,
        frequency_rate=fit.frequency.rate,
    )


def _claims(decision: Decision) -> Claims:
    findings = decision.findings
    return Claims(
        continuation=findings.continuation.claim,
        fatigue=findings.fatigue,
        winner=None,
        ranker=findings.ranker.claim,
        action=decision.action,
        subject=decision.subject,
    )


def _evidence(analysis: Analysis) -> Evidence:
    fit = analysis.fit
    fatigue = fit.calibration.fatigue
    findings = analysis.decision.findings
    catalogue_impressions = int(fit.calibration.catalogue.items["impressions"].sum())
    return Evidence(
        staying=fit.evidence.continuation.difference,
        staying_between=fit.evidence.continuation.between,
        staying_doubt=findings.continuation.why_unknown,
        is_randomized=fatigue.evidence.is_randomized,
        fatigue_doubts=list(fatigue.confounding.signs),
        shuffled_sessions=sessions_to_settle(analysis.inputs.sample),
        shows_exit_fatigue=findings.shows_exit_fatigue,
        shows_frequency=findings.shows_frequency,
        is_checked_by_shuffle=fatigue.is_checked_by_shuffle,
        tires_by_count=fatigue.is_significant,
        sampled_impressions=len(analysis.inputs.sample.item),
        catalogue_share=catalogue_impressions / analysis.inputs.sessions.sums.counts["n"],
        too_thin=findings.too_thin,
        too_noisy=findings.too_noisy,
    )


def _decision_evidence(analysis: Analysis) -> DecisionEvidence:
    fit = analysis.fit.evidence
    checks = analysis.checks.evidence
    decision = analysis.decision
    recent = fit.recent
    tested = checks.backtest
    withheld = _why_withheld(decision, "list")
    return DecisionEvidence(
        ranker_sign=decision.findings.ranker.reason,
        likely_surface=fit.traits.likely_surface,
        hourly_lift=fit.ranker.hourly_lift,
        recent_days=recent.days,
        baseline=recent.baseline.clicks,
        baseline_sessions=recent.baseline.sessions,
        is_baseline_unshuffled=recent.baseline.is_unshuffled,
        half_life_days=recent.half_life,
        turnover=recent.turnover,
        days_good=days_until_stale(recent.turnover),
        live_items=fit.catalogue.live_items,
        ended_items=fit.catalogue.ended_items,
        backtest=BacktestResult(
            passed=backtest.passed(tested), held_up=tested.observed_share, gone=tested.gone
        )
        if tested
        else None,
        simulator_excess=checks.simulator_bias,
        unshuffled=checks.unshuffled_clicks,
        is_confirmed=bool(analysis.recommended and is_confirmed(analysis.recommended.proposal, checks)),
        obstacle=_obstacle(decision.verdict.blocker),
        list_withheld=withheld.reason if withheld else None,
        likely_value=fit.traits.likely_value,
        has_values=fit.traits.names_values,
        grouping=decision.findings.grouping,
        about=decision.about,
    )


def _check_result(analysis: Analysis) -> CheckResult:
    verdict = analysis.decision.simulator
    return CheckResult(
        passed=verdict.passed,
        verdict=verdict.sentence,
        misfits=[str(error) for error in verdict.errors],
        unchecked=list(verdict.unchecked),
        gaps={gap.measure: gap.distance for gap in analysis.checks.evidence.sessions},
    )


def _shuffled_checks(reranker: LearnedReranker, unshuffled: Estimate | None) -> list[ShuffledCheck]:
    return [
        ShuffledCheck(
            top=check.top,
            pages=found.estimates.units,
            predicted=check.predicted,
            model_free=check.measured,
            clicks=check.clicks,
            today=unshuffled if unshuffled and check.top else found.estimates.logged,
            contradicts=off_policy.contradicts(check.predicted, check.measured),
            confirms=off_policy.confirms(check, unshuffled) and not reranker.proposal.is_in_value,
        )
        for check, found in zip(reranker.proposal.off_policy, reranker.shuffled, strict=True)
    ]


def _reranker_result(reranker: LearnedReranker, analysis: Analysis) -> RerankerResult:
    replay = reranker.proposal.replay
    lift = reranker.lift
    assert replay
    return RerankerResult(
        file=RERANKER_FILE,
        id=reranker.document["id"],
        published=False,
        gain=lift.clicks if lift else Estimate(),
        ab_test_users=reranker.test_users,
        among=replay.among,
        pages=replay.pages,
        has_scores=analysis.inputs.traits.has_scores,
        items=reranker.items,
        has_fatigue=reranker.has_fatigue,
        from_fatigue=lift.from_fatigue if lift else None,
        from_scores=lift.from_scores if lift else None,
        shuffled=_shuffled_checks(reranker, analysis.checks.evidence.unshuffled_clicks),
        obstacle=_why_withheld(analysis.decision, "reranker"),
        value_gain=reranker.proposal.lift if reranker.proposal.is_in_value else None,
        over_sorting=lift.over_sorting if lift else None,
        forgone=replay.forgone,
        passed_over=replay.passed_over,
        score_fatigue=analysis.inputs.scoring.fatigue.rate,
        has_pins=analysis.inputs.traits.has_pins,
        is_held_out=reranker.is_held_out,
    )


def recommendation_of(found: RecommendedList | None) -> Recommended | None:
    if found is None or not found.tables:
        return None
    items = found.tables["recommendation"]["item"].to_list()
    return Recommended(items=items, gain=found.proposal.lift, ab_test_users=found.test_users)


def _experiment_four(gap_table: pl.DataFrame) -> ExperimentFour:
    nearest = gaps.closest(gap_table, published.G, published.Q)
    closest_gap = GapRow.model_validate(nearest) if nearest else None
    return ExperimentFour(
        g=published.G, q=published.Q, regret=published.EXPERIMENT_IV, closest_gap=closest_gap
    )


def _tables(log: StoredLog, analysis: Analysis) -> dict[str, pl.DataFrame]:
    sessions = analysis.inputs.sessions
    gap = analysis.inputs.settings.gap_us
    models = analysis.fit.models
    calibration = analysis.fit.calibration
    fatigue = calibration.fatigue
    tables = {
        "continuation": calibration.continuation.page_table,
        "pauses": gaps.histogram(sessions.sums.pauses, gap),
        "gaps": gaps.sweep(sessions.sums.pauses, gap),
        "catalogue": calibration.paper_catalogue.table(models.users.tables.factor),
        "fatigue": fatigue.curve_table(),
        "fatigue_controls": fatigue.control_table(),
        "frequency": analysis.fit.frequency.curve_table(),
        "terms": models.selection.term_table(bool(fatigue.discount[-1] < 1), fatigue.extra_trials),
        "fatigue_recent": fatigue.recent_table(),
        "fatigue_categories": fatigue.category_table(sessions.items.category_names),
        "click_models": models.selection.baseline_table(),
        **analysis.checks.tables,
        "outsized_users": sessions.outliers.select("id", "is_placeholder", impressions="n", clicks="k"),
    }
    if run := analysis.checks.backtest:
        ids = pl.Series("item", item_ids(log, analysis.inputs.sampled.item_keys[run.items]), dtype=pl.String)
        tables["backtest"] = run.table.select("rank", ids, pl.exclude("rank"))
    if analysis.ab_test.by_day is not None:
        tables["experiment_days"] = analysis.ab_test.by_day
    for proposed in (analysis.reranker, analysis.recommended):
        tables |= proposed.tables if proposed else {}
    return tables


def summarise(log: StoredLog, analysis: Analysis, summary: Summary) -> dict[str, pl.DataFrame]:
    """Fill in the `summary`, and return the tables."""
    inputs = analysis.inputs
    settings = inputs.settings
    reranker = analysis.reranker
    tables = _tables(log, analysis)
    no_simulator = warnings.why_no_simulator(log, inputs, analysis.fit)
    summary.log = counts = counts_of(log, inputs.sessions, settings)
    summary.estimates = _estimates(analysis.fit)
    summary.evaluation = analysis.checks.evaluation
    summary.claims = _claims(analysis.decision)
    summary.evidence = _evidence(analysis)
    summary.grounds = _decision_evidence(analysis)
    summary.suggested_gap = gaps.suggest(tables["pauses"])
    summary.fatigue_impressions = analysis.fit.calibration.fatigue.impressions
    summary.check = _check_result(analysis)
    summary.cannot_replay = " ".join(no_simulator) or None
    summary.reranker = _reranker_result(reranker, analysis) if reranker else None
    rates = analysis.fit.evidence.grouping_rates
    summary.groupings = {name: Grouping(fatigue_rate=rate) for name, rate in rates.items()}
    predicted = summary.reranker.objective if summary.reranker else None
    decides = analysis.decision.of_experiment is not None
    summary.experiment = experiment_result(analysis.ab_test, predicted, decides, settings.timezone)
    summary.warnings += [
        *no_simulator,
        *analysis.ab_test.warnings,
        *ranker_warnings.about_the_scores(inputs),
        *warnings.about_click_rows(inputs.quality),
        *about_events(counts, settings),
        *about_joins(log, inputs.sessions, settings),
        *about_categories(log, inputs.sessions.items.category_names[1:], settings),
        *warnings.about_the_analysis(inputs, analysis.fit, analysis.checks, analysis.decision),
        *(ranker_warnings.about_the_reranker(reranker, inputs.traits) if reranker else ()),
    ]
    if summary.estimates.fatigue_rate.value is not None:
        summary.warnings += hints.about_groupings(log, settings)
    if not log.synthetic and published.is_full_taobao(counts.model_dump()):
        summary.experiment_iv = _experiment_four(tables["gaps"])
    return tables
