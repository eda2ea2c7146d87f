"""Two traffic simulators for Taobao-format logs. `draw` gives rows of (user, time, item, click, session)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import polars as pl

from fadcm.errors import InputError

_START = 1_494_000_000  # the start of 6 May 2017 in Shanghai
_SECONDS = 8 * 86_400  # to the end of 13 May
_GAP = 1800  # pauses within a session are shorter, and those between sessions longer

# Published counts of the Taobao log. The shares of pages of 1, 3 and 10 are published too; the other
# sizes share the rest so that the mean is right.
_ROWS = 26_557_961
_ADS = 846_811
_CATEGORIES = 6_769
_CLICK_RATE = 0.05144
_PAGE_SIZES = np.arange(1, 11)
_PAGE_SHARES = np.array([0.0536, 0.03, 0.7066, 0.02, 0.01, 0.02, 0.007, 0.006, 0.0059, 0.1409])


class _Traffic:
    relevance: np.ndarray
    category: np.ndarray
    _sessions_spread: tuple[float, float]  # log-normal mean and sigma of sessions per user

    def _sessions(self, count: int, rng: np.random.Generator) -> pl.DataFrame:
        """Rows of (session, page, item, click), in order."""
        raise NotImplementedError

    def draw(self, rows: int, rng: np.random.Generator) -> pl.DataFrame:
        """Draw exactly this many rows. The last session may be cut short."""
        drawn: list[pl.DataFrame] = []
        users = 0
        missing = rows
        per_session = 6.0
        while missing > 0:
            count = min(200_000, int(1.03 * missing / per_session) + 10)
            batch = self._assign_users_and_times(self._sessions(count, rng), count, rng)
            drawn.append(batch.with_columns(pl.col("user") + users).head(missing))
            users += count
            missing -= len(batch)
            per_session = max(1.0, len(batch) / count)
        log = pl.concat(drawn)
        return log.with_columns(pl.col("user").rle_id().cast(pl.Int64))

    def _assign_users_and_times(
        self, rows: pl.DataFrame, sessions: int, rng: np.random.Generator
    ) -> pl.DataFrame:
        """Assign the sessions to users, and spread each user's sessions over the eight days."""
        per_user = np.ceil(rng.lognormal(*self._sessions_spread, sessions)).clip(1, 200).astype(np.int64)
        per_user = per_user[: np.searchsorted(np.cumsum(per_user), sessions) + 1]
        user = np.repeat(np.arange(len(per_user)), per_user)[:sessions]
        pause = rng.lognormal(4.0, 1.2, len(rows)).clip(1, _GAP - 1).astype(np.int64)
        continued = (pl.col("page").diff() > 0) & (pl.col("session").diff() == 0)
        rows = rows.with_columns(offset=pl.when(continued).then(pl.Series(pause)).otherwise(0))
        rows = rows.with_columns(pl.col("offset").cum_sum().over("session"))
        length = rows.group_by("session", maintain_order=True).agg(pl.col("offset").max())["offset"]
        slots = pl.DataFrame({"user": user, "needs": length + _GAP + 1, "place": rng.random(sessions)})
        before = pl.col("needs").cum_sum().over("user") - pl.col("needs")
        free = (_SECONDS - before.max().over("user")).clip(0)
        start = slots.select((pl.col("place").sort().over("user") * free).cast(pl.Int64) + before).to_series()
        session = rows["session"]
        return rows.select(
            user=pl.Series(user).gather(session),
            time=_START + start.gather(session) + pl.col("offset"),
            item="item",
            click="click",
            session="session",
        ).filter(pl.col("time") < _START + _SECONDS)


class Sequential(_Traffic):
    """An exact fatigue-aware DCM: 5 categories of 20 items in random order, one impression per timestamp."""

    _sessions_spread = (0.5, 0.8)

    def __init__(self, rows: int, g: float, q: float, rate: float, rng: np.random.Generator) -> None:
        self._g = g
        self._q = q
        self._rate = rate
        self.category = np.repeat(np.arange(5), 20)
        self.relevance = rng.uniform(0.02, 0.3, 100).round(6)

    def _sessions(self, count: int, rng: np.random.Generator) -> pl.DataFrame:
        lists = rng.permuted(np.tile(np.arange(100, dtype=np.uint8), (count, 1)), axis=1)
        category_counts = np.zeros((count, 5), np.uint8)
        active = np.arange(count)
        steps = []
        for position in range(100):
            item = lists[active, position].astype(np.int64)
            category_count = category_counts[active, self.category[item]]
            category_counts[active, self.category[item]] += 1
            click = rng.random(len(item)) < self.relevance[item] * np.exp(
                -self._rate * category_count.astype(float)
            )
            steps.append(
                pl.DataFrame(
                    {"session": active, "page": np.full(len(item), position), "item": item, "click": click}
                )
            )
            active = active[rng.random(len(item)) < np.where(click, self._g, self._q)]
        return pl.concat(steps).sort("session", "page")


class _Continuation(NamedTuple):
    """The probability of loading the next page."""

    after_click: float
    after_none: float


