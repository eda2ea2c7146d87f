"""Per-impression features: position in the session, same-category counts and prior exposures."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fadcm._arrays import sort_rows, starts
from fadcm._jit import entry_point, inlined
from fadcm.model.history import History, category_count_of, forget, new_history, record
from fadcm.sessions.sample import CAP
from fadcm.sessions.visits import Visits, bounds, ranks, spread, totals

_SESSION_LENGTH_EDGES = [1, 3, 6, 12, 24, 48]  # lower edge of each class, in impressions per session


class Standing(NamedTuple):
    """Position and same-category counts of each impression. `Sample` documents the fields."""

    place: np.ndarray
    slot: np.ndarray
    size: np.ndarray
    before: np.ndarray
    alike: np.ndarray
    repeats: np.ndarray
    before_page: np.ndarray
    on_page: np.ndarray


@inlined
def _take_step(first: int, end: int, category: np.ndarray, history: History, out: Standing) -> int:
    """Add one step (impressions in unknown order) to the history. Returns how many repeat a category."""
    repeats = 0
    for row in range(first, end):
        out.before[row] = category_count_of(history, category[row])
    for row in range(first, end):
        if category[row] > 0:
            repeats += category_count_of(history, category[row]) > 0
            record(history, category[row])
    for row in range(first, end):
        out.alike[row] = max(1, category_count_of(history, category[row]) - out.before[row])
    return repeats


@entry_point
def _walk(
    pages: np.ndarray,
    steps: np.ndarray,
    rows: np.ndarray,
    category: np.ndarray,
    history: History,
    out: Standing,
) -> None:
    """Fill `out` by walking the sessions, pages and steps of `Visits`. Category 0 (none) is never counted."""
    for session in range(len(pages) - 1):
        session_start = rows[steps[pages[session]]]
        repeats = 0
        for page in range(pages[session], pages[session + 1]):
            page_start = rows[steps[page]]
            page_end = rows[steps[page + 1]]
            for row in range(page_start, page_end):
                out.before_page[row] = category_count_of(history, category[row])
            for step in range(steps[page], steps[page + 1]):
                first = rows[step]
                end = rows[step + 1]
                repeats += _take_step(first, end, category, history, out)
                for row in range(first, end):
                    out.place[row] = first - session_start
                    out.slot[row] = first - page_start
                    out.size[row] = end - first
                    out.repeats[row] = repeats
            for row in range(page_start, page_end):
                out.on_page[row] = category_count_of(history, category[row]) - out.before_page[row]
        forget(history, category[session_start : rows[steps[pages[session + 1]]]])


def capped(counts: np.ndarray) -> np.ndarray:
    return counts.clip(0, CAP).astype(np.uint8)


def standing_of(visits: Visits, category: np.ndarray) -> Standing:
    out = Standing(*(np.empty(len(category), np.int32) for _ in Standing._fields))
    history = new_history(category.max(initial=0) + 1)
    _walk(visits.pages, visits.steps, visits.rows, category, history, out)
    return Standing(*map(capped, out))


def prior_exposures_of(visits: Visits) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The columns `prior_exposures`, `is_fresh` and `to_first_exposure` of `Sample`."""
    in_time = np.argsort(np.argsort(visits.time, kind="stable"))  # a log's own sessions come in any order
    user, item, _, row = sort_rows(
        [
            spread(np.arange(len(visits.user)), visits.user_rows),
            visits.item,
            spread(in_time, visits.page_rows),
            np.arange(len(visits.item)),
        ]
    )
    pairs = bounds(starts(user, item))
    prior_exposures, to_first = np.empty((2, len(row)), np.int32)
    prior_exposures[row] = ranks(pairs)
    to_first[row] = row - spread(row[pairs[:-1]], pairs)
    is_fresh = np.empty(len(row), np.bool_)
    is_fresh[row] = starts(item, spread(np.arange(len(visits.pages) - 1), visits.session_rows)[row])
    return capped(prior_exposures), is_fresh, to_first


def stay_classes(visits: Visits) -> np.ndarray:
    """For each session: the class of the mean length of its user's other sessions; 0 if there are none."""
    length = np.diff(visits.session_rows)
    others = spread(np.diff(visits.sessions) - 1, visits.sessions)
    elsewhere = spread(totals(length, visits.sessions), visits.sessions) - length
    return np.searchsorted(_SESSION_LENGTH_EDGES, elsewhere // others.clip(1), side="right").astype(np.uint8)
