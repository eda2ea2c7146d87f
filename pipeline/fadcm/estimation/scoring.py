"""Prepares a log's scores for the fits: sets pinned rows aside, and puts the rest on one scale, free of fatigue."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from fadcm.decision.thresholds import MAX_TREATED_SHARE
from fadcm.estimation.logged_order import LoggedOrder, fit_logged_order
from fadcm.estimation.pins import slots_that_look_pinned
from fadcm.estimation.score_checks import clicks_rise_with_scores, with_sound_scores
from fadcm.estimation.score_fatigue import score_fatigue
from fadcm.estimation.score_maps import on_one_scale, score_maps
from fadcm.serving.scores import ScoreFatigue, ScoreMap
from fadcm.sessions.candidates import CandidateTables
from fadcm.sessions.sample import Sample, as_scores, within_budget
from fadcm.sessions.shown_categories import ShownCategories
from fadcm.sessions.visits import bounds, ranks, spread

_MAX_SCORES = 300_000  # in which to look for the ranker's own fatigue


@dataclass(frozen=True)
class Scoring:
    """How the ranker scores and orders its pages."""

    order: LoggedOrder | None = None  # None without scores
    likely_pins: tuple[int, ...] = ()  # slots, from 0, that look pinned though the log does not say so
    maps: Mapping[int, ScoreMap] = field(default_factory=dict)  # by surface
    fatigue: ScoreFatigue = field(default_factory=ScoreFatigue)
    is_monotone: bool = True  # clicks do not fall anywhere as the score rises
    warnings: tuple[str, ...] = ()

    @property
    def explains_order(self) -> bool:
        return self.order is None or self.order.is_explained

    def of_candidates(self, sample: Sample, candidates: pl.DataFrame) -> pl.DataFrame:
        """Put candidates' scores on the scale of the sample's. Their `page` is that of the sample."""
        first = bounds(sample.begins_page)[candidates["page"].to_numpy()]
        score = on_one_scale(as_scores(candidates["score"].to_numpy()), sample.surface[first], self.maps)
        if self.fatigue.rate:
            sessions = bounds(sample.begins_session)
            start = spread(sessions[:-1], sessions)[first]
            count = ShownCategories(sample.category).count(candidates["category"].to_numpy(), start, first)
            score = as_scores(self.fatigue.removed(score, count))
        return candidates.with_columns(score=score)


def _pinned_at(sample: Sample, is_pinned: np.ndarray) -> Sample:
    """A pinned item's score did not place it, and may mean anything."""
    return sample._replace(is_pinned=is_pinned, score=np.where(is_pinned, np.float32(-np.inf), sample.score))


def _untreated(sample: Sample) -> Sample:
    """Without the scores of pages that the re-ranker ordered in an A/B test. The order to respect is the others'."""
    return sample._replace(score=np.where(sample.is_treated, np.float32(-np.inf), sample.score))


def _scores_in_long_sessions(
    sample: Sample, scoring: Scoring, tables: CandidateTables | None
) -> pl.DataFrame:
    """The scores of some sessions with three pages or more: those of their impressions and of any candidates."""
    pages = bounds(sample.begins_page)
    sessions = bounds(sample.begins_session[pages[:-1]])
    is_long = spread(np.diff(sessions) > 2, sessions) & (ranks(sessions) < 20)
    has_candidates = tables is not None and tables.counts[is_long].any()
    counts = (tables.counts if tables and has_candidates else np.diff(pages)) * is_long
    is_chosen = (counts > 0) & within_budget(sample.user[pages[:-1]], _MAX_SCORES, counts.sum())
    rows = np.flatnonzero(spread(is_chosen, pages))
    page = spread(np.arange(len(is_chosen)), pages)[rows]
    item = tables.item_keys[sample.item[rows]] if tables else sample.item[rows]
    scored = pl.DataFrame(
        {"page": page, "item": item, "category": sample.category[rows], "score": sample.score[rows]}
    )
    if tables and has_candidates:
        offered = scoring.of_candidates(sample, tables.of_pages(np.flatnonzero(is_chosen)))
        offered = offered.join(scored.filter(pl.col("score").is_finite()), on="page", how="semi")
        scored = pl.concat([scored, offered.select(scored.columns)], how="vertical_relaxed")
    return scored.filter(pl.col("score").is_finite()).unique(
        ["page", "item"], keep="first", maintain_order=True
    )


def prepare_scores(
    sample: Sample, column: str | None, tables: CandidateTables | None, is_rounded: bool = False
) -> tuple[Sample, Scoring]:
    """The sample with the scores that the fits use. `column` is the name of the log's score, if it has one."""
    if (
        sample.is_treated.any()
        and sample.is_treated[sample.day == sample.day.min()].mean() > MAX_TREATED_SHARE
    ):
        sample = sample._replace(is_treated=np.zeros_like(sample.is_treated))
    if column is None:
        return sample, Scoring()
    sample = _pinned_at(sample, sample.is_pinned)
    likely_pins = slots_that_look_pinned(_untreated(sample))
    sample = _pinned_at(sample, sample.is_pinned | (np.isin(sample.slot, likely_pins) & (sample.size == 1)))
    maps = score_maps(sample)
    sample = sample._replace(score=on_one_scale(sample.score, sample.surface, maps))
    sample, warnings = with_sound_scores(sample, column, is_rounded)
    scoring = Scoring(likely_pins=likely_pins, warnings=tuple(warnings))
    if not sample.has_scores:
        return sample, scoring
    scoring = replace(scoring, maps=maps)
    fatigue = score_fatigue(sample, _scores_in_long_sessions(sample, scoring, tables))
    if fatigue.rate:
        sample = sample._replace(score=as_scores(fatigue.removed(sample.score, sample.before_page)))
    order = fit_logged_order(_untreated(sample))
    return sample, replace(scoring, order=order, fatigue=fatigue, is_monotone=clicks_rise_with_scores(sample))
