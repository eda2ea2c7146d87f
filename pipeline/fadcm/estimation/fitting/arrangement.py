"""A sample, converted to the arrays that the click model's likelihood reads.

There are two arrangements. *In pages* keeps the logged pages. *By item* makes every item a page of its own, as in
the paper's model. Each is built in four steps:

1. Rows whose order is unknown are put in an arbitrary one (`_in_some_order`).
2. Each page gets its ending: the user loaded the next page, left, or it is unknown (`_endings`).
3. Pages are grouped into cells by surface, size, page number and click (`_page_cells`).
4. Rows are grouped into cells that agree on every covariate of the model (`_cells`).

Position bias, fatigue and continuation then need computing only once per cell.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse

from fadcm._arrays import combined, sort_rows
from fadcm.estimation.fitting.design import Design, in_order
from fadcm.estimation.fitting.observations import CONTINUED, LEFT, UNKNOWN, Observations
from fadcm.estimation.fitting.poisson import count_table
from fadcm.model.behaviour import TERMS
from fadcm.model.terms.cells import EVENTS_PER_KNOT, Cells, PageCells, choose_knots
from fadcm.model.terms.pages import LARGEST_PAGE
from fadcm.sessions.sample import CAP, Sample
from fadcm.sessions.visits import bounds, kept_bounds, ranks, spread, totals

_MAX_ITEMS = 20_000  # less shown items are pooled into one
_ITEMS_FOR_A_TREND = 30
_MIN_SPREAD = 0.2  # standard deviation of the items' log impressions, for a trend
_MAX_SIZES = 12  # page sizes with their own next-page probability
_LAST_PAGE_NUMBER_KNOT = 7  # if page sizes vary: the exact reward costs sizes times page numbers
_COMMON_END = 0.05  # of sessions; if fewer reach the maximum length, their list is assumed to have run out


@dataclass(frozen=True)
class Arranged:
    design: Design
    observations: Observations
    row: np.ndarray  # (rows,) the index in the sample
    user: np.ndarray  # (pages,) as are the fields below
    fold: np.ndarray
    number: np.ndarray  # the page's number in its session
    cut: np.ndarray  # see `cutting_loss`

    @property
    def size(self) -> np.ndarray:
        return np.diff(self.observations.rows)

    @property
    def first_row(self) -> np.ndarray:
        """(pages,) the index in the sample of each page's first row."""
        return self.row[self.observations.rows[:-1]]

    def where(self, keep: np.ndarray) -> Arranged:
        """Select sessions. `keep` has a flag for each row of the sample, constant within a session."""
        log = self.observations
        pages = keep[self.first_row]
        if pages.all():
            return self
        rows = np.flatnonzero(spread(pages, log.rows))
        user = self.user[pages]
        observations = Observations(
            pages=_user_bounds(user),
            rows=kept_bounds(log.rows, pages),
            ending=log.ending[pages],
            page_cell=log.page_cell[pages],
            item=log.item.take(rows),
            cell=log.cell.take(rows),
            click=log.click.take(rows),
        )
        by_page = {name: getattr(self, name)[pages] for name in ("fold", "number", "cut")}
        return replace(self, observations=observations, row=self.row[rows], user=user, **by_page)

    @cached_property
    def shown(self) -> scipy.sparse.csr_array:
        """(items, cells) impression counts."""
        log = self.observations
        return count_table(log.item, log.cell, None, (self.design.items, len(self.design.share)))

    @cached_property
    def item_clicks(self) -> np.ndarray:
        log = self.observations
        return np.bincount(log.item[log.click], minlength=self.design.items)


def _user_bounds(user: np.ndarray) -> np.ndarray:
    return bounds(np.diff(user, prepend=-1) != 0)


def _items_by_popularity(sample: Sample) -> np.ndarray:
    """Each row's item, numbered from the most shown."""
    shown = np.bincount(sample.item)
    return np.argsort(np.argsort(-shown, kind="stable")).clip(max=_MAX_ITEMS).astype(np.int32)[sample.item]


def _item_columns(shown: np.ndarray) -> np.ndarray:
    """Covariates for the prior mean of the item effects: an intercept and a quadratic in log impressions.

    Without the quadratic, a ranker that puts good items first would be mistaken for position bias.
    """
    x = np.log(np.minimum.accumulate(shown))  # the pooled items count as the least shown
    if len(x) < _ITEMS_FOR_A_TREND or x.std() < _MIN_SPREAD:
        return np.ones((len(x), 1))
    x = (x - np.average(x, weights=shown)) / x.std()
    return np.column_stack([np.ones(len(x)), x, x**2 / 2])


def _in_some_order(sample: Sample) -> np.ndarray:
    """The sample's rows, with each group of unknown order shuffled independently of its items."""
    rows = np.arange(len(sample.item), dtype=np.int32)
    if (sample.size == 1).all():
        return rows
    step = np.cumsum(sample.begins_page | (sample.slot != np.roll(sample.slot, 1)))
    tiebreak = np.random.default_rng(0).integers(2**16, size=len(rows))
    return sort_rows([step, tiebreak, rows])[2].astype(np.int32)


def _endings(
    ends_session: np.ndarray, is_censored: np.ndarray, number: np.ndarray
) -> tuple[np.ndarray, int | None]:
    """How each page ended, and the page number at which all sessions stop, if there is one.

    If few sessions reach the maximum length, their list may just have run out, so their ending is unknown. If many
    do, stopping there is how the product works, and the model should learn it.
    """
    ending = np.where(ends_session, LEFT, CONTINUED).astype(np.int8)
    ending[is_censored] = UNKNOWN
    last_number = int(number.max())
    is_longest = ends_session & (number == last_number)
    if is_longest.sum() >= max(_COMMON_END * ends_session.sum(), EVENTS_PER_KNOT):
        return ending, last_number if last_number <= CAP else None
    if last_number > 0:
        ending[is_longest] = UNKNOWN
    return ending, None


