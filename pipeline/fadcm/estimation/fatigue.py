"""Fatigue learned from the log: the rate λ of f(h) = exp(-λh), a free non-increasing f, and the doubts about both."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from fadcm.estimation.discounts import Discounts
from fadcm.estimation.fatigue_regression import ExtraFatigue, ExtraTerms
from fadcm.estimation.fitting.decay import Curve, curve_table, exponential, fit_curve, fit_rate, model_of
from fadcm.estimation.fitting.poisson import Cases, PoissonModel
from fadcm.estimation.fitting.trial import Trial
from fadcm.estimation.unknown_order import COUNT_RANGE
from fadcm.model.terms.extra_fatigue import RECENT_FATIGUE
from fadcm.sessions.sample import CAP, Sample
from fadcm.stats.estimate import CLEAR, Estimate

NEGLIGIBLE = 0.01  # a smaller rate is no finding, however sure
MARGIN = 0.02  # an interval that reaches no further to either side is tight
CONTROLS = {
    "item": "Item only",
    "place": "Item and place in the session",
    "stay": "Item, place, earlier showings and the user's usual stay",
    "variety": "All these, and the session's variety so far",
    "page": "Item, slot and the page's mix of categories",
    "pair": "The same user and item, and place",
}
SCORE_CONTROLS = {
    "score": "All these, and the score",
    "taste": "All these, and the user's scores, rows and clicks so far in the category",
    "shuffled": "Shuffled pages alone: item, slot and the page's mix of categories",
}


@dataclass(frozen=True)
class Fatigue:
    sample: Sample
    usable: np.ndarray  # its rows that were fitted
    exposure: np.ndarray | None  # of each row: that it was looked at, its score, the last few items
    rate: Estimate
    curve: Curve | None = None
    by_control: dict[str, Estimate] = field(default_factory=dict)
    control: str = "stay"  # the one behind `rate` and `curve`
    terms: ExtraTerms = field(default_factory=ExtraTerms)
    extra: ExtraFatigue = field(default_factory=ExtraFatigue)
    is_randomized: bool = False
    obstacle: str | None = None  # why there is no rate
    doubts: tuple[str, ...] = ()  # why the rate may be the ranker's doing
    trusted: float = 1.0  # the part of the rate that every fit supports
    follows_clicks: bool = False  # the ranker does; not tested on shuffled lists
    converged: bool = True  # the fits under all controls

    @property
    def impressions(self) -> int:
        return int(self.usable.sum())

    @property
    def has_shuffled_rows(self) -> bool:
        """With scores they only check the estimate, so it need not be `is_randomized`."""
        return self.is_randomized or "shuffled" in self.by_control

    @property
    def is_shown(self) -> bool:
        """Whether clicks clearly fall with depth."""
        return self.rate.sign(CLEAR) > 0 and (self.rate.value or 0) >= NEGLIGIBLE

    @property
    def discount(self) -> np.ndarray:
        """The fitted world's f, for every depth. It is flat unless fatigue is shown: noise alone would bend it."""
        if not self.is_shown:
            return np.ones(COUNT_RANGE)
        shape = self.curve.values() if self.curve else exponential(self.rate.value)
        return np.minimum.accumulate(shape**self.trusted)

    def _with_extra(self, by_count: np.ndarray, extra: ExtraFatigue) -> Discounts:
        if self.doubts:
            return Discounts(by_count)
        return Discounts(by_count, extra.recent, extra.powers(self.rate.value or 1) if self.is_shown else {})

    @property
    def discounts(self) -> Discounts:
        """The fitted world's."""
        return self._with_extra(self.discount, self.extra)

    @property
    def extra_trials(self) -> list[Trial]:
        found = self.discounts
        return [
            trial._replace(taken=bool(found.recent if trial.term == RECENT_FATIGUE else found.powers))
            for trial in self.terms.trials
        ]

    def draw(self, rng: np.random.Generator) -> Discounts:
        return self._with_extra(self._draw_by_count(rng), self.extra.draw(rng))

    def _draw_by_count(self, rng: np.random.Generator) -> np.ndarray:
        """An f from the sampling distribution; where there are doubts, that of either fit."""
        if self.is_shown and self.curve and not self.doubts:
            return np.minimum.accumulate(self.curve.draw(rng))
        pair = self.by_control.get("pair", Estimate())
        rate = pair if self.doubts and pair.value is not None and rng.random() < 0.5 else self.rate
        return exponential(
            0.0 if rate.value is None else max(0.0, rng.normal(rate.value, rate.standard_error))
        )

    def without(self, is_left_out: Callable[[Sample], np.ndarray]) -> Fatigue:
        """The same fit on fewer rows."""
        if not self.is_shown:
            return self
        model = model_under(self.control, self.sample, self.exposure, self.usable & ~is_left_out(self.sample))
        rate, _ = fit_rate(model, self.rate.value)
        return replace(self, rate=rate, curve=fit_curve(model, rate.value) if model and rate.value else None)

    def curve_table(self) -> pl.DataFrame:
        return curve_table(self.curve, self.rate, "depth", most=1.0)

    def recent_table(self) -> pl.DataFrame:
        """The factor on a click from an item of the same category so many places back."""
        schema = {"places_back": pl.Int64} | dict.fromkeys(["discount", "low", "high"], pl.Float64)
        if not (self.discounts.recent and self.extra.log_recent):
            return pl.DataFrame(schema=schema)
        ends = np.exp(self.extra.log_recent.with_intervals).clip(max=1)
        return pl.DataFrame([np.arange(ends.shape[1]) + 1, *ends], schema)

    def category_table(self, names: Sequence[str]) -> pl.DataFrame:
        """The rate of each category that has its own, the highest first."""
        schema = {"category": pl.String} | dict.fromkeys(["rate", "low", "high"], pl.Float64)
        if not (self.discounts.powers and self.extra.excess_rate):
            return pl.DataFrame(schema=schema)
        rates = ((self.rate.value or 0) + self.extra.excess_rate.with_intervals).clip(0)
        table = pl.DataFrame([[names[code] for code in self.extra.categories], *rates], schema)
        return table.sort("rate", descending=True, maintain_order=True)

    def control_table(self) -> pl.DataFrame:
        labels = CONTROLS | SCORE_CONTROLS
        rows = [(labels[name], *rate, name == self.control) for name, rate in self.by_control.items()]
        numbers = dict.fromkeys(["rate", "low", "high"], pl.Float64)
        return pl.DataFrame(rows, {"controls": pl.String, **numbers, "used": pl.Boolean}, orient="row")


