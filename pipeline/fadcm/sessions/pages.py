"""Groups impressions into pages, and pages into sessions."""

from __future__ import annotations

from typing import NamedTuple

import duckdb
import numpy as np
import polars as pl

from fadcm._arrays import starts
from fadcm._duck import connect, query
from fadcm._jit import entry_point
from fadcm.sessions.cutting import Cutting
from fadcm.sessions.impressions import Impressions
from fadcm.sessions.visits import Visits, bounds, pack_carried


class PageColumns(NamedTuple):
    """One row per page: a user's impressions with the same time and request.

    A step is a group of a page's impressions whose order is unknown.
    """

    first_row: np.ndarray
    first_step: np.ndarray
    size: np.ndarray
    clicks: np.ndarray
    last_size: np.ndarray  # of its last step: the impressions that may have come last
    last_clicks: np.ndarray

    def table(self, seen: Impressions, with_sessions: bool) -> pl.DataFrame:
        """Return the pages as the table that `cut` takes."""
        roles = ["user", "time"]
        if with_sessions:
            roles.append("session")
        return pl.DataFrame(
            {role: getattr(seen, role).take(self.first_row) for role in roles}
            | {name: getattr(self, name) for name in ("size", "clicks", "last_size", "last_clicks")}
        )


@entry_point
def _find_pages(
    user: np.ndarray,
    session: np.ndarray,
    time: np.ndarray,
    request: np.ndarray,
    position: np.ndarray,
    click: np.ndarray,
    pages: PageColumns,
    begins_step: np.ndarray,
) -> int:
    """Fill `pages` from the columns of `Impressions`, and return the number of pages."""
    page = -1
    step = -1
    for row in range(len(user)):
        begins_page = (
            row == 0
            or user[row] != user[row - 1]
            or session[row] != session[row - 1]
            or time[row] != time[row - 1]
            or request[row] != request[row - 1]
        )
        begins_step[row] = begins_page or position[row] != position[row - 1]
        if begins_step[row]:
            step += 1
        if begins_page:
            page += 1
            pages.first_row[page] = row
            pages.first_step[page] = step
            pages.size[page] = 0
            pages.clicks[page] = 0
        if begins_step[row]:
            pages.last_size[page] = 0
            pages.last_clicks[page] = 0
        pages.size[page] += 1
        pages.clicks[page] += click[row]
        pages.last_size[page] += 1
        pages.last_clicks[page] += click[row]
    return page + 1


def pages_of(seen: Impressions) -> tuple[PageColumns, np.ndarray]:
    """Return the pages, and a flag on each impression that begins a step."""
    rows = len(seen.user)
    pages = PageColumns(*(np.empty(rows, np.int32) for _ in PageColumns._fields))
    begins_step = np.empty(rows, np.bool_)
    count = _find_pages(
        seen.user, seen.session, seen.time, seen.request, seen.position, seen.click, pages, begins_step
    )
    return PageColumns(*(column[:count] for column in pages)), begins_step


def cut(pages: pl.DataFrame, cutting: Cutting, database: duckdb.DuckDBPyConnection) -> None:
    """Sessionize the pages into the temporary table `sessions`, one row per page. See sessions.sql."""
    absent = {name: pl.lit(None, pl.Int64) for name in ("since", "known_pause") if name not in pages}
    if cutting.has_own_sessions:
        pages = pages.with_row_index("place")
    database.register("pages", pages.with_columns(**absent).to_arrow())
    database.execute(
        f"create temp table sessions as {query('own_sessions' if cutting.has_own_sessions else 'sessions')}",
        {"gap": cutting.gap, "log_end": cutting.log_end},
    )


def visits_of(seen: Impressions, cutting: Cutting) -> Visits:
    pages, begins_step = pages_of(seen)
    table = pages.table(seen, cutting.has_own_sessions).with_row_index("page")
    is_exit = np.zeros(len(table), np.bool_)
    with connect() as database:
        cut(table, cutting, database)
        is_exit[database.sql("select page from sessions where is_exit").fetchnumpy()["page"]] = True
    session_pages = bounds(np.roll(is_exit, 1))  # a session begins after each exit
    session_user = table["user"].to_numpy()[session_pages[:-1]]
    user_sessions = bounds(starts(session_user))
    step_rows = bounds(begins_step)
    return Visits(
        sessions=user_sessions,
        pages=session_pages,
        steps=np.append(pages.first_step, len(step_rows) - 1).astype(np.int32),
        rows=step_rows,
        user=session_user[user_sessions[:-1]],
        time=table["time"].to_numpy(),
        item=seen.item,
        click=seen.click.astype(np.bool_),
        carried=pack_carried(seen.carried),
    )
