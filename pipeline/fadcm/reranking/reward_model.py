"""The reward model: expected clicks of the chosen sessions for any order of their candidates.

It is richer than the re-ranker's own model, and fitted on all users. It controls for all taste features, and has
every fatigue term, whether or not the re-ranker applies it. Item effects are posterior means, so the winner's curse
does not inflate the lift.
"""

from __future__ import annotations

from copy import copy
from dataclasses import replace

import numpy as np

from fadcm.estimation.fitting import blocks
from fadcm.estimation.fitting.blocks import Blocks
from fadcm.estimation.taste import Asked
from fadcm.model.history import RECENT
from fadcm.model.step import mean_continuation
from fadcm.reranking.candidates import Candidates, Chosen
from fadcm.reranking.expected_clicks import ExpectedClicks, Outcome, history_of
from fadcm.reranking.inputs import RerankerInputs
from fadcm.reranking.item_effects import ItemEffects, fit_item_effects
from fadcm.sessions.visits import bounds, ranks, totals
from fadcm.stats.clustered import ratio_variance
from fadcm.stats.estimate import Estimate
from fadcm.stats.intervals import symmetric

_SPREAD_OF_RATES = 0.1
_MAX_COUNT = 1000  # a larger same-category count has the same fatigue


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


class RewardModel:
    """Evaluates a replay in clicks, or `in_value`. `served` is the candidate at each place (see `Candidates`)."""

    def __init__(
        self, inputs: RerankerInputs, effects: ItemEffects, chosen: Chosen, candidates: Candidates
    ) -> None:
        sample = inputs.sample
        covariates = inputs.covariates
        rows = chosen.rows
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
                Asked(chosen.pages[candidates.page], candidates.category, score, was_shown)
            )
        every_candidate = np.arange(len(candidates.page))
        relevance = effects.fit.effect(self._of_candidates(every_candidate))
        by_count, curve, by_matches = self._fatigue_tables()
        self.expected = ExpectedClicks(
            candidates=candidates,
            relevance=relevance * effects.of(self._effect, candidates.category),
            click_value=np.ones(len(candidates.page)),
            position_bias=effects.fit.effect(self._of_places),
            by_count=by_count,
            curve=curve,
            by_matches=by_matches,
            continuation=np.array(inputs.continuation or ()),
            exit_rate=inputs.exit_fatigue.value or 0.0,
        )
        if candidates.is_pinned.any():
            self._match_pinned_clicks()

    def _fatigue_tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The common curve and the categories' own; each candidate's curve; and the recency factors."""
        own = self._inputs.own_categories
        counts = np.arange(min(len(self.slot), _MAX_COUNT))
        matches = np.arange(2**RECENT)

        def discount(category: int, count: np.ndarray, match: np.ndarray) -> np.ndarray:
            return self._effects.fit.effect(
                _of_fatigue(self._inputs, np.full(len(count), category), count, match)
            )

        by_count = np.array([discount(category, counts, 0 * counts) for category in (-1, *own)])
        by_matches = discount(-1, 0 * matches, matches)
        category = self._candidates.category
        curve = np.where(np.isin(category, own), np.searchsorted(own, category) + 1, 0)
        return by_count, curve.astype(np.int32), by_matches / by_matches[0]

    def _match_pinned_clicks(self) -> None:
        """The model does not cover pinned items, so they all get the relevance that gives their click rate."""
        sample = self._inputs.sample
        logged = self._candidates.logged
        places = self._candidates.is_pinned
        levels = self._inputs.history.day_levels[sample.day[sample.is_pinned]]
        click_rate = sample.click[sample.is_pinned].sum() / levels.sum()
        self.expected.position_bias[places] = 1
        self.expected.relevance[logged[places]] = click_rate / self.expected.fatigue(logged)[places].mean()

    def in_value(self) -> RewardModel:
        """The same model, with each click weighted by its value."""
        weighted = copy(self)
        weighted.expected = replace(self.expected, click_value=self._candidates.value.astype(float))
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
        return _of_fatigue(
            self._inputs, self._candidates.category[served], *history_of(self._candidates, served)
        )

    def _next_page_effect(self, outcome: Outcome) -> np.ndarray:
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

    def lift(self, served: np.ndarray) -> float:
        return self.expected.lift(served)

    def lift_from_further_pages(self, served: np.ndarray) -> float:
        """The extra lift if more clicks led users to load more pages, as the log suggests."""
        if self._inputs.continuation:  # the effect of clicks on leaving is already counted
            return 0.0
        expected = self.expected
        ours, logged = expected.clicks(served, None)
        loading = self._next_page_effect(expected.outcome(served)) / self._next_page_effect(
            expected.as_logged
        )
        return float(ours @ (expected.reach(loading) - 1) / logged.sum())

    def estimate(self, served: np.ndarray, top: int | None = None) -> Estimate:
        """`lift` with a 95% CI, for the model's uncertainty (by the delta method) and the sampling of users."""
        effects = self._effects
        ours, logged = self.expected.clicks(served, top)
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
            variance += (
                self.expected.lift(served, top, self._inputs.exit_fatigue.standard_error) + 1 - ratio
            ) ** 2
        return symmetric(
            ratio - 1, float(variance + ratio_variance(ours, logged, self.user)), len(np.unique(self.user))
        )
