"""The reward model: expected clicks of the chosen sessions for any order of their candidates.

It is richer than the re-ranker's own model, and fitted on all users. It controls for all taste features, and has
every fatigue term, whether or not the re-ranker applies it. Item effects are posterior means, so the winner's curse
does not inflate the lift.
"""

from __future__ import annotations

from copy import copy
from typing import NamedTuple

import numpy as np

from fadcm.estimation.fitting import blocks
from fadcm.estimation.fitting.blocks import Blocks
from fadcm.estimation.taste import Asked
from fadcm.model.behaviour import Behaviour
from fadcm.model.history import counts_and_matches
from fadcm.model.served_pages import ServedPages, read_pages
from fadcm.model.step import mean_continuation
from fadcm.model.terms.pages import Pages, PageSize
from fadcm.reranking.candidates import Candidates
from fadcm.reranking.inputs import RerankerInputs
from fadcm.reranking.item_effects import ItemEffects, fit_item_effects
from fadcm.sessions.visits import bounds, ranks, spread, totals
from fadcm.stats.clustered import ratio_variance
from fadcm.stats.estimate import Estimate
from fadcm.stats.intervals import symmetric

_SPREAD_OF_RATES = 0.1


def _of_fatigue(
    inputs: RerankerInputs, category: np.ndarray, category_count: np.ndarray, matches: np.ndarray
) -> Blocks:
    covariates = inputs.covariates
    found = {"count": covariates.of_count(category_count)}
    if inputs.discounts.recent or inputs.sample.knows_order:
        found["recent"] = covariates.of_matches(matches)
    if inputs.own_categories:
        found["categories"] = covariates.of_category_rates(
            category, category_count, inputs.own_categories, _SPREAD_OF_RATES
        )
    return found


def fit_reward_model(inputs: RerankerInputs) -> ItemEffects:
    sample = inputs.sample
    covariates = inputs.covariates
    rows = inputs.rows(np.ones(len(sample.item), np.bool_), covariates.has_scores)
    columns = covariates.of_page(rows) | covariates.of_slot(sample.slot[rows], sample.surface[rows])
    columns |= _of_fatigue(inputs, sample.category[rows], sample.category_count[rows], sample.matches[rows])
    if covariates.has_scores:
        columns |= {"score": covariates.of_score(sample.score[rows]), "taste": covariates.of_taste(rows)}
    if inputs.has_values:
        columns["value"] = covariates.of_value(sample.value[rows])
    columns |= inputs.of_items(sample.item[rows], covariates.has_scores)
    return fit_item_effects(columns, inputs.clicks(rows), inputs.category_of_effect)


class _Outcome(NamedTuple):
    clicks: np.ndarray  # (places,) click probabilities, for a user who reaches the page
    continuation: np.ndarray  # (pages,) see `Reading`


