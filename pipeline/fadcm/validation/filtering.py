"""Signs that rows were kept or dropped by their clicks before the log got here."""

from __future__ import annotations

import numpy as np

from fadcm.sessions.sample import Sample
from fadcm.sessions.visits import bounds, totals

_LEAST_EXPECTED = 20
_HARDLY_ANY = 0.02  # of those expected


def _is_missing(found: np.ndarray, chance: np.ndarray) -> bool:
    return bool(chance.sum() >= _LEAST_EXPECTED and found.sum() <= _HARDLY_ANY * chance.sum())


def kept_for_clicks(sample: Sample) -> str | None:
    """The unit that always has a click, although many would have none if clicks fell at random."""
    units = {
        "page": sample.begins_page,
        "session": sample.begins_session,
        "user": np.diff(sample.user, prepend=-1) != 0,
    }
    for unit, begins in units.items():
        rows = bounds(begins)
        if _is_missing(totals(sample.click, rows) == 0, (1 - sample.click.mean()) ** np.diff(rows)):
            return unit
    return None


def has_single_clicks(sample: Sample) -> bool:
    """Whether no page has a second click, although many would if clicks fell at random."""
    rows, rate = bounds(sample.begins_page), sample.click.mean()
    size = np.diff(rows)
    return _is_missing(
        totals(sample.click, rows) > 1, 1 - (1 - rate) ** size - size * rate * (1 - rate) ** (size - 1)
    )
