"""The chance of each user's log under the model of `fadcm.model`, its derivatives, and its predictions.

Two things are hidden: the user's kind, and where on their last page they left. Along a page, `there` is
the chance of the log so far with the user still looking, and `gone` its chance with the user gone.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fadcm._jit import entry_point, inlined

TURNED, LEFT, UNKNOWN = 0, 1, 2  # how a page ends
SUREST_CLICK, _SUREST_STAY = 0.999, 1 - 1e-9
_TINY = 1e-100


class Layout(NamedTuple):
    """Users hold pages, which hold rows, as in `Visits`. Rows of a cell share their depth and attention."""

    pages: np.ndarray  # (users + 1,)
    rows: np.ndarray  # (pages + 1,)
    ending: np.ndarray  # (pages,)
    turn_cell: np.ndarray  # (pages,)
    item: np.ndarray  # (rows,)
    cell: np.ndarray  # (rows,)
    click: np.ndarray  # (rows,)


class Chances(NamedTuple):
    """The model as tables. The derivatives by their logarithms come in the same form."""

    share: np.ndarray  # (K,)
    keenness: np.ndarray  # (K,) on the odds of a click
    relevance: np.ndarray  # (items,)
    attention: np.ndarray  # (cells,)
    discount: np.ndarray  # (cells,) f
    patience: np.ndarray  # (cells,) exp(-μh)
    within: np.ndarray  # (K, 2)
    turn: np.ndarray  # (K, turn cells)
    leaves_within: bool

    @property
    def factor(self) -> np.ndarray:
        return self.attention * self.discount


class Predictions(NamedTuple):
    """Each given the user's log up to there."""

    click: np.ndarray  # (rows,)
    presence: np.ndarray  # (rows,) that the user is still looking
    turn: np.ndarray  # (pages,)
    kind: np.ndarray  # (users, K) after their whole log


@inlined
def _appeal(log: Layout, model: Chances, kind: int, row: int) -> tuple[float, float]:
    """The chance of a click without fatigue, and d log of that / d log (u a)."""
    z = model.relevance[log.item[row]] * model.attention[log.cell[row]]
    if z >= 1:
        return 1.0, 0.0
    if len(model.keenness) == 1:
        return z, 1.0
    give = 1 / (1 - z + z * model.keenness[kind])
    return z * model.keenness[kind] * give, give


@inlined
def _click(log: Layout, model: Chances, kind: int, row: int) -> float:
    return min(_appeal(log, model, kind, row)[0] * model.discount[log.cell[row]], SUREST_CLICK)


@inlined
def _going_on(log: Layout, model: Chances, kind: int, row: int) -> float:
    return min(model.within[kind, int(log.click[row])] * model.patience[log.cell[row]], _SUREST_STAY)


@inlined
def _turn(log: Layout, model: Chances, kind: int, page: int) -> float:
    turn = model.turn[kind, log.turn_cell[page]]
    if not model.leaves_within:
        for row in range(log.rows[page], log.rows[page + 1]):
            turn *= model.patience[log.cell[row]]
    return min(turn, _SUREST_STAY)


@inlined
def _past_row(
    log: Layout, model: Chances, kind: int, row: int, there: float, gone: float
) -> tuple[float, float]:
    """Someone who is gone can only skip."""
    z, click = _click(log, model, kind, row), log.click[row]
    there, gone = there * (z if click else 1 - z), 0.0 if click else gone
    if model.leaves_within:
        on = _going_on(log, model, kind, row)
        return there * on, gone + there * (1 - on)
    return there, gone


@inlined
def _past_page(ending: int, turn: float, there: float, gone: float) -> float:
    return 1e-300 + (
        there * turn if ending == TURNED else gone + there * (1 - turn if ending == LEFT else 1.0)
    )


@inlined
def _log_chance(log: Layout, model: Chances, kind: int, user: int) -> float:
    there, taken_out = model.share[kind], 0.0
    for page in range(log.pages[user], log.pages[user + 1]):
        gone = 0.0
        for row in range(log.rows[page], log.rows[page + 1]):
            there, gone = _past_row(log, model, kind, row, there, gone)
            both = there + gone + 1e-300
            if both < _TINY:
                there, gone, taken_out = there / both, gone / both, taken_out + math.log(both)
        there = _past_page(log.ending[page], _turn(log, model, kind, page), there, gone)
    return taken_out + math.log(there)


