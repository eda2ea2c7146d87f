"""Learn the contents of reranker.json from a sample.

The regressions for relevance, score calibration and position bias leave out the held-out users' rows. But fatigue,
the continuation probability, `later_clicks` and the day effects are estimated on all users, and the regressions
take fatigue, examination, the day effects and the item covariates from there.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from fadcm._arrays import ratio
from fadcm.decision.thresholds import MIN_EVENTS, VERY_STRICT
from fadcm.estimation.covariates import MOST_ITEMS
from fadcm.estimation.fitting import blocks
from fadcm.estimation.fitting.row_regression import RowFit
from fadcm.estimation.score_scale import BELOW_THE_LOG
from fadcm.estimation.scoring import Scoring
from fadcm.model.step import mean_continuation
from fadcm.model.terms.term import all_rounded, rounded
from fadcm.reranking.inputs import RerankerInputs
from fadcm.reranking.item_effects import ItemEffects, fit_item_effects
from fadcm.sessions.sample import HELD_OUT_FOLDS
from fadcm.sessions.visits import bounds, spread, totals

_MAX_COUNTS = 100
ItemIds = Callable[[np.ndarray], list[str]]


class Learned(NamedTuple):
    document: dict[str, Any]
    converged: bool


class _Fit(NamedTuple):
    effects: ItemEffects
    # The effect of `RerankerInputs.of_items` on each item, then on an unseen one. None if it was not fitted.
    trend: np.ndarray | None
    levels: np.ndarray  # by surface: the mean effect of everything but the item, its score and its slot
    level: float  # the same over all surfaces


def _fit(inputs: RerankerInputs, with_scores: bool) -> _Fit:
    """Fit clicks. Scores are corrected by item only if items differ significantly and their effects persist."""
    sample = inputs.sample
    covariates = inputs.covariates
    rows = inputs.rows(sample.fold >= HELD_OUT_FOLDS, with_scores)
    surface = sample.surface[rows]
    discount = inputs.discounts.at(
        *(column[rows] for column in (sample.before, sample.alike, sample.matches, sample.category))
    )
    clicks = inputs.clicks(rows, discount)
    of_request = covariates.of_page(rows)
    columns = covariates.of_slot(sample.slot[rows], surface)
    effects = trend = None
    if with_scores:
        # All of a frequent clicker's scores are high, which says nothing about how to order them.
        of_request["user"] = blocks.numbers(covariates.taste.of_rows[0, rows])
        columns["score"] = covariates.of_score(sample.score[rows])
        effects = fit_item_effects(of_request | columns, clicks, inputs.category_of_effect)
    if effects is None or (effects.items_differ and inputs.items_last):
        columns |= inputs.of_items(sample.item[rows], with_scores)
        effects = fit_item_effects(
            of_request | columns, clicks, inputs.category_of_effect, effects and effects.fit
        )
        trend = effects.fit.effect(
            inputs.of_items(np.append(np.arange(len(inputs.history.has_ended)), -1), with_scores)
        )
    level = effects.fit.effect(of_request)
    if trend is not None:
        usual = trend[sample.item[rows]].mean()
        trend = trend / usual
        level = level * usual
    by_surface = ratio(*(np.bincount(surface, weight, covariates.surfaces) for weight in (level, None)))
    return _Fit(effects, trend, np.where(by_surface > 0, by_surface, level.mean()), float(level.mean()))


def _short(values: np.ndarray) -> list[float]:
    return [float(f"{value:.4g}") for value in values.tolist()]


def _table(
    inputs: RerankerInputs,
    ids: ItemIds,
    of_items: np.ndarray | None,
    of_categories: np.ndarray,
    default: float,
) -> dict[str, Any]:
    """A lookup table by item and by category. It lists the items that are still shown and have their own effect."""
    items = {}
    if of_items is not None:
        live = np.flatnonzero(~inputs.history.has_ended & (inputs.covariates.effect_of_item < MOST_ITEMS))
        items = dict(zip(ids(live), _short(of_items[live]), strict=True))
    shown = np.unique(inputs.category_of_effect)
    shown = shown[shown > 0] if len(of_categories) else shown[:0]
    categories = dict(
        zip((inputs.category_names[code] for code in shown), _short(of_categories[shown]), strict=True)
    )
    return {"default": _short(np.array([default]))[0], "categories": categories, "items": items}


def _relevance(inputs: RerankerInputs, found: _Fit, ids: ItemIds) -> dict[str, Any]:
    """The relevance table, for requests without scores. An unseen item is treated as one with no impressions."""
    effects = found.effects
    assert found.trend is not None
    trend = found.trend * found.level
    of_items = trend[:-1] * effects.fit.items[inputs.covariates.effect_of_item]
    return _table(
        inputs, ids, of_items.clip(max=1), (trend[-1] * effects.of_categories).clip(max=1), min(trend[-1], 1)
    )


def _rising(values: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Make the calibration monotone. Below the logged scores it falls at least at its mean slope among them."""
    first = len(BELOW_THE_LOG)
    shown = isotonic_regression(values[first:]).x
    slope = (shown[-1] - shown[0]) / (at[-1] - at[first])
    return np.append(
        shown[0] - (at[first] - at[:first]) * max(slope, (values[first] - values[0]) / (at[first] - at[0])),
        shown,
    )


