"""Refit the simulators on a training part of the sample, and predict the clicks and exits of the test part."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from fadcm._memory import return_freed
from fadcm.decision.evidence import HELD_OUT_USERS, LAST_DAY
from fadcm.decision.thresholds import MIN_EVENTS
from fadcm.estimation.baseline import recent_days
from fadcm.estimation.fitting.arrangement import Arranged
from fadcm.estimation.fitting.decay import exponential
from fadcm.estimation.fitting.observations import CONTINUED, UNKNOWN
from fadcm.estimation.fitting.user_fit import UserFit, fit_users
from fadcm.estimation.item_learning import Exposed, LearnedItems, learn_items
from fadcm.estimation.models import Models
from fadcm.estimation.unknown_order import mean_discount
from fadcm.model.behaviour import Behaviour
from fadcm.published import FATIGUE_RATE
from fadcm.sessions.items import choose_catalogue
from fadcm.sessions.sample import HELD_OUT_FOLDS, Sample
from fadcm.sessions.visits import totals
from fadcm.settings import Settings

GLOBAL = "one global rate"
PER_ITEM = "item rates, no fatigue"
PAPER = "paper world"
FITTED = "fitted world"


class Forecast(NamedTuple):
    """Binary outcomes, and the probabilities that a model predicted for them."""

    happened: np.ndarray
    probability: np.ndarray
    user: np.ndarray

    def where(self, keep: np.ndarray) -> Forecast:
        return Forecast(*(column[keep] for column in self))

    @property
    def loss(self) -> np.ndarray:
        """Each outcome's log loss, in nats."""
        return -np.log(np.where(self.happened, self.probability, 1 - self.probability).clip(1e-9))


@dataclass(frozen=True)
class Holdout:
    name: str
    noise: float  # the factor on standard errors that allows for sampling error in the training part
    converged: bool
    behaviour: Behaviour
    items: LearnedItems
    click_level: float  # clicks per exposure in the test part, over those in the training part's recent days
    test: Arranged
    place: np.ndarray  # each test row's position in its session
    category_count: np.ndarray
    clicks: Forecast  # of all test rows, by the fitted simulator
    of_catalogue: dict[str, Forecast]  # by model; on the training part's catalogue, or else on all rows
    next_pages: Forecast  # of the test pages whose outcome is known, as are the next two
    had_click: np.ndarray
    number: np.ndarray
    exit_losses: dict[str, float | None]  # log loss per impression, by model


def catalogue_among(sample: Sample, is_train: np.ndarray, settings: Settings) -> pl.DataFrame:
    """The catalogue chosen from the training rows alone, with the sample's numbers for items and categories."""
    items = int(sample.item.max()) + 1
    shown, clicks = (
        np.bincount(sample.item[rows], minlength=items) for rows in (is_train, is_train & sample.click)
    )
    category = np.zeros(items, np.int64)
    category[sample.item] = sample.category
    rates = pl.DataFrame(
        {"item": np.arange(items), "category": category, "impressions": shown, "clicks": clicks}
    )
    rates = rates.filter(pl.col("impressions") > 0, pl.col("category") > 0).with_columns(
        pl.col("category").cast(pl.String), id=pl.col("item").cast(pl.String), click_rate=None
    )
    return choose_catalogue(rates, settings)


def _plain_exits(
    click: np.ndarray, ending: np.ndarray, is_test: np.ndarray
) -> tuple[float, float, dict[str, float | None]]:
    """g and q on the training rows, and the test rows' log loss per impression under them and under one common rate."""
    counts = np.bincount(((is_test * 2 + click) * 2 + (ending == CONTINUED))[ending != UNKNOWN], minlength=8)
    train, test = counts.reshape(2, 2, 2)  # each by click, then by continuation
    by_click = (train + 0.5) / (train.sum(1, keepdims=True) + 1)
    alike = (train.sum(0) + 0.5) / (train.sum() + 1)
    with_g_and_q, with_one = (
        float(-(test * np.log(probability)).sum() / test.sum()) if test.any() else None
        for probability in (by_click, alike)
    )
    return (
        float(by_click[1, 1]),
        float(by_click[0, 1]),
        {GLOBAL: with_one, PER_ITEM: with_one, PAPER: with_g_and_q},
    )