@inlined
def _add_derivatives(log: Layout, model: Chances, kind: int, page: int, weight: float, out: Chances) -> None:
    """Those of a log with nothing hidden, each weighted by the chance that the user `looked`."""
    first, end, ending = log.rows[page], log.rows[page + 1], log.ending[page]
    turn, doubtful, whole = _turn(log, model, kind, page), end, 1.0
    if model.leaves_within and ending != TURNED:  # they may have left anywhere from their last click on
        doubtful, there, gone = end - 1, 1.0, 0.0
        while doubtful > first and not log.click[doubtful]:
            doubtful -= 1
        for row in range(doubtful, end):
            there, gone = _past_row(log, model, kind, row, there, gone)
        whole = _past_page(ending, turn, there, gone)
    looked, there, gone = weight, 1.0, 0.0
    for row in range(first, end):
        z = _click(log, model, kind, row)
        slope = (weight if log.click[row] else -looked * z / (1 - z)) * (z < SUREST_CLICK)
        appeal, give = _appeal(log, model, kind, row)
        out.keenness[kind] += slope * (1 - appeal)
        out.relevance[log.item[row]] += slope * give
        out.attention[log.cell[row]] += slope * give
        out.discount[log.cell[row]] += slope
        if model.leaves_within:
            on, looked_here = _going_on(log, model, kind, row), looked
            if row >= doubtful:
                there, gone = _past_row(log, model, kind, row, there, gone)
                looked = weight * (1 - gone / whole)
            slope = (looked - (looked_here - looked) * on / (1 - on)) * (on < _SUREST_STAY)
            out.within[kind, int(log.click[row])] += slope
            out.patience[log.cell[row]] += slope
    if ending != UNKNOWN and turn < _SUREST_STAY:
        slope = weight if ending == TURNED else -looked * turn / (1 - turn)
        out.turn[kind, log.turn_cell[page]] += slope
        for row in range(first, first if model.leaves_within else end):
            out.patience[log.cell[row]] += slope


@entry_point
def score(
    log: Layout, model: Chances, users: np.ndarray, by_user: np.ndarray, out: Chances, kinds: np.ndarray
) -> None:
    """Writes the log-chance of each of these users, and adds their derivatives to `out`. `kinds` is scratch."""
    for at in range(len(users)):
        user, most, total = users[at], -np.inf, 0.0
        for kind in range(len(kinds)):
            kinds[kind] = _log_chance(log, model, kind, user)
            most = max(most, kinds[kind])
        for kind in range(len(kinds)):
            kinds[kind] = math.exp(kinds[kind] - most)
            total += kinds[kind]
        by_user[at] = most + math.log(total)
        for kind in range(len(kinds)):
            out.share[kind] += kinds[kind] / total
            for page in range(log.pages[user], log.pages[user + 1]):
                _add_derivatives(log, model, kind, page, kinds[kind] / total, out)


@entry_point
def predict(log: Layout, model: Chances, out: Predictions, gone: np.ndarray) -> None:
    """Follow each user, with `there` and `gone` for every kind scaled to add up to 1. `out` starts at zero."""
    for user in range(len(log.pages) - 1):
        there = out.kind[user]
        for kind in range(len(gone)):
            there[kind] = model.share[kind]
        for page in range(log.pages[user], log.pages[user + 1]):
            gone[:] = 0.0
            for row in range(log.rows[page], log.rows[page + 1]):
                total = 1e-300
                for kind in range(len(gone)):
                    out.presence[row] += there[kind]
                    out.click[row] += there[kind] * _click(log, model, kind, row)
                    there[kind], gone[kind] = _past_row(log, model, kind, row, there[kind], gone[kind])
                    total += there[kind] + gone[kind]
                for kind in range(len(gone)):
                    there[kind], gone[kind] = there[kind] / total, gone[kind] / total
            total = 0.0
            for kind in range(len(gone)):
                turn = _turn(log, model, kind, page)
                out.turn[page] += there[kind] * turn
                there[kind] = _past_page(log.ending[page], turn, there[kind], gone[kind])
                total += there[kind]
            for kind in range(len(gone)):
                there[kind] /= total
