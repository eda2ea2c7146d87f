"""The estimation stage: all estimates from the log, with no verdict on them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fadcm._memory import return_freed
from fadcm.decision.evidence import Baseline, CatalogueEvidence, FitEvidence, RankerEvidence, RecentWindow
from fadcm.estimation.baseline import measure_baseline, recent_days
from fadcm.estimation.catalogue import Catalogue, still_shown, weigh_catalogue
from fadcm.estimation.continuation import estimate_continuation, without_users
from fadcm.estimation.fitting.user_fit import UserFit
from fadcm.estimation.frequency import Frequency, estimate_frequency
from fadcm.estimation.groupings import grouping_rates
from fadcm.estimation.inputs import Inputs
from fadcm.estimation.item_learning import learn_items
from fadcm.estimation.leaving import continuation_evidence
from fadcm.estimation.models import Models, fit_models
from fadcm.estimation.personalisation import measure_ranker
from fadcm.estimation.turnover import daily_turnover, ended_items
from fadcm.estimation.worlds import Calibration
from fadcm.model.terms.term import extended
from fadcm.runner import side_by_side
from fadcm.stats.estimate import Estimate


class ItemHistory(NamedTuple):
    day_weights: np.ndarray  # each day's weight in the estimate of current relevance
    day_levels: np.ndarray  # each day's click rate, relative to the recent window's
    has_ended: np.ndarray  # for each item of the sample


@dataclass(frozen=True)
class Fit:
    evidence: FitEvidence  # the measurements that decisions rest on
    models: Models
    frequency: Frequency
    calibration: Calibration  # the estimates that make up the simulators
    history: ItemHistory

    @property
    def unconverged(self) -> list[str]:
        """Descriptions of the estimates whose fits did not converge."""
        converged = {
            "the choice of terms": self.models.selection.converged,
            "the estimates of continuation and exit fatigue": self.models.leaving.converged,
            "the fatigue rate under some specifications": self.models.fatigue.converged,
            "the frequency rate": self.frequency.converged,
            "the fitted simulator": self.models.users.converged,
        }
        return [name for name, has_converged in converged.items() if not has_converged]


class _Items(NamedTuple):
    paper_catalogue: Catalogue
    catalogue: Catalogue  # without the items that have ended, unless all have
    evidence: CatalogueEvidence
    history: ItemHistory
    half_life: int | None


class _Description(NamedTuple):
    """The measurements that need no fitted model, and so can run beside the fits."""

    ranker: RankerEvidence
    days: int  # of the recent window
    baseline: Baseline
    has_ended: np.ndarray
    turnover: float | None


def _describe(inputs: Inputs) -> _Description:
    sample = inputs.sample
    age = sample.session_age.clip(0)
    days = recent_days(sample)
    has_ended = ended_items(sample.item, age, len(inputs.sampled.item_keys))
    return _Description(
        ranker=measure_ranker(sample),
        days=days,
        baseline=measure_baseline(sample, days, inputs.settings.max_length),
        has_ended=has_ended,
        turnover=daily_turnover(sample.item, age, has_ended),
    )


def _fit_items(inputs: Inputs, users: UserFit, days: int, has_ended: np.ndarray) -> _Items:
    """Each item's relevance as of the latest `days`, and the catalogue that follows."""
    sample = inputs.sample
    keys = inputs.sampled.item_keys
    items = inputs.sessions.items
    exposed = users.exposed(users.data, sample)
    learned = learn_items(exposed.where(sample.category[users.data.row] > 0), len(keys), days)
    live = still_shown(items, keys, has_ended, inputs.settings.items_per_category)
    weigh = partial(weigh_catalogue, sampled=inputs.sampled, fit=users, exposed=exposed, learned=learned)
    paper_catalogue = catalogue = weigh(items.catalogue, inputs.catalogue_sums)
    if not (live.is_empty() or live.equals(items.catalogue)):
        catalogue = weigh(live, inputs.sum_catalogue(live))
    evidence = CatalogueEvidence(
        clicks=int(catalogue.ordinary["c"].sum()),
        impressions=int(catalogue.ordinary["n"].sum()),
        noise_share=catalogue.noise_share(users.tables.factor),
        live_items=len(live),
        ended_items=int(np.isin(items.catalogue["item"], keys[has_ended]).sum()),
    )
    all_days = int(sample.day.max()) + 1
    history = ItemHistory(extended(learned.weights, all_days), extended(learned.levels, all_days), has_ended)
    return _Items(paper_catalogue, catalogue, evidence, history, learned.half_life)


def fit(inputs: Inputs) -> Fit:
    sample = inputs.sample
    sums = inputs.sessions.sums
    models, described = side_by_side(inputs.threads, partial(fit_models, inputs), partial(_describe, inputs))
    return_freed()
    fatigue = models.fatigue
    items, frequency = side_by_side(
        inputs.threads,
        partial(_fit_items, inputs, models.users, described.days, described.has_ended),
        partial(estimate_frequency, sample, models.leaving.examination, fatigue.discounts),
    )
    fatigue_evidence = fatigue.evidence._replace(clicks_are_events=inputs.quality.clicks_are_events)
    continuation = estimate_continuation(sums.outcomes, sums.counts)
    calibration = Calibration(
        paper_catalogue=items.paper_catalogue,
        catalogue=items.catalogue,
        continuation=continuation,
        ordinary=without_users(continuation, sums.counts, inputs.sessions.outliers),
        fatigue=replace(fatigue, evidence=fatigue_evidence),
        users=models.users.as_on(sample.day < described.days),
        max_length=inputs.settings.max_length,
        synthetic=inputs.synthetic,
    )
    evidence = FitEvidence(
        quality=inputs.quality,
        traits=inputs.traits,
        fatigue=fatigue_evidence,
        continuation=continuation_evidence(models.leaving, models.selection, sample),
        ranker=described.ranker,
        recent=RecentWindow(described.days, described.baseline, described.turnover, items.half_life),
        catalogue=items.evidence,
        has_simulator=calibration.has_worlds,
        exit_fatigue_rate=models.leaving.exit_fatigue_rate,
        frequency_rate=Estimate() if frequency.across_users else frequency.rate,
        grouping_rates=grouping_rates(models.covariates, models.leaving.examination, inputs.groupings),
    )
    return Fit(evidence, models, frequency, calibration, items.history)
