"""Synthetic logs of shuffled pages, and the exact value of any page. It shares no code with fadcm."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

START = 1_600_000_000
LEVELS = (0.6, 1.4)  # users differ in how much they click
TASTE = 1.5  # and each likes one category


@dataclass(frozen=True)
class Shuffled:
    """Pages of `size` random items. The best items share a category, so fatigue changes the best order."""

    seed: int = 0
    size: int = 12
    items: int = 80
    categories: int = 4
    pages_a_user: int = 3
    fatigue: float | tuple[float, ...] = 0.0  # λ, or one for each category
    position_bias: float = 0.95  # the factor from one position to the next
    after_click: float = 1.0  # the probability of continuing
    after_skip: float = 1.0

    @cached_property
    def category(self):
        return np.arange(self.items) % self.categories

    @cached_property
    def relevance(self):
        return np.random.default_rng(self.seed).uniform(0.02, 0.3, self.items) + 0.12 * (self.category == 0)

    def probability(self, pages, level, liked):
        """Of a click in each slot of these pages, if the user gets there."""
        category = self.category[pages]
        same = category[:, :, None] == category[:, None, :]
        count = np.tril(same, -1).sum(2)
        rate = np.broadcast_to(self.fatigue, self.categories)[category]
        slot = np.exp(-rate * count) * self.position_bias ** np.arange(pages.shape[1])
        return self.relevance[pages] * slot * level * np.where(category == liked, TASTE, 1)

    def value(self, pages):
        """The expected clicks of each page, for a new user."""
        total = 0
        for level in LEVELS:
            for liked in range(self.categories):
                click = self.probability(pages, level, liked)
                stays = np.cumprod(click * self.after_click + (1 - click) * self.after_skip, axis=1)
                total += click[:, 0] + (click[:, 1:] * stays[:, :-1]).sum(1)
        return total / (len(LEVELS) * self.categories)

    def requests(self, pages, rng):
        """Each page's items in random order, with its user's level and favourite category."""
        user = np.arange(pages) // self.pages_a_user
        items = rng.random((pages, self.items)).argsort(1)[:, : self.size]
        level = rng.choice(LEVELS, user[-1] + 1)[user, None]
        return items, level, rng.integers(self.categories, size=user[-1] + 1)[user, None]

    def log(self, pages):
        rng = np.random.default_rng([self.seed, 1])
        item, level, liked = self.requests(pages, rng)
        click = rng.random(item.shape) < self.probability(item, level, liked)
        stays = rng.random(item.shape) < np.where(click, self.after_click, self.after_skip)
        click[:, 1:] &= np.logical_and.accumulate(stays, axis=1)[:, :-1]
        page = np.repeat(np.arange(pages), self.size)
        return pl.DataFrame(
            {
                "user": page // self.pages_a_user + 1,
                "time": START + 4001 * page % 500_000,
                "position": np.tile(np.arange(self.size), pages),
                "item": item.ravel(),
                "category": self.category[item].ravel(),
                "click": click.ravel(),
            }
        )

    def arrays(self, pages):
        """The same log as the fields of a replay's `Pages`."""
        log = self.log(pages)
        return {
            "users": np.append(np.arange(0, pages, self.pages_a_user), pages),
            "rows": np.arange(pages + 1) * self.size,
            "item": log["item"].to_numpy().astype(np.uint32),
            "click": log["click"].to_numpy().copy(),
            "category": self.category.astype(np.uint32),
        }
