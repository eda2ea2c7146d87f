"""The stages of `evaluate`: off-policy estimates from the weighted rows and, for a ranking, a simulator estimate."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from fadcm.errors import InputError
from fadcm.estimation.fitting.selection import Arrangements, has_whole_pages
from fadcm.estimation.score_checks import if_reversed
from fadcm.estimation.scores import auc
from fadcm.off_policy.click_model import ClickModel, cells_of
from fadcm.off_policy.delta_method import UserSums
from fadcm.off_policy.estimates import OffPolicyEstimates, estimates_from, sums_of, warnings_about
from fadcm.off_policy.interaction_model import InteractionModel, fitted_share, observations_of
from fadcm.off_policy.ranking import ItemScores, LoggedScores, Ranking
from fadcm.off_policy.weights import EVERY_PLACE, WEIGHTED_IDENTITY, ShuffledBucket, WeightedBucket
from fadcm.report.off_policy import about_the_range
from fadcm.reranking.as_ranking import RerankerOrder
from fadcm.runner import Runner
from fadcm.serving.reranker import Reranker
from fadcm.sessions.impressions import IDENTITY
from fadcm.sessions.passes import Sessions
from fadcm.sessions.stretches import window_of
from fadcm.sessions.workers import Workers
from fadcm.settings import Settings
from fadcm.stats.estimate import Estimate
from fadcm.store.stored_log import StoredLog
from fadcm.summary import Evaluation, LogCounts
from fadcm.validation.recommended_order import Simulator, shuffled_pages
from fadcm.workflow.analysis import Analysis, analyse, prepare
from fadcm.workflow.counts import about_events, counts_of, counts_of_rows
from fadcm.workflow.driver import Driver
from fadcm.workflow.joins import about_clicks, about_copies, about_joins
from fadcm.workflow.rewards import about_rewards

Buckets = Sequence[ShuffledBucket | WeightedBucket]


@dataclass(frozen=True)
class Evaluated:
    counts: LogCounts
    evaluation: Evaluation | None  # None where only an A/B test is read
    warnings: list[str]


def _cells(bucket: ShuffledBucket | WeightedBucket) -> pl.DataFrame:
    return cells_of(bucket.rows())


def _observations(model: ClickModel, share: float, bucket: ShuffledBucket) -> np.ndarray:
    return observations_of(bucket.rows(), model, share)


def _sums(
    model: ClickModel, interactions: InteractionModel | None, bucket: ShuffledBucket | WeightedBucket
) -> UserSums:
    return sums_of(bucket.rows(), model, interactions)


def _count(buckets: Buckets, settings: Settings, runner: Runner) -> pl.DataFrame:
    return pl.concat(runner.map("Counting rows", _cells, buckets, runner.affordable(settings.memory_bytes)))


def _fit_interactions(
    buckets: Sequence[ShuffledBucket], model: ClickModel, rows: int, settings: Settings, runner: Runner
) -> InteractionModel | None:
    share = fitted_share(rows)
    at_once = runner.affordable(settings.memory_bytes)
    parts = runner.map("Fitting item interactions", partial(_observations, model, share), buckets, at_once)
    return InteractionModel.of(np.concatenate([*parts]), share)


def _estimate(
    buckets: Buckets,
    model: ClickModel,
    interactions: InteractionModel | None,
    settings: Settings,
    runner: Runner,
) -> OffPolicyEstimates:
    at_once = runner.affordable(settings.memory_bytes)
    sums = runner.map("Weighting rows", partial(_sums, model, interactions), buckets, at_once)
    return estimates_from(sums, model.outcome)


def _in_window(bucket: WeightedBucket) -> Counter[str]:
    rows, events = bucket.window.rows(bucket.bucket)
    return events + Counter(rows=len(rows))


def by_propensities(log: StoredLog, settings: Settings, runner: Runner) -> Evaluated:
    window = window_of(log)
    buckets = [
        WeightedBucket(window, bucket, log.roles) for bucket in Workers(runner, settings).row_buckets(window)
    ]
    if not buckets or (cells := _count(buckets, settings, runner)).is_empty():
        raise InputError(f"--window: no impression lies in the {settings.window} before the log's end")
    found = _estimate(buckets, ClickModel.of([cells], EVERY_PLACE, log.has("item")), None, settings, runner)
    is_plain = log.start is None and log.attribution is None
    in_window = Counter(rows=log.count("kept")) if is_plain else sum(map(_in_window, buckets), Counter())
    counts = counts_of_rows(
        log,
        in_window,
        found.units,
        settings,
        clicks=int(cells["clicks"].sum()),
        users=found.users if log.has("user") else None,
        items=cells["item"].n_unique() if log.has("item") else None,
    )
    evaluation = Evaluation(**found._asdict(), simulator=Estimate(), unit="row", top=None)
    warnings = [
        *warnings_about(found),
        *about_the_range(evaluation),
        *about_copies(log, counts, settings),
        *about_events(counts, settings),
        *about_clicks(log, in_window, settings),
        *about_rewards(log, counts, WEIGHTED_IDENTITY, settings, runner),
    ]
    if not log.has("user"):
        units = "requests" if log.has("request") else "rows"
        warnings.append(
            f"The log names no user, so the confidence intervals treat its {units} as independent. "
            "They may be too narrow."
        )
    return Evaluated(counts, evaluation, warnings)


def _predicted(analysis: Analysis, scores: pl.DataFrame, top: int) -> Estimate:
    calibration = analysis.fit.calibration
    sample = analysis.inputs.sample
    behaviour = calibration.users.behaviour(0.5, 0.5, calibration.fatigue.discounts)  # pages replace g and q
    pages = shuffled_pages(sample)
    if pages.is_empty() or not (simulator := Simulator.of(calibration.users, behaviour, sample)):
        return Estimate()
    keys = pl.Series(analysis.inputs.sampled.item_keys[pages["item"].to_numpy()])
    score = keys.replace_strict(scores["item"], scores["score"], default=None)
    return simulator.predict(sample, pages.with_columns(score=score), top)


def _why_no_simulator(ranking: Ranking, log: StoredLog) -> str | None:
    if log.has("reward"):
        return "it models clicks, not rewards"
    if isinstance(ranking, RerankerOrder):
        return "a re-ranker's predicted lift is in the report of the run that learned it"
    if not isinstance(ranking, ItemScores):
        return "per-row scores may reflect each user's taste, which it does not model"
    return None


def _simulated(
    log: StoredLog, sessions: Sessions, ranking: Ranking, settings: Settings, runner: Runner
) -> tuple[Estimate, list[str]]:
    """The simulator's estimate, with warnings on why there is none or why it may be wrong.

    The simulator is fitted only if it can give one.
    """
    if why := _why_no_simulator(ranking, log):
        warnings = [f"The simulator gives no estimate: {why}."]
        inputs = prepare(log, sessions, settings, runner)
        if not has_whole_pages(Arrangements(inputs.sample, inputs.surface_names, (), inputs.threads)):
            warnings.append(
                "The log does not show that its pages were logged whole. If they end where users left, "
                "the estimates do not hold."
            )
        return Estimate(), warnings
    assert isinstance(ranking, ItemScores)
    analysis = analyse(log, sessions, settings, Driver(runner), subjects=())
    predicted = _predicted(analysis, ranking.table, settings.top or EVERY_PLACE)
    if predicted.value is None:
        return predicted, [
            "The simulator gives no estimate: the log has too little data to fit one with pages, or its pages end "
            "where users left. In the second case the off-policy estimates do not hold either."
        ]
    if not analysis.decision.simulator.passed:
        return predicted, [f"The simulator's estimate may be wrong. {analysis.decision.simulator.sentence}"]
    return predicted, []


def _require_something_to_reorder(cells: pl.DataFrame, ranking: Ranking, settings: Settings) -> None:
    if not cells["position"].max():
        raise InputError(
            "there is no shuffled page of several items to reorder. A page is a user's rows with one time, and each "
            "needs a position of its own. If a page's rows differ in time, name its id with --column request=NAME"
        )
    if cells["unscored"].sum() < cells["rows"].sum():
        return
    if isinstance(ranking, LoggedScores):
        raise InputError(f"--column score: {settings.columns['score']!r} is empty on every shuffled page")
    raise InputError(f"{settings.ranking}: none of its items is in the log. Ids are compared as text")


def _warnings_about_pages(
    impressions: int, cells: pl.DataFrame, found: OffPolicyEstimates, interactions: InteractionModel | None
) -> Iterator[str]:
    rows = int(cells["rows"].sum())
    unscored = int(cells["unscored"].sum())
    left_out = impressions - rows
    if left_out:
        yield f"{left_out:,} impressions are left out: their pages were not shuffled, or repeat a position."
    if unscored:
        yield f"{unscored / rows:.1%} of the impressions are of items without a score. They are put last."
    if off_scale := int(cells["off_scale"].sum()):
        yield (
            f"{off_scale:,} of {rows:,} impressions are on pages whose scores lie far outside the range that the "
            "re-ranker learned. As in serving, it ignores fatigue there and keeps your ranker's order. "
            "If the scale has changed, convert the scores with --derive, or learn the re-ranker again."
        )
    if interactions and interactions.is_significant:
        yield (
            "In this log, an item's clicks depend on the items before it, through fatigue or users leaving. "
            "The off-policy estimates other than the cascade ignore that a new ranking changes those items too."
        )


def _about_the_direction(
    buckets: Sequence[ShuffledBucket], ranking: Ranking, log: StoredLog
) -> Iterator[str]:
    """Warn if the items that the ranking puts last are clicked most, in one bucket of users."""
    if isinstance(ranking, RerankerOrder):
        return
    rows = buckets[0].rows().drop_nulls("score")
    height = rows.select(-(pl.col("first") + pl.col("ties") / 2) / pl.len().over("page")).to_series()
    found = auc(height.to_numpy(), rows["click"].to_numpy())
    if isinstance(ranking, LoggedScores) and (fault := if_reversed(found, log.columns["score"])):
        yield f"The score, {log.columns['score']}, {fault} It was evaluated as given, highest first."
    elif if_reversed(found, "score"):
        yield (
            "The ranking's first items get fewer clicks than its last. A column called score is sorted highest first, "
            "and one called rank lowest first: check that it is not the wrong way round."
        )


def only_counts(log: StoredLog, sessions: Sessions, settings: Settings) -> Evaluated:
    counts = counts_of(log, sessions, settings)
    return Evaluated(counts, None, [*about_events(counts, settings), *about_joins(log, sessions, settings)])


def by_ranking(
    log: StoredLog,
    ranking: Ranking | Reranker,
    sessions: Sessions,
    settings: Settings,
    runner: Runner,
) -> Evaluated:
    counts = counts_of(log, sessions, settings)
    unscored = []
    if isinstance(ranking, Reranker):
        if ranking._document.calibration and not log.has("score"):
            unscored = [
                "The re-ranker was learned with scores, but is evaluated without them. Give --column score=NAME."
            ]
        ranking = RerankerOrder(ranking, log, sessions.items, sessions.cutting, settings.randomized)
    window = sessions.window
    top = settings.top or EVERY_PLACE
    buckets = [
        ShuffledBucket(
            window, bucket, ranking, top, settings.randomized, sessions.items.codes, log.has("reward")
        )
        for bucket in Workers(runner, settings).row_buckets(window)
    ]
    cells = _count(buckets, settings, runner)
    _require_something_to_reorder(cells, ranking, settings)
    model = ClickModel.of([cells], top)
    interactions = _fit_interactions(buckets, model, int(cells["rows"].sum()), settings, runner)
    found = _estimate(buckets, model, interactions, settings, runner)
    predicted, about_simulator = _simulated(log, sessions, ranking, settings, runner)
    evaluation = Evaluation(**found._asdict(), simulator=predicted, unit="page", top=settings.top)
    warnings = [
        *_about_the_direction(buckets, ranking, log),
        *warnings_about(found),
        *about_the_range(evaluation),
        *about_events(counts, settings),
        *about_joins(log, sessions, settings),
        *about_rewards(log, counts, IDENTITY, settings, runner),
        *_warnings_about_pages(counts.impressions, cells, found, interactions),
        *about_simulator,
        *unscored,
    ]
    return Evaluated(counts, evaluation, warnings)
