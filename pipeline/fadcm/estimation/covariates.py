"""Design-matrix blocks for regressions on a sample's impressions, as logged or reordered."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from fadcm.estimation.fitting import blocks
from fadcm.estimation.fitting.blocks import Block, Blocks
from fadcm.estimation.logged_order import LoggedOrder
from fadcm.estimation.score_scale import ScoreScale, scale_of
from fadcm.estimation.taste import Taste
from fadcm.model.history import match_table
from fadcm.model.terms.cells import choose_knots
from fadcm.sessions.sample import CAP, Sample, within_budget

MOST_ITEMS = 50_000  # with an effect of their own; less shown items share one per category
_SCORE_BEND = 0.04
_SLOT_STEP = 0.15  # prior sd; it also splits an effect between score and slot if the log cannot
_SLOT_STEP_OF_A_SURFACE = 0.05


class Covariates:
    def __init__(self, sample: Sample, with_scores: bool = True, order: LoggedOrder | None = None) -> None:
        self.sample = sample
        self.order = order
        self.has_scores = with_scores and sample.has_scores
        self.surfaces = int(sample.surface.max()) + 1

    def _knots(self, count: np.ndarray) -> np.ndarray:
        return choose_knots(count[self.sample.click], CAP)

    @cached_property
    def slot_knots(self) -> np.ndarray:
        return self._knots(self.sample.slot)

    @cached_property
    def count_knots(self) -> np.ndarray:
        return self._knots(self.sample.category_count)

    @cached_property
    def score_scale(self) -> ScoreScale:
        has_score = np.isfinite(self.sample.score)
        return scale_of(self.sample.score[has_score], self.sample.click[has_score])

    @cached_property
    def taste(self) -> Taste:
        return Taste(self.sample, self.score_scale.of(self.sample.score))

    @cached_property
    def effect_of_item(self) -> np.ndarray:
        """The index of each sample item's random effect. The most shown come first."""
        shown = np.bincount(self.sample.item)
        number = np.argsort(np.argsort(-shown, kind="stable")).astype(np.int32)
        is_pooled = number >= MOST_ITEMS
        number[is_pooled] = MOST_ITEMS + np.unique(self.category_of_item[is_pooled], return_inverse=True)[1]
        return number

    @cached_property
    def category_of_item(self) -> np.ndarray:
        category = np.zeros(int(self.sample.item.max()) + 1, np.int32)
        category[self.sample.item] = self.sample.category
        return category

    def of_page(self, rows: np.ndarray) -> Blocks:
        """The covariates of these sample rows that reordering a page does not change. The intercept comes first."""
        sample = self.sample
        found = {"level": blocks.numbers(np.ones(len(rows), np.float32))}
        for name, count in (("start", sample.place - sample.slot), ("size", sample.size - 1)):
            if len(knots := self._knots(count)) > 1:
                found[name] = blocks.spline(count[rows], knots)
        if self.surfaces > 1:
            found["surface"] = blocks.by_class(sample.surface[rows], self.surfaces)
        return found

    def of_slot(self, slot: np.ndarray, surface: np.ndarray) -> Blocks:
        if len(self.slot_knots) < 2:
            return {}
        found = {"slot": blocks.spline(slot, self.slot_knots, _SLOT_STEP)}
        if self.surfaces > 1:
            own = blocks.spline(slot, self.slot_knots, _SLOT_STEP_OF_A_SURFACE)
            found["slot on a surface"] = blocks.within_classes(own, surface, self.surfaces)
        return found

    def of_score(self, score: np.ndarray) -> Block:
        knots, at = self.score_scale
        return blocks.between_knots(score, knots, blocks.smooth(at, _SCORE_BEND))

    @cached_property
    def _value_range(self) -> np.ndarray:
        value = self.sample.value
        return np.quantile(value[value > 0], [0.01, 0.5, 0.99]) if (value > 0).any() else np.ones(3)

    def of_value(self, value: np.ndarray) -> Block:
        low, median, high = self._value_range
        return blocks.numbers(np.log(value.clip(low, high) / median))

    def of_taste(self, rows: np.ndarray) -> Block:
        return blocks.numbers(*self.taste.of_rows[:, rows])

    def of_count(self, category_count: np.ndarray) -> Block:
        return blocks.spline(category_count, self.count_knots)

    @staticmethod
    def of_matches(matches: np.ndarray) -> Block:
        return blocks.numbers(*match_table()[matches].T)

    def of_category_rates(
        self, category: np.ndarray, category_count: np.ndarray, own: tuple[int, ...], spread: float
    ) -> Block:
        """The `own` categories' fatigue rates minus the common rate, which is their impression-weighted mean."""
        codes = np.array(own)
        number = np.searchsorted(codes, category).clip(max=len(codes) - 1)
        block = blocks.by_class(number, len(codes), -category_count * (codes[number] == category), spread)
        share = np.bincount(self.sample.category)[codes] / len(self.sample.category)
        return block._replace(precision=block.precision + blocks.PINNED * np.outer(share, share))

    def of_user(self, rows: np.ndarray) -> Blocks:
        """Further controls for the fatigue fit: the user's usual session length, and prior exposures to the item."""
        sample = self.sample
        found = {"stay": blocks.by_class(sample.stay[rows], int(sample.stay.max()) + 1)}
        if len(knots := self._knots(sample.prior_exposures.clip(max=12))) > 1:
            found["prior exposures"] = blocks.spline(sample.prior_exposures[rows], knots)
        return found

    def some_users(self, keep: np.ndarray, most_rows: int) -> np.ndarray:
        """The indices of the rows in `keep`, subsampled by user to about `most_rows`."""
        return np.flatnonzero(keep & within_budget(self.sample.user, most_rows, int(keep.sum())))
