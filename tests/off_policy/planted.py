"""Synthetic logs for the steadier estimators, with true values that are worked out with no code of fadcm's."""

from dataclasses import dataclass

import numpy as np
import polars as pl

START = 1_600_000_000
ITEMS = 60
CATEGORY = np.arange(ITEMS) % 4 + 1
# The best items share a category, so a ranking by relevance puts them side by side.
RELEVANCE = np.random.default_rng(0).uniform(0.05, 0.25, ITEMS) + 0.2 * (CATEGORY == 1)
PAGES_A_USER = 4


@dataclass(frozen=True)
class Pages:
    """Pages of `size` of the 60 items. Users differ in how much they click, and in a taste for one category."""

    size: int
    top: int
    neighbours: tuple[float, ...] = ()  # factors for an item of the same category 1, 2, ... places above
    stay_after_click: float = 1.0
    stay_after_skip: float = 1.0
    taste: float = 1.0  # the factor for the user's own category, which the ranking knows

    def _draw(self, pages, rng):
        """Items in random order, their scores, and their chances before fatigue."""
        item = rng.random((pages, ITEMS)).argsort(1)[:, : self.size]
        user = np.arange(pages) // PAGES_A_USER
        level = rng.choice([0.7, 1.3], user[-1] + 1)[user, None]
        liked = rng.integers(1, 5, user[-1] + 1)[user, None]
        score = RELEVANCE[item] * np.where(CATEGORY[item] == liked, self.taste, 1)
        return item, score, (score * level).clip(max=1)

    def _tired(self, item, probability):
        probability = probability * 0.97 ** np.arange(self.size)
        for lag, factor in enumerate(self.neighbours, 1):
            probability[:, lag:] *= np.where(CATEGORY[item[:, lag:]] == CATEGORY[item[:, :-lag]], factor, 1)
        return probability

    def log(self, pages, seed):
        rng = np.random.default_rng(seed)
        item, score, probability = self._draw(pages, rng)
        click = rng.random(item.shape) < self._tired(item, probability)
        stays = rng.random(item.shape) < np.where(click, self.stay_after_click, self.stay_after_skip)
        click[:, 1:] &= np.logical_and.accumulate(stays, axis=1)[:, :-1]
        page = np.repeat(np.arange(pages), self.size)
        return pl.DataFrame(
            {
                "user": page // PAGES_A_USER + 1,
                "time": START + 4001 * page % 500_000,
                "page": page,
                "position": np.tile(np.arange(self.size), pages),
                "item": item.ravel(),
                "category": CATEGORY[item].ravel(),
                "click": click.ravel(),
                "score": score.ravel(),
            }
        )

    def truth(self, pages=100_000):
        """The exact expected clicks of many such pages, each sorted by its scores."""
        item, score, probability = self._draw(pages, np.random.default_rng(99))
        order = np.argsort(-score, axis=1)
        probability = self._tired(
            np.take_along_axis(item, order, 1), np.take_along_axis(probability, order, 1)
        )
        stays = np.cumprod(
            probability * self.stay_after_click + (1 - probability) * self.stay_after_skip, axis=1
        )
        probability[:, 1:] *= stays[:, :-1]
        return probability[:, : self.top].sum(axis=1).mean()


def bandit_log(rows, seed, rate=0.005, spread=2.5, rare_items_earn=1.0):
    """Like Open Bandit's: 46 items, a logging policy that all but drops some, and a uniform target.

    Returns the log and the target's click rate. The least shown quarter earn `rare_items_earn` times as much.
    """
    world = np.random.default_rng(1)
    logging = np.exp(spread * np.linspace(-2, 2, 46))
    logging /= logging.sum()
    relevance = rate * world.gamma(8, 1 / 8, 46) * np.where(np.arange(46) < 12, rare_items_earn, 1)
    rng = np.random.default_rng(seed)
    item = rng.choice(46, rows, p=logging)
    log = {"user": np.arange(rows), "item": item, "click": rng.random(rows) < relevance[item]}
    return pl.DataFrame(log | {"propensity": logging[item], "target": 1 / 46}), relevance.mean()


def weighed(log):
    """The rows of `weights`, from a log with propensities."""
    return log.with_columns(
        position=0, weight=pl.col("target") / pl.col("propensity"), unit=True, counts=True
    )
