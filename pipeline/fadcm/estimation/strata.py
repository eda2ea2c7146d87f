"""Strata of impressions within which the ranker diagnostics compare clicks."""

from __future__ import annotations

import numpy as np

from fadcm._arrays import combined
from fadcm.sessions.sample import Sample


def most_common(token: np.ndarray, count: int) -> np.ndarray:
    """Renumber each row's token (item or category) by frequency. Beyond the top `count`, and for -1, it is -1."""
    shown = np.bincount(token + 1)[1:]
    most = np.argsort(-shown, kind="stable")[:count]
    number = np.full(len(shown) + 1, -1, np.int16)
    number[most] = np.arange(len(most))
    return number[token]


def shown_alike(sample: Sample, rows: np.ndarray, item: np.ndarray) -> np.ndarray:
    """A stratum for each row: the same item, surface and same-category count, at about the same position."""
    place = sample.place[rows] // 3
    return combined(item, sample.surface[rows], place, sample.before[rows], sample.alike[rows])