class TaobaoShaped(_Traffic):
    """Taobao-like traffic: pages of mostly 3 or 10 ads, heavy-tailed users and ads, and a 5.1% click rate.

    Each session favours one category, its theme. Users leave between pages, with probabilities calibrated so
    that g and q come near the requested values.
    """

    _sessions_spread = (0.2, 1.5)

    def __init__(self, rows: int, g: float, q: float, rate: float, rng: np.random.Generator) -> None:
        ads = max(300, rows * _ADS // _ROWS)
        categories = min(_CATEGORIES, max(8, ads // 125))
        sizes = 1 / (np.arange(categories) + 3.0)
        self._rate = rate
        self.category = np.sort(rng.choice(categories, ads, p=sizes / sizes.sum()))
        shown = rng.lognormal(0, 2.0, ads).clip(max=max(20, ads / 50))
        self._cumulative = np.cumsum(shown) / shown.sum()
        edges = np.searchsorted(self.category, np.arange(categories + 1))
        self._category_edges = np.concatenate([[0], self._cumulative])[edges]
        self.relevance = (
            rng.gamma(6, 1 / 6, ads) * rng.gamma(25, 1 / 25, categories)[self.category]
        ) * _CLICK_RATE
        self._continuation = _Continuation(0.35, 0.27)
        for _ in range(2):  # calibrate on a pilot
            pilot = self._sessions(100_000, rng)
            self.relevance = (
                (self.relevance * _CLICK_RATE / pilot["click"].to_numpy().mean()).clip(max=1).round(6)
            )
            self._continuation = self._solve_continuation(pilot, g, q)

    @staticmethod
    def _solve_continuation(pilot: pl.DataFrame, g: float, q: float) -> _Continuation:
        pages = pilot.group_by("session", "page", maintain_order=True).agg(
            size=pl.len(), clicks=pl.col("click").sum()
        )
        size = pages["size"].to_numpy()
        clicks = pages["clicks"].to_numpy()
        leave_after_click = (1 - g) * clicks.sum() / (clicks / size).sum()
        skips_on_clicked_pages = (1 - clicks / size)[clicks > 0].sum()  # each as a share of its page
        skip_exits = (1 - q) * (size - clicks).sum() - leave_after_click * skips_on_clicked_pages
        leave_after_none = skip_exits / (clicks == 0).sum()
        if not (0.05 <= leave_after_click <= 1 and 0.05 <= leave_after_none <= 1):
            raise InputError(
                "--kind taobao allows --g and --q from about 0.77 to 0.98; for others use --kind sequential"
            )
        return _Continuation(1 - leave_after_click, 1 - leave_after_none)

    def _sessions(self, count: int, rng: np.random.Generator) -> pl.DataFrame:
        theme = self.category[self._ad(rng.random(count))]
        active = np.arange(count)
        steps: list[pl.DataFrame] = []
        seen = pl.DataFrame(schema={"session": pl.Int64, "category": pl.Int64})
        while len(active):
            session = np.repeat(active, rng.choice(_PAGE_SIZES, len(active), p=_PAGE_SHARES))
            page = pl.DataFrame({"session": session, "item": self._ads(session, theme[session], rng)})
            page = page.with_columns(category=self.category[page["item"].to_numpy()])
            seen = pl.concat([seen, page.drop("item")])
            category_count = (
                seen.select(pl.int_range(pl.len()).over("session", "category")).to_series().tail(len(page))
            )
            probability = self.relevance[page["item"].to_numpy()] * np.exp(
                -self._rate * category_count.to_numpy()
            )
            click = rng.random(len(page)) < probability
            steps.append(page.select("session", page=len(steps), item="item", click=pl.Series(click)))
            clicked = np.bincount(session[click], minlength=count)[active] > 0
            active = active[rng.random(len(active)) < np.where(clicked, *self._continuation)]
            seen = seen.filter(pl.col("session").is_in(pl.Series(active).implode()))
        return pl.concat(steps).sort("session", "page", maintain_order=True)

    def _ad(self, quantile: np.ndarray) -> np.ndarray:
        order = np.argsort(quantile)
        ad = np.empty(len(quantile), np.int64)
        ad[order] = np.searchsorted(self._cumulative, quantile[order])  # far quicker in order
        return ad.clip(max=len(self._cumulative) - 1)

    def _ads(self, session: np.ndarray, theme: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw ads, each from its session's theme with probability 0.4. No page shows an ad twice."""
        low = self._category_edges[theme]
        high = self._category_edges[theme + 1]
        quantile = rng.random(len(session))
        item = self._ad(np.where(rng.random(len(session)) < 0.4, low + quantile * (high - low), quantile))
        rows = np.arange(len(item))  # of the pages that may still repeat an ad
        while len(rows):
            repeated = rows[
                ~pl.Series(session[rows] * len(self._cumulative) + item[rows]).is_first_distinct().to_numpy()
            ]
            item[repeated] = self._ad(rng.random(len(repeated)))
            rows = rows[np.isin(session[rows], session[repeated])]
        return item
