"""Simulates a feed with a personalized ranker: each page is the top 6 of 30 candidates by a noisy score.

    score = quality · taste · persistent item error · noise
    P(click) = quality · taste · surface effect · position bias · exp(-rate · h)

h is the same-category count: the session's earlier impressions of the item's category. The ranker ignores it.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

CATEGORIES = ("books", "games", "garden", "kitchen", "lamps", "music", "shoes", "toys")
SURFACES = ("home", "related")
PAGE_SIZE = 6
CANDIDATES = 30

_SURFACE_SHARES = (0.65, 0.35)  # of sessions
_SURFACE_LEVELS = np.array([1.0, 0.6])
_POSITION_BIAS = np.array([1.0, 0.85, 0.74, 0.66, 0.6, 0.55])
_NEXT_PAGE_AFTER_CLICK = 0.7
_NEXT_PAGE_AFTER_NONE = 0.5
_MEDIAN_QUALITY = 0.06
# Standard deviations of logarithms.
_QUALITY_SPREAD = 0.4
_TASTE_SPREAD = 0.5
_ERROR_SPREAD = 0.2
_NOISE_SPREAD = 0.15
_MAX_PROBABILITY = 0.95

_START = 1_709_510_400  # 4 March 2024, UTC
_PERIODS = 64  # of three hours, in eight days. A user visits at most once in each
_PERIOD = 3 * 3600
_MEAN_VISITS = 4
_PAUSES = (5, 60)  # seconds between pages
_MOST_PAGES = 40
_LATEST_START = _PERIOD - _MOST_PAGES * _PAUSES[1] - 2 * 1800  # so that visits are at least an hour apart


class Pages(NamedTuple):
    """A row for each page."""

    user: np.ndarray  # from 0
    session: np.ndarray
    time: np.ndarray  # Unix seconds
    surface: np.ndarray
    candidates: np.ndarray  # (pages, CANDIDATES) items, from 0
    scores: np.ndarray  # (pages, CANDIDATES)
    shown: np.ndarray  # (pages, PAGE_SIZE) indexes into the candidates, best first
    clicks: np.ndarray  # (pages, PAGE_SIZE)

    @classmethod
    def joined(cls, parts: list[Pages]) -> Pages:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, pages: np.ndarray) -> Pages:
        return Pages(*(column[pages] for column in self))


class Feed:
    def __init__(self, rows: int, rate: float, rng: np.random.Generator) -> None:
        # A page draws one candidate from each of 30 equal ranges of the items, so no item comes twice.
        self._range = min(200, max(10, round(math.sqrt(rows) / CANDIDATES)))
        items = self._range * CANDIDATES
        self._rate = rate
        self.category = rng.permutation(items) % len(CATEGORIES)
        self._quality = (_MEDIAN_QUALITY * rng.lognormal(0, _QUALITY_SPREAD, items)).round(6)
        self._error = rng.lognormal(0, _ERROR_SPREAD, items).round(6)

    def parameters(self) -> dict[str, Any]:
        return {
            "fatigue_rate": self._rate,
            "page_size": PAGE_SIZE,
            "candidates_a_page": CANDIDATES,
            "attention": _POSITION_BIAS.tolist(),
            "turn_after_click": _NEXT_PAGE_AFTER_CLICK,
            "turn_after_none": _NEXT_PAGE_AFTER_NONE,
            "surface_levels": dict(zip(SURFACES, _SURFACE_LEVELS.tolist(), strict=True)),
            "log_taste_deviation": _TASTE_SPREAD,
            "log_noise_deviation": _NOISE_SPREAD,
            "items": {
                "item": list(range(1, len(self.category) + 1)),
                "category": [CATEGORIES[category] for category in self.category],
                "quality": self._quality.tolist(),
                "score_error": self._error.tolist(),
            },
        }

    def draw(self, pages: int, rng: np.random.Generator) -> Pages:
        """Draw exactly this many pages, sorted by user and time. The last session may be cut short."""
        parts = []
        users = 0
        sessions = 0
        missing = pages
        while missing > 0:
            count = missing // 10 + 10
            drawn = self._draw_users(count, rng)
            parts.append(drawn._replace(user=drawn.user + users, session=drawn.session + sessions))
            users += count
            sessions += count * _PERIODS
            missing -= len(drawn.user)
        found = Pages.joined(parts)
        found = found.take(np.argsort(found.session, kind="stable")[:pages])
        return found._replace(user=np.unique(found.user, return_inverse=True)[1])

    def _draw_users(self, users: int, rng: np.random.Generator) -> Pages:
        """Draw the sessions of this many users: all first pages, then all second pages, and so on."""
        taste = rng.lognormal(0, _TASTE_SPREAD, (users, len(CATEGORIES)))
        visits = rng.gamma(2, _MEAN_VISITS / 2, (users, 1))
        user, period = np.nonzero(rng.random((users, _PERIODS)) < visits / _PERIODS)
        time = _START + period * _PERIOD + rng.integers(_LATEST_START, size=len(user))
        surface = rng.choice(len(SURFACES), len(user), p=_SURFACE_SHARES)
        first_items = rng.integers(self._range, size=(len(user), CANDIDATES), dtype=np.int32)
        category_counts = np.zeros((len(user), len(CATEGORIES)), np.int64)
        active = np.arange(len(user))
        parts = []
        for page in range(_MOST_PAGES):
            candidates = (first_items[active] + page) % self._range + self._range * np.arange(CANDIDATES)
            relevance = self._quality[candidates] * taste[user[active, None], self.category[candidates]]
            scores = self._scores(candidates, relevance, rng)
            shown = np.argsort(-scores, axis=1, kind="stable")[:, :PAGE_SIZE]
            probability = np.take_along_axis(relevance, shown, 1).clip(max=_MAX_PROBABILITY)
            probability *= _POSITION_BIAS * _SURFACE_LEVELS[surface[active], None]
            for slot, category in enumerate(self.category[np.take_along_axis(candidates, shown, 1)].T):
                probability[:, slot] *= np.exp(-self._rate * category_counts[active, category])
                category_counts[active, category] += 1
            clicks = rng.random(probability.shape) < probability
            items = candidates.astype(np.int32)
            parts.append(
                Pages(user[active], active, time[active], surface[active], items, scores, shown, clicks)
            )
            continuation = np.where(clicks.any(axis=1), _NEXT_PAGE_AFTER_CLICK, _NEXT_PAGE_AFTER_NONE)
            active = active[rng.random(len(active)) < continuation]
            if not len(active):
                break
            time[active] += rng.integers(*_PAUSES, size=len(active))
        return Pages.joined(parts)

    def _scores(self, items: np.ndarray, relevance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        noise = np.exp(_NOISE_SPREAD * rng.standard_normal(items.shape))
        return (relevance * self._error[items] * noise).clip(max=_MAX_PROBABILITY).astype(np.float32)
