"""The estimation stage: from the sums and the sample to checked worlds, and what may be claimed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from fadcm._memory import return_freed
from fadcm.estimation import gaps
from fadcm.estimation.baseline import Baseline
from fadcm.estimation.continuation import Continuation, estimate_continuation, without_users
from fadcm.estimation.fits import Fits, fit_all
from fadcm.estimation.fitting.selection import Arrangements
from fadcm.estimation.fitting.user_fit import UserFit
from fadcm.estimation.personalisation import measure_personalisation
from fadcm.estimation.recommendation import Outlook
from fadcm.estimation.time_of_day import hourly_lift
from fadcm.estimation.worlds import Calibration
from fadcm.reranking.inputs import RerankerInputs
from fadcm.runner import Runner, side_by_side
from fadcm.sessions.items import item_ids
from fadcm.sessions.passes import Sampled, Sessions, sum_catalogue, take_sample
from fadcm.sessions.sample import HELD_OUT_FOLDS, Sample
from fadcm.settings import Settings
from fadcm.store.stored_log import StoredLog
from fadcm.summary import Claims, Estimates, Evaluation, Evidence, Grounds, LogCounts
from fadcm.validation import cautions
from fadcm.validation.advice import first_obstacle
from fadcm.validation.backtest import Backtest, run_backtest
from fadcm.validation.check import Check, check_simulator
from fadcm.validation.claims import decide, with_doubts
from fadcm.validation.filtering import Signs, signs_of
from fadcm.validation.holdout import SPLITS, Holdout, hold_out
from fadcm.validation.ranker_claim import about_the_ranker
from fadcm.validation.recommended_order import TOP, Simulator, shuffled_pages, try_recommended_order
from fadcm.validation.score_checks import with_sound_scores
from fadcm.validation.shapes import compare_sessions
from fadcm.workflow.counts import about_events, counts_of
from fadcm.workflow.deciding import basis_of, find_present, grounds_of
from fadcm.workflow.joins import about_joins

_FITTING = "Fitting and checking the simulator"


@dataclass(frozen=True)
class Estimation:
    counts: LogCounts
    estimates: Estimates
    claims: Claims
    evidence: Evidence
    grounds: Grounds
    outlook: Outlook | None  # None where the gain is withheld
    calibration: Calibration
    caveat: str | None  # of the fitted world
    check: Check
    suggested_gap: str | None
    tables: dict[str, pl.DataFrame]
    warnings: list[str]
    obstacles: list[str]  # why there is no world
    evaluation: Evaluation | None  # of the recommended order, on held-out users' shuffled pages
    item_keys: np.ndarray  # of the sample
    page_keys: pl.DataFrame | None  # likewise
    sample: Sample
    signs: Signs
    baseline: Baseline
    basis: RerankerInputs


def _check(
    arrangements: Arrangements, fits: Fits, signs: Signs, settings: Settings
) -> tuple[Check, Evaluation | None, Backtest | None]:
    """All tests on data that a fit has not seen."""
    sample = arrangements.sample
    holdouts = []
    shapes = []
    evaluation = backtest = None
    for name in SPLITS:  # in turn, since they set the peak of memory
        return_freed()
        holdout, fit = hold_out(name, arrangements, fits, settings) or (None, None)
        if holdout is None or fit is None:
            continue
        holdouts.append(holdout)
        if name == SPLITS[0]:
            shapes = compare_sessions(holdout, fit, sample)
            evaluation = _evaluation(holdout, fit, sample)
        del fit
        if name == SPLITS[1] and arrangements.first_day:
            return_freed()
            backtest = run_backtest(holdout, sample, settings)
    return check_simulator(holdouts, shapes, signs.kept_for_clicks), evaluation, backtest


def _surface_names(log: StoredLog, sampled: Sampled) -> tuple[str, ...]:
    names = log.names_of("surface")
    return tuple("(others)" if key is None else names.get(key, str(key)) for key in sampled.surface_keys)


def _backtest_table(backtest: Backtest, log: StoredLog, sampled: Sampled) -> pl.DataFrame:
    ids = pl.Series(item_ids(log, sampled.item_keys[backtest.items]), dtype=pl.String)
    return backtest.table.select("rank", ids.alias("item"), pl.exclude("rank"))


def _evaluation(held_out: Holdout, fit: UserFit, sample: Sample) -> Evaluation | None:
    if not (sample.is_randomized.any() and sample.is_ordered):
        return None
    pages = shuffled_pages(sample).filter(pl.col("fold") < HELD_OUT_FOLDS)
    if pages.is_empty() or not (simulator := Simulator.of(fit, held_out.behaviour, sample)):
        return None
    found, predicted = try_recommended_order(simulator, sample, pages)
    return Evaluation(**found._asdict(), simulator=predicted, unit="page", top=TOP)


def _estimates(continuation: Continuation, fits: Fits) -> Estimates:
    return Estimates(
        g=continuation.g,
        q=continuation.q,
        g_minus_q=continuation.difference,
        click_rate=continuation.click_rate,
        fatigue_rate=fits.fatigue.rate,
        g_examined=fits.leaving.g_examined,
        q_examined=fits.leaving.q_examined,
        exit_fatigue_rate=fits.leaving.exit_fatigue_rate,
        frequency_rate=fits.frequency.rate,
    )


def _tables(
    sessions: Sessions, calibration: Calibration, fits: Fits, check: Check, settings: Settings
) -> dict[str, pl.DataFrame]:
    return {
        "continuation": calibration.continuation.page_table,
        "pauses": gaps.histogram(sessions.sums.pauses, settings.gap_us),
        "gaps": gaps.sweep(sessions.sums.pauses, settings.gap_us),
        "catalogue": calibration.paper_catalogue.table(fits.users.tables.factor),
        "fatigue": fits.fatigue.curve_table(),
        "fatigue_controls": fits.fatigue.control_table(),
        "frequency": fits.frequency.curve_table(),
        "terms": fits.selection.term_table(bool(fits.fatigue.discount[-1] < 1), fits.fatigue.extra_trials),
        "fatigue_recent": fits.fatigue.recent_table(),
        "fatigue_categories": fits.fatigue.category_table(sessions.items.category_names),
        "click_models": fits.selection.baseline_table(),
        "check_scores": check.scores,
        "check_reliability": check.reliability,
        "check_sessions": check.sessions,
        "outsized_users": sessions.outliers.select("id", "is_placeholder", impressions="n", clicks="k"),
    }


def calibrate(log: StoredLog, sessions: Sessions, settings: Settings, runner: Runner) -> Estimation:
    """The second pass, and the fits."""
    return_freed()
    sums = sessions.sums
    items = sessions.items
    sums_of = partial(sum_catalogue, sessions, settings=settings, runner=runner)
    of_catalogue = sums_of(items.catalogue)
    return_freed()
    sampled = take_sample(sessions, settings, runner)
    sample, score_warnings = with_sound_scores(sampled.sample, log.columns.get("score"))
    sampled = replace(sampled, sample=sample)
    return_freed()
    signs = signs_of(log, sums, sample, items)
    at_once = runner.affordable(settings.memory_bytes)
    runner.progress(_FITTING, 0, 0)
    arrangements = Arrangements(sample, _surface_names(log, sampled), items.category_names, at_once)
    fits, personalisation, lift = side_by_side(
        at_once,
        partial(fit_all, arrangements, sampled.shuffled, bool(signs.kept_for_clicks), at_once),
        partial(measure_personalisation, sample),
        partial(hourly_lift, sample),
    )
    check, evaluation, backtest = _check(arrangements, fits, signs, settings)
    del arrangements
    return_freed()
    present = find_present(sampled, fits.users, items, of_catalogue, sums_of, settings)
    runner.progress(_FITTING, 1, 1)

    fatigue = with_doubts(fits.fatigue, signs)
    fits = replace(fits, fatigue=fatigue)
    ranker = about_the_ranker(personalisation, fatigue.follows_clicks)
    claims, evidence = decide(fits, sample, present.catalogue, signs, ranker, sums.counts["n"])
    likely_surface = next(iter(log.likely_columns("surface")), None)
    grounds = grounds_of(
        present, sampled, backtest, evaluation, check.excess_clicks, ranker.sign, likely_surface, lift
    )
    grounds.obstacle = first_obstacle(claims, grounds, signs, evaluation, settings)
    grounds.list_withheld = grounds.obstacle.reason if grounds.obstacle else None
    continuation = estimate_continuation(sums.outcomes, sums.counts)
    ordinary = without_users(continuation, sums.counts, sessions.outliers)
    calibration = Calibration(
        paper_catalogue=present.paper_catalogue,
        catalogue=present.catalogue,
        continuation=continuation,
        ordinary=ordinary,
        fatigue=fatigue,
        users=present.users,
        max_length=settings.max_length,
        synthetic=bool(log.synthetic),
    )
    tables = _tables(sessions, calibration, fits, check, settings)
    if backtest:
        tables["backtest"] = _backtest_table(backtest, log, sampled)
    counts = counts_of(log, sessions, settings)
    reasons = cautions.why_no_continuation(continuation, log, settings), cautions.why_no_catalogue(items)
    obstacles = [*filter(None, reasons)]
    warnings = [
        *obstacles,
        *score_warnings,
        *cautions.about_click_rows(signs),
        *about_events(counts, settings),
        *about_joins(log, sums, settings),
        *cautions.about_users(sessions.outliers, sums.counts, ordinary, fatigue),
        *cautions.about_sampling(signs),
        *cautions.about_logging(sample, signs, fits.leaving.exit_fatigue_rate),
        *cautions.about_continuation(continuation, claims.continuation),
        *cautions.about_items(items, settings),
        *cautions.about_fatigue(fatigue, claims.fatigue, sample, settings),
        *cautions.about_frequency(fits.frequency),
        *cautions.about_fits(fits.unconverged + check.unconverged, check.unchecked),
    ]
    return Estimation(
        counts=counts,
        estimates=_estimates(continuation, fits),
        claims=claims,
        evidence=evidence,
        grounds=grounds,
        outlook=None if grounds.obstacle else present.outlook(backtest),
        calibration=calibration,
        caveat=cautions.world_caveat(fatigue, claims.fatigue),
        check=check,
        suggested_gap=gaps.suggest(tables["pauses"]),
        tables=tables,
        warnings=warnings,
        obstacles=obstacles,
        evaluation=evaluation,
        item_keys=sampled.item_keys,
        page_keys=sampled.page_keys,
        sample=sample,
        signs=signs,
        baseline=present.baseline,
        basis=basis_of(fits, present, claims, evidence, backtest),
    )