def usable_rows(sample: Sample, only_randomized: bool) -> np.ndarray:
    usable = (sample.place.astype(np.int32) + sample.size < CAP) & (sample.category > 0)
    return usable & sample.is_randomized if only_randomized else usable


def model_under(
    control: str, sample: Sample, exposure: np.ndarray | None, keep: np.ndarray
) -> PoissonModel | None:
    """What the controls on scores add to "stay" comes in with the exposure."""
    place = [sample.place, sample.size, sample.slot, sample.surface]
    prior_exposures = sample.prior_exposures.clip(max=12)
    controls = {
        "item": [np.zeros_like(sample.place)],
        "place": place,
        "stay": [*place, sample.stay, prior_exposures],
        "variety": [*place, sample.stay, prior_exposures, sample.repeats],
        "page": [sample.slot, sample.size, sample.before_page, sample.on_page, sample.surface],
        "pair": [*place, prior_exposures],
    }[control if control in CONTROLS else "stay"]
    # A second showing in one session may owe itself to a click on the first, so pairs have one a session.
    group, keep = (sample.pair, keep & sample.is_fresh) if control == "pair" else (sample.item, keep)
    cases = Cases(group, sample.before, sample.alike, sample.click, sample.fold, exposure)
    return model_of(cases, controls, keep)


def sessions_to_settle(sample: Sample) -> int | None:
    """About how many shuffled sessions like these would give λ to within `MARGIN`.

    If two items of a session share their category with chance s, the depth at place l of a shuffled list
    has the variance l s (1 - s). Each click brings that much information, and more where skips are rare.
    """
    place = np.where(sample.category > 0, sample.place + (sample.size - 1) / 2, 0)
    alike = sample.category_count.sum() / max(place.sum(), 1)
    information = place[sample.click].sum() * alike * (1 - alike) / max(1 - sample.click.mean(), 0.01)
    if information <= 0:
        return None
    sessions = (1.96 / MARGIN) ** 2 / information * np.count_nonzero(sample.begins_session)
    step = 10 ** max(0, int(math.log10(sessions)) - 1)
    return int(math.ceil(sessions / step) * step)