def _calibration(inputs: RerankerInputs, found: _Fit, ids: ItemIds) -> dict[str, Any]:
    effects = found.effects
    scores, at = inputs.covariates.score_scale
    log_probabilities = _rising(effects.fit["score"], at) + np.log(found.level)
    of_items = None
    if found.trend is not None:
        of_items = found.trend[:-1] * effects.fit.items[inputs.covariates.effect_of_item]
    of_categories = (
        effects.of_categories if of_items is not None or effects.categories_differ else np.zeros(0)
    )
    return {
        "scores": scores.tolist(),
        "log_chances": log_probabilities.round(5).tolist(),
        "corrections": _table(inputs, ids, of_items, of_categories, 1.0),
    }


def _position_bias(inputs: RerankerInputs, fit: RowFit, surface: int | None) -> np.ndarray:
    """Position bias by slot. It is forced to be non-increasing unless it rises significantly somewhere."""
    slots = np.arange(inputs.covariates.slot_knots[-1] + 1)
    columns = inputs.covariates.of_slot(slots, np.full(len(slots), surface or 0))
    if not columns:
        return np.ones(1)
    if surface is None:
        columns = {"slot": columns["slot"]}
    logs = np.log(fit.effect(columns))
    peak = int(np.argmax(logs - np.minimum.accumulate(logs)))
    contrast = (slots == peak).astype(float) - (slots == np.argmin(logs[: peak + 1]))
    error = np.sqrt(fit.variance({name: block.totals(contrast) for name, block in columns.items()}))
    if contrast @ logs <= VERY_STRICT.z * error:
        logs = isotonic_regression(logs, increasing=False).x
    return np.exp(logs - logs[0])


def _later_clicks(inputs: RerankerInputs) -> tuple[np.ndarray, np.ndarray]:
    """For each page of the sample, the clicks on its session's later pages; and its surface."""
    sample = inputs.sample
    pages = bounds(sample.begins_page)
    sessions = bounds(sample.begins_session[pages[:-1]])
    through = np.cumsum(totals(sample.click, pages))
    return spread(through[sessions[1:] - 1], sessions) - through, sample.surface[pages[:-1]]


def _pages(inputs: RerankerInputs, found: _Fit) -> dict[str, Any]:
    later, surface = _later_clicks(inputs)

    def page(number: int | None) -> dict[str, Any]:
        level = 1.0 if number is None else found.levels[number] / found.level
        return {
            "attention": list(all_rounded(level * _position_bias(inputs, found.effects.fit, number))),
            "later_clicks": round(float((later if number is None else later[surface == number]).mean()), 4),
        }

    named = inputs.surface_names if len(inputs.surface_names) > 1 else ()
    return {
        "page": page(None),
        "surfaces": {name: page(at) for at, name in enumerate(named) if (surface == at).any()},
    }


def _fatigue(inputs: RerankerInputs) -> dict[str, Any]:
    keys = inputs.discounts.keys(_MAX_COUNTS, inputs.category_names)
    discount = all_rounded(np.array(keys["discount"]))
    return {
        "discount": list(discount[: discount.index(discount[-1]) + 1]),
        "powers": {each.category: each.power for each in keys["category_fatigue"]},
        "recent": list(keys["recent"]),
        "exit_rate": round(inputs.exit_fatigue.value or 0.0, 6),
    }


def score_adjustments(scoring: Scoring, surface_names: tuple[str, ...]) -> dict[str, Any]:
    """The keys that make a document one of format 2; none if it does not need them."""
    if not (scoring.maps or scoring.fatigue.rate):
        return {}
    maps = {
        surface_names[surface]: {"own": score_map.own.tolist(), "common": score_map.common.tolist()}
        for surface, score_map in scoring.maps.items()
    }
    return {"format": 2, "score_maps": maps, "score_fatigue": scoring.fatigue._asdict()}


def learn(inputs: RerankerInputs, ids: ItemIds) -> Learned | None:
    """Learn a re-ranker for scores on the sample's scale; None with too few clicks or skips.

    `ids` maps the sample's item numbers to their ids.
    """
    sample = inputs.sample
    click = sample.click[sample.fold >= HELD_OUT_FOLDS]
    if min(click.sum(), (~click).sum()) < MIN_EVENTS:
        return None
    plain = _fit(inputs, with_scores=False)
    scored = _fit(inputs, with_scores=True) if inputs.covariates.has_scores else None
    continuation = (
        mean_continuation(float(click.mean()), *inputs.continuation) if inputs.continuation else 1.0
    )
    document = {
        "format": 1,
        "fatigue": _fatigue(inputs),
        "going_on": rounded(continuation),
        **_pages(inputs, scored or plain),
        "calibration": scored and _calibration(inputs, scored, ids),
        "relevance": _relevance(inputs, plain, ids),
    }
    return Learned(document, (scored or plain).effects.fit.converged)