def _is_left_out(split: str, sample: Sample) -> np.ndarray:
    return sample.fold < HELD_OUT_FOLDS if split == HELD_OUT_USERS else sample.day == 0


def hold_out(name: str, sample: Sample, models: Models, settings: Settings) -> tuple[Holdout, UserFit] | None:
    """Refit all terms and the catalogue without the test rows, and predict those. Also return the refitted model.

    None if either part has too few clicks.
    """
    selection = models.selection
    whole = models.users.data
    is_test = _is_left_out(name, sample)
    if min(sample.click[is_test].sum(), sample.click[~is_test].sum()) < MIN_EVENTS:
        return None
    early_discount = models.early_discount if name == LAST_DAY else None
    is_backtest = early_discount is not None
    discount = early_discount or models.fatigue.without(partial(_is_left_out, name)).discounts
    fit = fit_users(whole.where(~is_test), selection.form, models.item_precision, selection.fit, discount)
    predicted = fit.predictions(whole)
    log = whole.observations
    tested = is_test[whole.row]
    pages = is_test[whole.first_row] & (log.ending != UNKNOWN)
    next_pages = Forecast(log.ending == CONTINUED, predicted.next_page, whole.user).where(pages)
    exposure = predicted.click / fit.relevance[log.item]
    del predicted
    return_freed()
    item = sample.item[whole.row]
    items = int(item.max()) + 1
    recent = recent_days(sample, first_day=1) if is_backtest else None
    day = sample.day[whole.row].clip(1) - 1
    is_learned = ~tested & (sample.category[whole.row] > 0)
    is_learned = is_learned if is_learned.any() else ~tested
    learned = learn_items(Exposed(item, day, log.click, exposure).where(is_learned), items, recent)
    relevance = learned.relevance
    shown = np.bincount(item[~tested], minlength=items)
    clicks = np.bincount(item[~tested & log.click], minlength=items).astype(float)
    before, after = (
        (log.click[part].sum() + 1) / (exposure[part].sum() + 1)
        for part in (~tested & (day < (recent or np.inf)), tested)
    )
    rows = whole.row[tested]
    item = item[tested]
    forecast = Forecast(
        log.click[tested], (relevance[item] * exposure[tested]).clip(max=1), sample.user[rows]
    )

    chosen = np.isin(np.arange(items), catalogue_among(sample, ~is_test, settings)["item"])
    chosen = chosen if forecast.happened[chosen[item]].sum() >= MIN_EVENTS else np.ones_like(chosen)
    overall = clicks[chosen].sum() / shown[chosen].sum()
    never_sure = clicks.clip(0.5).clip(None, shown - 0.5)
    plain = np.where(shown > 0, never_sure / shown.clip(1), overall)[item]
    assumed = mean_discount(sample.before[rows], sample.alike[rows], exponential(FATIGUE_RATE))
    probabilities = {
        GLOBAL: np.full(len(item), overall),
        PER_ITEM: plain,
        PAPER: plain * assumed,
        FITTED: forecast.probability,
    }

    g, q, exit_losses = _plain_exits(sample.click, models.item_endings, is_test)
    holdout = Holdout(
        name=name,
        noise=float(np.sqrt(1 + len(rows) / len(fit.data.row))),
        converged=fit.converged,
        behaviour=fit.behaviour(g, q, discount),
        items=learned,
        click_level=float(after / before),
        test=whole.where(is_test),
        place=sample.place[rows],
        category_count=sample.category_count[rows],
        clicks=forecast,
        of_catalogue={
            model: forecast._replace(probability=probability).where(chosen[item])
            for model, probability in probabilities.items()
        },
        next_pages=next_pages,
        had_click=totals(log.click, log.rows)[pages] > 0,
        number=whole.number[pages],
        exit_losses=exit_losses
        | {FITTED: float(next_pages.loss.sum() / whole.size[pages].sum()) if pages.any() else None},
    )
    return holdout, fit
