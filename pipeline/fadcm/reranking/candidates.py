"""The sessions to replay, and the candidates that each of their pages could have shown."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from fadcm._arrays import combined, starts
from fadcm.sessions.sample import Sample, within_budget
from fadcm.sessions.visits import bounds, ranks, spread, totals

_MAX_PAGES_OF_A_SESSION = 50  # later ones stay as they were logged
_FILTERED_RECURRENCE = (
    0.2  # seen items count as filtered if they recur at under this share of unshown candidates' rate
)


class Chosen(NamedTuple):
    """Whole sessions of the sample."""

    rows: np.ndarray
    pages: np.ndarray  # their numbers in the sample
    is_free: np.ndarray  # for each page: whether it is re-ranked and counts towards the lift


def choose_sessions(sample: Sample, is_wanted: np.ndarray, most_pages: float) -> Chosen:
    """Choose some users' sessions that have a wanted page. `is_wanted` has a flag for each row."""
    pages = bounds(sample.begins_page)
    first = pages[:-1]
    sessions = bounds(sample.begins_session[first])
    is_free = totals(is_wanted, pages) == np.diff(pages)
    is_free &= ranks(sessions) < _MAX_PAGES_OF_A_SESSION
    is_free &= within_budget(sample.user[first], most_pages, is_free.sum())
    is_in = spread(totals(is_free, sessions) > 0, sessions)
    return Chosen(np.flatnonzero(spread(is_in, pages)), np.flatnonzero(is_in), is_free[is_in])


@dataclass(frozen=True)
class Candidates:
    """The candidates of the chosen sessions' pages, shown or not. A `place` is one of those sessions' rows."""

    begins_page: np.ndarray  # (places,) as are the next three
    begins_session: np.ndarray
    surface: np.ndarray
    click: np.ndarray
    is_free: np.ndarray  # (pages,) see `Chosen`
    filters_seen: bool  # whether the ranker leaves out what the session has shown
    page: np.ndarray  # (candidates,) among the chosen pages; sorted by page, then by descending score
    key: np.ndarray  # of its item
    item: np.ndarray  # in the sample; -1 for one that is not there
    category: np.ndarray
    score: np.ndarray
    value: np.ndarray  # 0 for none
    logged: np.ndarray  # (places,) the candidate that was shown there
    is_pinned: np.ndarray  # (places,)

    @cached_property
    def page_places(self) -> np.ndarray:
        return bounds(self.begins_page)

    @cached_property
    def session_pages(self) -> np.ndarray:
        return bounds(self.begins_session[self.page_places[:-1]])

    @cached_property
    def page_candidates(self) -> np.ndarray:
        return bounds(starts(self.page))

    @cached_property
    def session_item(self) -> np.ndarray:
        """An id for each candidate's session and item."""
        session = spread(np.arange(len(self.session_pages) - 1), self.session_pages)
        return combined(session[self.page], np.unique(self.key, return_inverse=True)[1])

    @cached_property
    def is_counted(self) -> np.ndarray:
        """For each place, whether it counts towards the lift."""
        return spread(self.is_free, self.page_places)


def shown_of(sample: Sample, chosen: Chosen, item_keys: np.ndarray) -> pl.DataFrame:
    """The chosen rows as a table. Those whose order is unknown are sorted by score."""
    rows = chosen.rows
    page = np.cumsum(sample.begins_page[rows]) - 1
    columns = {
        "page": page,
        "session": np.cumsum(sample.begins_session[rows]),
        "step": np.cumsum(starts(page, sample.slot[rows], np.where(sample.size[rows] == 1, rows, 0))),
        "item": item_keys[sample.item[rows]],
        "score": sample.score[rows],
        "value": sample.value[rows],
        "category": sample.category[rows],
        "is_pinned": sample.is_pinned[rows],
        "is_shuffled": sample.is_randomized[rows],
    }
    shown = pl.DataFrame(columns).sort("step", -pl.col("score"), maintain_order=True)
    return shown.drop("step").with_row_index("place")