class RewardModel:
    """Evaluates a replay in clicks, or `in_value`. `served` is the candidate at each place (see `Candidates`)."""

    def __init__(self, inputs: RerankerInputs, effects: ItemEffects, candidates: Candidates) -> None:
        sample = inputs.sample
        covariates = inputs.covariates
        rows = candidates.chosen.rows
        self._inputs = inputs
        self._effects = effects
        self._candidates = candidates
        self.slot = ranks(candidates.page_places)
        self.user = sample.user[rows]
        self._of_places = covariates.of_page(rows)
        self._of_places |= covariates.of_slot(self.slot * (sample.size[rows] == 1), sample.surface[rows])
        self._effect = np.where(candidates.item >= 0, covariates.effect_of_item[candidates.item], -1)
        self._taste = None
        if covariates.has_scores:
            was_shown = np.isin(np.arange(len(candidates.page)), candidates.logged)
            score = covariates.score_scale.of(candidates.score)
            self._taste = covariates.taste.of(
                Asked(candidates.chosen.pages[candidates.page], candidates.category, score, was_shown)
            )
        every_candidate = np.arange(len(candidates.page))
        self._relevance = effects.fit.effect(self._of_candidates(every_candidate)) * effects.of(
            self._effect, candidates.category
        )
        self._position_bias = effects.fit.effect(self._of_places)
        if candidates.is_pinned.any():
            self._match_pinned_clicks()
        self._as_logged = self._outcome(candidates.logged, inputs.exit_fatigue.value)
        self._click_value = np.ones(len(candidates.page))

    def _match_pinned_clicks(self) -> None:
        """The model does not cover pinned items, so they all get the relevance that gives their click rate."""
        sample = self._inputs.sample
        logged = self._candidates.logged
        places = self._candidates.is_pinned
        levels = self._inputs.history.day_levels[sample.day[sample.is_pinned]]
        click_rate = sample.click[sample.is_pinned].sum() / levels.sum()
        fatigue = self._effects.fit.effect(self._of_order(logged))[places]
        self._position_bias[places] = 1
        self._relevance[logged[places]] = click_rate / fatigue.mean()

    def in_value(self) -> RewardModel:
        """The same model, with each click weighted by its value."""
        weighted = copy(self)
        weighted._click_value = self._candidates.value.astype(float)
        return weighted

    @property
    def value_elasticity(self) -> Estimate:
        """The slope of log clicks on log value, at a given score."""
        return self._effects.fit.estimate("value", np.ones(1))

    def _of_candidates(self, served: np.ndarray) -> Blocks:
        of_items = self._inputs.of_items(self._candidates.item[served], self._taste is not None)
        if self._inputs.has_values:
            of_items["value"] = self._inputs.covariates.of_value(self._candidates.value[served])
        if self._taste is None:
            return of_items
        return of_items | {
            "score": self._inputs.covariates.of_score(self._candidates.score[served]),
            "taste": blocks.numbers(*self._taste[:, served]),
        }

    def _of_order(self, served: np.ndarray) -> Blocks:
        candidates = self._candidates
        category = candidates.category[served]
        return _of_fatigue(
            self._inputs,
            category,
            *counts_and_matches(candidates.page_places[candidates.session_pages], category),
        )

    def _outcome(self, served: np.ndarray, exit_rate: float | None) -> _Outcome:
        candidates = self._candidates
        if_examined = (
            self._relevance[served] * self._position_bias * self._effects.fit.effect(self._of_order(served))
        )
        g, q = self._inputs.continuation or (None, None)
        pages = Pages(
            sizes=(PageSize(size=1, share=1),),
            turn_after_click=(1,),
            turn_after_none=(1,),
            g_examined=g,
            q_examined=q,
        )
        leaving = Behaviour(g=1, q=1, discount=(1,), pages=pages, exit_fatigue_rate=exit_rate or 0.0)
        read = read_pages(
            leaving,
            ServedPages(
                candidates.session_pages, candidates.page_places, if_examined, candidates.category[served]
            ),
        )
        return _Outcome(read.clicks[0], read.continuation[0].clip(1e-12))

    def _next_page_effect(self, outcome: _Outcome) -> np.ndarray:
        """Each page's probability of loading the next, if a click's association with that in the log is causal."""
        sample = self._inputs.sample
        pages = bounds(sample.begins_page)
        is_known = ~sample.is_censored[pages[:-1]]
        has_click = (totals(sample.click, pages) > 0)[is_known]
        has_continued = ~np.roll(sample.begins_session[pages[:-1]], -1)[is_known]
        after_none, after_click = (np.bincount(has_click, has_continued, 2) + 0.5) / (
            np.bincount(has_click, minlength=2) + 1
        )
        no_click = np.multiply.reduceat(1 - outcome.clicks, self._candidates.page_places[:-1])
        return mean_continuation(1 - no_click, after_click, after_none)

    def _reach(self, of_pages: np.ndarray) -> np.ndarray:
        """For each place, the product of these ratios over the session's earlier pages."""
        sessions = self._candidates.session_pages
        before = np.cumsum(np.log(of_pages)) - np.log(of_pages)
        return spread(np.exp(before - spread(before[sessions[:-1]], sessions)), self._candidates.page_places)

    def _clicks(
        self, served: np.ndarray, top: int | None, exit_change: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Expected clicks at each counted place, as served and as logged, allowing for who reaches later pages."""
        exit_rate = (self._inputs.exit_fatigue.value or 0) + exit_change
        ours = self._outcome(served, exit_rate)
        logged = self._outcome(self._candidates.logged, exit_rate) if exit_change else self._as_logged
        counts = self._candidates.is_counted & (self.slot < (top or np.inf))
        reach = self._reach(ours.continuation / logged.continuation)
        return (
            ours.clicks * reach * counts * self._click_value[served],
            logged.clicks * counts * self._click_value[self._candidates.logged],
        )

    def lift(self, served: np.ndarray, top: int | None = None, exit_change: float = 0.0) -> float:
        """Clicks over those of the logged pages, minus 1; in the first `top` positions, or in all."""
        ours, logged = self._clicks(served, top, exit_change)
        return float(ours.sum() / logged.sum() - 1)

    def lift_from_further_pages(self, served: np.ndarray) -> float:
        """The extra lift if more clicks led users to load more pages, as the log suggests."""
        ours, logged = self._clicks(served, None)
        outcome = self._outcome(served, self._inputs.exit_fatigue.value)
        if self._inputs.continuation:  # the effect of clicks on leaving is already counted
            return 0.0
        reach = self._reach(self._next_page_effect(outcome) / self._next_page_effect(self._as_logged))
        return float(ours @ (reach - 1) / logged.sum())

    def estimate(self, served: np.ndarray, top: int | None = None) -> Estimate:
        """`lift` with a 95% CI, for the model's uncertainty (by the delta method) and the sampling of users."""
        effects = self._effects
        ours, logged = self._clicks(served, top)
        ratio = float(ours.sum() / logged.sum())
        by_blocks: dict[str, np.ndarray] = {}
        by_items = np.zeros(len(effects.fit.items))
        by_categories = np.zeros(len(effects.of_categories))
        for order, weight in (
            (served, ours / logged.sum()),
            (self._candidates.logged, -ratio * logged / logged.sum()),
        ):
            for name, block in self._of_order(order).items():
                by_blocks[name] = by_blocks.get(name, 0) + block.totals(weight)
            weight = weight * ~self._candidates.is_pinned
            for name, block in (self._of_places | self._of_candidates(order)).items():
                by_blocks[name] = by_blocks.get(name, 0) + block.totals(weight)
            effect = self._effect[order]
            by_items += np.bincount(effect + 1, weight, len(by_items) + 1)[1:]
            from_prior = np.where(effect >= 0, effects.strength / effects.fit.item_information[effect], 1)
            category = self._candidates.category[order]
            by_categories += np.bincount(category, weight * from_prior, len(by_categories))[
                : len(by_categories)
            ]
        variance = effects.fit.variance(by_blocks, by_items) + by_categories**2 @ effects.category_variance
        variance += (by_items @ effects.by_spread) ** 2
        if self._inputs.exit_fatigue.value:
            variance += (self.lift(served, top, self._inputs.exit_fatigue.standard_error) + 1 - ratio) ** 2
        return symmetric(
            ratio - 1, float(variance + ratio_variance(ours, logged, self.user)), len(np.unique(self.user))
        )
