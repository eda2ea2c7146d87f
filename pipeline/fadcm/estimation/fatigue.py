"""The fatigue estimate: the rate λ of f(h) = exp(-λh), a free non-increasing f, and the simulator's discounts."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import polars as pl

from fadcm.decision import thresholds
from fadcm.decision.evidence import FatigueEvidence
from fadcm.decision.fatigue import Confounding, confounding, is_significant
from fadcm.estimation.discounts import Discounts
from fadcm.estimation.fatigue_regression import ExtraFatigue, ExtraTerms
from fadcm.estimation.fatigue_specifications import SPECIFICATIONS, Specification, poisson_model
from fadcm.estimation.fitting.decay import Curve, curve_table, exponential, fit_curve, fit_rate
from fadcm.estimation.fitting.poisson import PoissonModel
from fadcm.estimation.fitting.trial import Trial
from fadcm.estimation.unknown_order import COUNT_RANGE
from fadcm.model.terms.extra_fatigue import RECENT_FATIGUE
from fadcm.sessions.sample import Sample
from fadcm.stats.estimate import Z_95, Estimate


class FatigueRows(NamedTuple):
    sample: Sample
    usable: np.ndarray  # the rows to fit
    exposure: np.ndarray | None  # each row's offset: examination, its score and the last few items

    def model(self, specification: Specification) -> PoissonModel | None:
        return poisson_model(specification, self.sample, self.exposure, self.usable)


@dataclass(frozen=True)
class Fatigue:
    rows: FatigueRows
    rate: Estimate
    evidence: FatigueEvidence  # from all rows, even after `without` has refitted the rate
    rates: dict[str, Estimate]  # by specification
    specification: str  # the one behind `rate` and `curve`
    curve: Curve | None = None
    terms: ExtraTerms = field(default_factory=ExtraTerms)
    extra: ExtraFatigue = field(default_factory=ExtraFatigue)
    why_no_rate: str | None = None
    converged: bool = True  # under all specifications

    @property
    def impressions(self) -> int:
        return int(self.rows.usable.sum())

    @property
    def is_checked_by_shuffle(self) -> bool:
        """Whether the estimate is from all rows with a score, and shuffled pages were fitted beside it."""
        return "shuffled" in self.rates

    @property
    def is_significant(self) -> bool:
        return is_significant(self.rate)

    @property
    def confounding(self) -> Confounding:
        return confounding(self.evidence)

    @property
    def discount(self) -> np.ndarray:
        """The simulator's f, for every count. It is flat unless fatigue is significant: noise alone would bend it."""
        if not self.is_significant:
            return np.ones(COUNT_RANGE)
        shape = self.curve.values() if self.curve else exponential(self.rate.value)
        return np.minimum.accumulate(shape**self.confounding.supported_share)

    def _with_extra(self, by_count: np.ndarray, extra: ExtraFatigue) -> Discounts:
        if self.confounding.signs:
            return Discounts(by_count)
        powers = extra.powers(self.rate.value or 1) if self.is_significant else {}
        return Discounts(by_count, extra.recent, powers)

    @property
    def discounts(self) -> Discounts:
        """All fatigue discounts on clicks that the simulator uses."""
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
        """Draw f from its sampling distribution. With signs of confounding, half the draws use the user-item fit."""
        is_confounded = bool(self.confounding.signs)
        if self.is_significant and self.curve and not is_confounded:
            return np.minimum.accumulate(self.curve.draw(rng))
        pair = self.rates.get("pair", Estimate())
        rate = pair if is_confounded and pair.value is not None and rng.random() < 0.5 else self.rate
        return exponential(
            0.0 if rate.value is None else max(0.0, rng.normal(rate.value, rate.standard_error))
        )

    def without(self, is_left_out: Callable[[Sample], np.ndarray]) -> Fatigue:
        """Refit the chosen specification without some rows."""
        if not self.is_significant:
            return self
        rows = self.rows._replace(usable=self.rows.usable & ~is_left_out(self.rows.sample))
        model = rows.model(SPECIFICATIONS[self.specification])
        rate, _ = fit_rate(model, self.rate.value)
        return replace(self, rate=rate, curve=fit_curve(model, rate.value) if model and rate.value else None)

    def curve_table(self) -> pl.DataFrame:
        return curve_table(self.curve, self.rate, "depth", most=1.0)

    def recent_table(self) -> pl.DataFrame:
        """The discount on clicks from an item of the same category, by how many positions back it is."""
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
        rows = [
            (SPECIFICATIONS[name].label, *rate, name == self.specification)
            for name, rate in self.rates.items()
        ]
        numbers = dict.fromkeys(["rate", "low", "high"], pl.Float64)
        return pl.DataFrame(rows, {"controls": pl.String, **numbers, "used": pl.Boolean}, orient="row")


def sessions_to_settle(sample: Sample) -> int | None:
    """About how many shuffled sessions like these would give λ to within `FATIGUE_MARGIN`.

    If two items of a session share their category with probability s, the same-category count at position l of a
    shuffled list has the variance l s (1 - s). Each click brings that much information, and more where skips are rare.
    """
    place = np.where(sample.category > 0, sample.place + (sample.size - 1) / 2, 0)
    alike = sample.category_count.sum() / max(place.sum(), 1)
    information = place[sample.click].sum() * alike * (1 - alike) / max(1 - sample.click.mean(), 0.01)
    if information <= 0:
        return None
    sessions = (Z_95 / thresholds.FATIGUE_MARGIN) ** 2 / information * np.count_nonzero(sample.begins_session)
    step = 10 ** max(0, int(math.log10(sessions)) - 1)
    return int(math.ceil(sessions / step) * step)
