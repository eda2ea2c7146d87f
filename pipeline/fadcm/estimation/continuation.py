"""The continuation probabilities g (after a click) and q (after a skip), with CIs clustered by user."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import polars as pl

from fadcm._duck import connect, query
from fadcm.sessions.pauses import EXIT_UNIT
from fadcm.sessions.sums import user_moments
from fadcm.stats.clustered import covariance_from_moments, ratio_influence, small_sample_factor
from fadcm.stats.estimate import Estimate
from fadcm.stats.intervals import effective_size, proportion, symmetric


class Exits(NamedTuple):
    """A row of continuation.sql."""

    clicks: int
    skips: int
    click_exits: float
    skip_exits: float
    g: float | None
    q: float | None


@dataclass(frozen=True)
class Continuation:
    exits: Exits
    g: Estimate
    q: Estimate
    difference: Estimate
    click_rate: Estimate  # of all impressions, censored or not
    covariance: np.ndarray  # (2, 2) of g and q
    page_table: pl.DataFrame


def count_exits(outcomes: pl.DataFrame) -> Exits:
    with connect() as database:
        database.register("outcomes", outcomes.to_arrow())
        return Exits(*database.sql(query("continuation")).fetchall()[0])


def _covariance(exits: Exits, moments: Mapping[str, int]) -> np.ndarray:
    """The covariance of g and q, clustered by user.

    With c a user's clicks and x their exits after one, 1 - g = Σ x / Σ c. Likewise, 1 - q = Σ y / Σ s for the skips s
    and their exits y. user_moments.sql holds the sums of products, with exits counted in `EXIT_UNIT`s.
    """
    influences = [
        ratio_influence("x", "c", Fraction(exits.click_exits) * EXIT_UNIT, exits.clicks),
        ratio_influence("y", "s", Fraction(exits.skip_exits) * EXIT_UNIT, exits.skips),
    ]
    products = [[covariance_from_moments(one, other, moments) for other in influences] for one in influences]
    factors = np.sqrt([small_sample_factor(moments[users]) for users in ("clicking_users", "skipping_users")])
    return np.array(products) / EXIT_UNIT**2 * np.outer(factors, factors)


def _share(value: float | None, variance: float, users: int) -> Estimate:
    return Estimate() if value is None else proportion(value, effective_size(value, variance, users), users)


def estimate_continuation(outcomes: pl.DataFrame, moments: Mapping[str, int]) -> Continuation:
    exits = count_exits(outcomes)
    return _with_intervals(exits, moments, _by_page(outcomes, exits))


def _with_intervals(exits: Exits, moments: Mapping[str, int], page_table: pl.DataFrame) -> Continuation:
    covariance = _covariance(exits, moments)
    users = moments["clicking_users"], moments["skipping_users"]
    difference = Estimate()
    if exits.g is not None and exits.q is not None:
        variance = float(covariance[0, 0] + covariance[1, 1] - 2 * covariance[0, 1])
        value, low, high = symmetric(exits.g - exits.q, variance, min(users) if variance > 1e-18 else 0)
        difference = Estimate(value, low and max(low, -1.0), high and min(high, 1.0))
    g = _share(exits.g, covariance[0, 0], users[0])
    q = _share(exits.q, covariance[1, 1], users[1])
    return Continuation(exits, g, q, difference, _click_rate(moments), covariance, page_table)


def without_users(whole: Continuation, moments: Counter[str], users: pl.DataFrame) -> Continuation:
    """The estimates without these rows of users.sql. The page table still covers the whole log."""
    if users.is_empty():
        return whole
    with connect() as database:
        database.register("users", users.to_arrow())
        rest = Counter(moments)
        rest.subtract(user_moments(database))
    clicks = whole.exits.clicks - int(users["c"].sum())
    skips = whole.exits.skips - int(users["s"].sum())
    after_click = max(0.0, whole.exits.click_exits - int(users["x"].sum()) / EXIT_UNIT)
    after_skip = max(0.0, whole.exits.skip_exits - int(users["y"].sum()) / EXIT_UNIT)
    g, q = (
        max(0.0, 1 - left / seen) if seen else None
        for left, seen in ((after_click, clicks), (after_skip, skips))
    )
    return _with_intervals(Exits(clicks, skips, after_click, after_skip, g, q), rest, whole.page_table)


def _click_rate(moments: Mapping[str, int]) -> Estimate:
    influence = ratio_influence("k", "n", moments["k"], moments["n"])
    variance = covariance_from_moments(influence, influence, moments) * small_sample_factor(moments["users"])
    return _share(moments["k"] / moments["n"], variance, moments["users"])


def _by_page(outcomes: pl.DataFrame, exits: Exits) -> pl.DataFrame:
    """A table of g and q, their values if no user ever loaded a next page, and the rate at which users do."""
    known = outcomes.filter(~pl.col("is_censored"))
    floor = count_exits(known.with_columns(is_exit=True))
    rows = []
    for after, value, least, clicked in (
        ("click", exits.g, floor.g, True),
        ("skip", exits.q, floor.q, False),
    ):
        pages = known.filter((pl.col("clicks") > 0) == clicked)
        count = int(pages["pages"].sum())
        onward = int(pages.filter(~pl.col("is_exit"))["pages"].sum())
        share = least / value if value and least is not None else None
        rows.append((after, value, least, share, count, onward / count if count else None))
    shares = dict.fromkeys(["per_impression", "page_structure_alone", "share_from_pages"], pl.Float64)
    return pl.DataFrame(
        rows, {"after": pl.String, **shares, "pages": pl.Int64, "per_page": pl.Float64}, orient="row"
    )
