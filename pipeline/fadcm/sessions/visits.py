"""Impressions in a nested layout: users, sessions, pages, steps."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fadcm.roles import CARRIED_ROLES, ROLES


class Visits(NamedTuple):
    """Impressions with CSR-style offset arrays, called levels: each holds its groups' offsets into the next.

    So session s has the pages `range(pages[s], pages[s + 1])`. A step is a group of impressions whose order
    is unknown: the whole page, or those that share a position.
    """

    sessions: np.ndarray  # (users + 1,)
    pages: np.ndarray  # (sessions + 1,)
    steps: np.ndarray  # (pages + 1,)
    rows: np.ndarray  # (steps + 1,)
    user: np.ndarray  # (users,) keys
    time: np.ndarray  # (pages,)
    item: np.ndarray  # (rows,) keys
    click: np.ndarray  # (rows,)
    carried: tuple[np.ndarray, ...]  # see `pack_carried`

    def column(self, role: str) -> np.ndarray:
        """(rows,) the values of one of `CARRIED_ROLES`, whether or not the log has it."""
        values = self.carried[CARRIED_ROLES.index(role)]
        return values if len(values) else absent_column(role, len(self.item))

    @property
    def page_rows(self) -> np.ndarray:
        """(pages + 1,) where each page's impressions begin."""
        return self.rows[self.steps]

    @property
    def session_rows(self) -> np.ndarray:
        return self.rows[self.steps[self.pages]]

    @property
    def user_rows(self) -> np.ndarray:
        return self.rows[self.steps[self.pages[self.sessions]]]


def pack_carried(columns: Mapping[str, np.ndarray]) -> tuple[np.ndarray, ...]:
    """An array for each of `CARRIED_ROLES`, empty where the log lacks it.

    Compiled code takes `Visits` whole. It cannot take a mapping, and this tuple has one type for all logs.
    """
    return tuple(columns.get(role, np.empty(0, ROLES[role].dtype)) for role in CARRIED_ROLES)


def absent_column(role: str, rows: int) -> np.ndarray:
    """The values of an optional role that the log lacks. They take no memory, and cannot be written to."""
    return np.broadcast_to(np.array(ROLES[role].absent, ROLES[role].dtype), rows)


def bounds(is_first: np.ndarray) -> np.ndarray:
    """Build an offset array from flags that mark the first member of each group."""
    return np.append(np.flatnonzero(is_first), len(is_first)).astype(np.int32)


def kept_bounds(level: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """Return the offset array after keeping only these groups."""
    return np.append(0, np.cumsum(np.diff(level)[keep])).astype(np.int32)


def rows_of_groups(level: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return the indexes of these groups' members, in the order of `groups`."""
    chosen = kept_bounds(level, groups)
    return spread(level[groups], chosen) + ranks(chosen)


def ranks(level: np.ndarray) -> np.ndarray:
    """For each member, how many of its group come before it."""
    return np.arange(level[-1], dtype=np.int32) - spread(level[:-1], level)


def spread(values: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Each group's value, once for each of its members."""
    return np.repeat(values, np.diff(level))


def totals(values: np.ndarray, level: np.ndarray) -> np.ndarray:
    """The sum over each group's members."""
    return np.add.reduceat(values, level[:-1], dtype=np.int64)
