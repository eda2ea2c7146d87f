"""Rebuild the worlds from part of the log, and predict the clicks and exits of the rest."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import polars as pl

from fadcm.estimation._poisson import DEPTHS
from fadcm.estimation.continuation import Exits, count_exits
from fadcm.estimation.fatigue import estimate_fatigue
from fadcm.estimation.relevance import fit_prior, mean_discount, totals
from fadcm.model.truth import exponential_discount
from fadcm.published import FATIGUE_RATE
from fadcm.sessions.items import choose_catalogue
from fadcm.sessions.sample import HELD_OUT_FOLDS, Sample
from fadcm.settings import Settings

SPLITS = ("held-out users", "last day")
GLOBAL, PER_ITEM, PAPER, FITTED = "one global rate", "item rates, no fatigue", "paper world", "fitted world"
_LEAST_CLICKS = 30


@dataclass(frozen=True)
class Holdout:
    name: str
    test: Sample  # impressions of the catalogue that the training part chose
    chances: dict[str, np.ndarray]  # each model's click chance for them
    train_exits: Exits
    test_exits: Exits
    chance_by_place: np.ndarray  # the fitted model's mean click chance, on the training part
    train_share: float  # training clicks over test clicks

    def click_loss(self, model: str) -> np.ndarray:
        """Each impression's log-loss, in nats."""
        chance = self.chances[model]
        return -np.log(np.where(self.test.click, chance, 1 - chance))

    def exit_loss(self, model: str) -> float | None:
        """Log-loss an impression, in expectation over the orders within pages. Only the worlds tell g from q."""
        train, test = self.train_exits, self.test_exits
        if not (train.clicks and train.skips and test.clicks + test.skips):
            return None
        fitted = [(train.click_exits, train.clicks), (train.skip_exits, train.skips)]
        if model in (GLOBAL, PER_ITEM):
            fitted = [(train.click_exits + train.skip_exits, train.clicks + train.skips)] * 2
        loss = 0.0
        for (left, of), exits, seen in zip(
            fitted, (test.click_exits, test.skip_exits), (test.clicks, test.skips), strict=True
        ):
            chance = (left + 0.5) / (of + 1)
            loss -= exits * math.log(chance) + (seen - exits) * math.log(1 - chance)
        return loss / (test.clicks + test.skips)


def _by_place(sample: Sample, chance: np.ndarray) -> np.ndarray:
    """The mean over the impressions that may have stood at each place. The last place seen holds on."""
    sums = [
        np.bincount(sample.place, weights, DEPTHS + 1)
        - np.bincount(sample.place.astype(np.int32) + sample.size, weights, DEPTHS + 1)
        for weights in (chance / sample.size, 1 / sample.size)
    ]
    total, count = np.cumsum(sums, axis=1)
    seen = np.flatnonzero(count > 1e-6)
    return np.interp(np.arange(DEPTHS), seen, total[seen] / count[seen])


def hold_out(
    name: str, sample: Sample, modelled: pl.DataFrame, outcomes: pl.DataFrame, settings: Settings
) -> Holdout | None:
    """None where either part has too few clicks. Nothing of the test part reaches the fit or the catalogue."""
    by_user = name == SPLITS[0]
    is_test = sample.fold < HELD_OUT_FOLDS if by_user else sample.is_last_day.astype(np.bool_)
    train, items = sample.where(~is_test), len(modelled)
    if min(train.click.sum(), sample.click[is_test].sum()) < _LEAST_CLICKS:
        return None
    discount = estimate_fatigue(train, compare_controls=False).discount
    clicks, exposure = totals(train, discount, items)
    shown = np.bincount(train.item, minlength=items)
    unbiased = modelled["is_most_shown"].to_numpy()
    relevance = fit_prior(clicks[unbiased], exposure[unbiased]).shrink(clicks, exposure)
    rates = modelled.with_columns(item=np.arange(items), impressions=shown, clicks=clicks, click_rate=None)
    catalogue = choose_catalogue(rates.filter(pl.col("impressions") > 0), settings)["item"].to_numpy()
    test = sample.where(is_test & np.isin(sample.item, catalogue, kind="table"))
    if test.click.sum() < _LEAST_CLICKS:
        return None
    plain = ((clicks.clip(0.5, None)).clip(None, shown - 0.5) / shown.clip(1))[test.item]  # never 0 or 1
    assumed = np.array(exponential_discount(FATIGUE_RATE, DEPTHS))
    chances = {
        GLOBAL: np.full(len(plain), clicks[catalogue].sum() / shown[catalogue].sum()),
        PER_ITEM: plain,
        PAPER: plain * mean_discount(test.before, test.alike, assumed),
        FITTED: relevance[test.item] * mean_discount(test.before, test.alike, discount),
    }
    tested = pl.col("is_held_out" if by_user else "is_last_day")
    return Holdout(
        name=name,
        test=test,
        chances={model: chance.clip(1e-9, 1 - 1e-9) for model, chance in chances.items()},
        train_exits=count_exits(outcomes.filter(~tested)),
        test_exits=count_exits(outcomes.filter(tested)),
        chance_by_place=_by_place(
            train, relevance[train.item] * mean_discount(train.before, train.alike, discount)
        ),
        train_share=float(clicks[catalogue].sum() / test.click.sum()),
    )