def _recurrence_rates(candidates: pl.DataFrame) -> tuple[float, float]:
    """How often a candidate is also one on the session's next page: if it was shown, and if it was not."""
    following = candidates.select("session", "item", page=pl.col("page") - 1, again=True)
    has_next = candidates.join(
        following.select("session", "page").unique(), on=["session", "page"], how="semi"
    )
    found = has_next.join(following, on=["session", "page", "item"], how="left")
    again = found["again"].is_not_null().to_numpy()
    was_shown = found["place"].is_not_null().to_numpy()
    shown, unshown = (float(again[among].sum() / max(among.sum(), 1)) for among in (was_shown, ~was_shown))
    return shown, unshown


def with_candidates(shown: pl.DataFrame, logged: pl.DataFrame) -> tuple[pl.DataFrame, bool]:
    """Merge the shown items with the `logged` candidates, and detect whether the ranker filters out seen items.

    If it does, and its unshown candidates mostly recur, a shown item is assumed to remain a candidate for the
    session's later pages. It would have been one, had it not been shown.
    """
    sessions = shown.select("page", "session").unique()
    others = logged.join(shown, on=["page", "item"], how="anti").join(sessions, on="page")
    candidates = pl.concat([shown, others], how="diagonal")
    covered = sessions.join(logged, on="page", how="semi")
    of_shown, of_unshown = _recurrence_rates(candidates.join(covered, on="page", how="semi"))
    filters_seen = of_shown < _FILTERED_RECURRENCE * of_unshown
    if filters_seen and of_unshown > 0.5:
        earlier = shown.filter(~pl.col("is_pinned")).select(
            "session", "item", "score", "value", shown_on="page"
        )
        earlier = earlier.join(covered, on="session")
        earlier = earlier.filter(pl.col("shown_on") < pl.col("page")).sort("shown_on").drop("shown_on")
        earlier = earlier.unique(["page", "item"], keep="last").join(
            candidates, on=["page", "item"], how="anti"
        )
        candidates = pl.concat([candidates, earlier], how="diagonal")
    return candidates, filters_seen


def in_order(candidates: pl.DataFrame) -> pl.DataFrame:
    """Sort by page and score. Ties keep their logged order unless it was shuffled: no order may depend on a shuffle."""
    logged = pl.when(~pl.col("is_shuffled")).then("place")
    return candidates.sort("page", -pl.col("score"), logged, "item", nulls_last=True)


def sample_items(item_keys: np.ndarray, key: np.ndarray) -> np.ndarray:
    """The index of each key among the sorted `item_keys`, or -1."""
    item = np.searchsorted(item_keys, key).clip(max=len(item_keys) - 1)
    return np.where(item_keys[item] == key, item, -1)


def page_candidates_of(
    sample: Sample,
    chosen: Chosen,
    item_keys: np.ndarray,
    table: pl.DataFrame,
    category: np.ndarray,
    filters_seen: bool,
) -> Candidates:
    """Build the candidates from a `table` sorted by `in_order`."""
    key = table["item"].to_numpy()
    logged = table.with_row_index("offer").drop_nulls("place").sort("place")
    return Candidates(
        begins_page=sample.begins_page[chosen.rows],
        begins_session=sample.begins_session[chosen.rows],
        surface=sample.surface[chosen.rows],
        click=sample.click[chosen.rows],
        is_free=chosen.is_free,
        filters_seen=filters_seen,
        page=table["page"].to_numpy(),
        key=key,
        item=sample_items(item_keys, key),
        category=category,
        score=table["score"].to_numpy(),
        value=table["value"].to_numpy().clip(0),
        logged=logged["offer"].to_numpy().astype(np.int64),
        is_pinned=logged["is_pinned"].to_numpy(),
    )