def _page_cells(
    surfaces: int, number: np.ndarray, size: np.ndarray, ending: np.ndarray, stops_at: int | None
) -> PageCells:
    """Define the page cells. The most common size is the reference, and the next most common get a class each."""
    sizes, pages = np.unique(size[ending != UNKNOWN], return_counts=True)
    common = np.argsort(-pages, kind="stable")[1 : _MAX_SIZES + 1]
    own_sizes = np.sort(sizes[common[pages[common] >= EVENTS_PER_KNOT]])
    knots = choose_knots(number[ending == LEFT], _LAST_PAGE_NUMBER_KNOT if len(own_sizes) else CAP)
    if stops_at:
        knots = np.union1d(knots[knots < stops_at], [stops_at - 1, stops_at])
    return PageCells(surfaces, own_sizes, knots)


def _cells(
    sample: Sample, row: np.ndarray, pages: np.ndarray, is_ordered: bool, of_fatigue: dict[str, np.ndarray]
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The covariate values of each cell, and the cell of each row."""
    position = ranks(bounds(sample.begins_session))
    of_arrangement = {
        "start": spread(position[pages[:-1]], pages).clip(max=CAP),
        "slot": ranks(pages).clip(max=CAP) * is_ordered,
    }
    names = dict.fromkeys(name for term in in_order(TERMS) for name in term.reads)
    counts = {
        name: of_arrangement[name] if name in of_arrangement else getattr(sample, name)[row] for name in names
    }
    counts |= of_fatigue
    cell = combined(*counts.values())
    example = np.zeros(cell.max() + 1, np.int64)  # a row of each cell
    example[cell] = np.arange(len(cell))
    unsplit = dict.fromkeys(("matches", "category"), np.zeros(len(example), np.uint8))
    return unsplit | {name: count[example] for name, count in counts.items()}, cell


def arrange(
    sample: Sample,
    in_pages: bool,
    surfaces: tuple[str, ...] = ("",),
    first_day: int = 0,
    threads: int = 1,
    categories: Sequence[str] = (),
    splits_recent: bool = False,
    own_categories: tuple[int, ...] = (),
) -> Arranged:
    """Arrange a sample in pages or by item. Spline knots follow the clicks and exits of `first_day` and earlier."""
    row = _in_some_order(sample)
    click = sample.click[row]
    logged_pages = bounds(sample.begins_page)
    pages = logged_pages if in_pages else np.arange(len(row) + 1, dtype=np.int32)
    first = pages[:-1]
    last = pages[1:] - 1
    ends_logged_page = np.roll(sample.begins_page, -1)[last]
    ends_session = np.roll(sample.begins_session, -1)[last]
    number = ranks(bounds(sample.begins_session[first]))
    size = np.diff(pages).clip(max=LARGEST_PAGE)

    ending, stops_at = _endings(ends_session, sample.is_censored[last] & ends_logged_page, number)
    is_early = sample.day >= first_day
    page_cells = _page_cells(
        len(surfaces), number, size, np.where(is_early[first], ending, UNKNOWN), stops_at
    )
    is_ordered = in_pages and sample.is_ordered
    of_fatigue = {"matches": sample.matches[row]} if splits_recent else {}
    if own_categories:
        of_fatigue["category"] = (sample.category * np.isin(sample.category, own_categories))[row]
    counts, cell = _cells(sample, row, pages, is_ordered, of_fatigue)
    rows = np.bincount(cell)
    clicks = np.bincount(cell[click & is_early], minlength=len(rows))
    item = _items_by_popularity(sample)[row]
    user = sample.user[first]
    design = Design(
        cells=Cells(counts, rows, clicks, surfaces, CAP, page_cells),
        share=rows / len(cell),
        item_columns=_item_columns(np.bincount(item)),
        click_rate=float((clicks.sum() + 0.5) / (is_early.sum() + 1)),
        is_ordered=is_ordered,
        threads=threads,
        categories=categories,
    )
    observations = Observations(
        pages=_user_bounds(user),
        rows=pages,
        ending=ending,
        page_cell=page_cells.cell_of(sample.surface[first], size, number, totals(click, pages) > 0).astype(
            np.uint32
        ),
        item=item.view(np.uint32),
        cell=cell.view(np.uint32),
        click=click,
    )
    cut = size if in_pages else np.where(ends_session, 0, 2 * (ranks(logged_pages) + 1) + ends_logged_page)
    return Arranged(design, observations, row, user, sample.fold[first], number, cut)


def cutting_loss(train: Arranged, test: Arranged, in_pages: bool) -> np.ndarray:
    """The negative log-probability of each test page's boundary.

    The two arrangements' likelihoods are comparable only if both explain the same data, including where the logged
    pages end. In pages, a page's size is drawn at random, and `cut` is that size. By item, a logged page ends with
    a probability that depends on its items so far: `cut` is twice their number, plus 1 if the page ends here, and 0
    at a session's end.
    """
    seen = np.bincount(train.cut, minlength=test.cut.max(initial=0) + 2) + 0.01
    cases = seen.sum() if in_pages else seen[test.cut] + seen[test.cut ^ 1]
    return -np.log(seen[test.cut] / cases)
