"""Where each impression stood in its session: its place, its depth, and its user's usual stay."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fadcm._jit import entry_point
from fadcm.sessions.sample import CAP
from fadcm.sessions.visits import Visits, spread, totals

_STAY_CLASSES = [1, 3, 6, 12, 24, 48]  # impressions at which each begins


class Standing(NamedTuple):
    """One number for each impression. `Sample` says what they mean."""

    place: np.ndarray
    size: np.ndarray
    before: np.ndarray
    alike: np.ndarray
    repeats: np.ndarray


@entry_point
def _walk(visits: Visits, category: np.ndarray, shown: np.ndarray, out: Standing) -> None:
    """`shown[c]` counts the session's impressions of category c so far. Category 0 stands for none."""
    for session in range(len(visits.pages) - 1):
        first_step, end_step = visits.steps[visits.pages[session]], visits.steps[visits.pages[session + 1]]
        place, repeats = 0, 0
        for step in range(first_step, end_step):
            first, end = visits.rows[step], visits.rows[step + 1]
            for row in range(first, end):
                out.before[row] = shown[category[row]]
            for row in range(first, end):
                repeats += category[row] > 0 and shown[category[row]] > 0
                shown[category[row]] += 1
            for row in range(first, end):
                out.alike[row] = shown[category[row]] - out.before[row]
                out.place[row], out.size[row], out.repeats[row] = place, end - first, repeats
            place += end - first
        for row in range(visits.rows[first_step], visits.rows[end_step]):
            shown[category[row]] = 0


def standing_of(visits: Visits, category: np.ndarray, keep: np.ndarray) -> Standing:
    """Of the impressions whose numbers are in `keep`, up to `CAP`."""
    out = Standing(*(np.empty(len(category), np.int32) for _ in Standing._fields))
    _walk(visits, category, np.zeros(category.max(initial=0) + 1, np.int32), out)
    return Standing(*(column[keep].clip(max=CAP).astype(np.uint8) for column in out))


def stay_classes(visits: Visits) -> np.ndarray:
    """For each session: the class of the mean length of its user's other sessions; 0 if there are none."""
    length = np.diff(visits.session_rows)
    others = spread(np.diff(visits.sessions) - 1, visits.sessions)
    elsewhere = spread(totals(length, visits.sessions), visits.sessions) - length
    return np.searchsorted(_STAY_CLASSES, elsewhere // others.clip(1), side="right").astype(np.uint8)
