"""A simple click model r, the reward model of the doubly robust estimators. It ignores fatigue and users.

    r(item, position) = the position's click rate · the item's ratio
    the item's ratio  = (its clicks + s) / (those expected at its positions + s)

s is the strength of a prior that is fitted to all items, and shrinks a rare item's ratio to 1. The model is fitted
on counts by item and position, so it never needs all rows at once.

A reward c is counted as (c - floor) / unit clicks. The floor makes it non-negative, and the unit, Σ (c - floor)² over
Σ (c - floor), gives it the variance of a click, so that the same prior applies. For clicks they are 0 and 1.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import polars as pl

from fadcm.estimation.relevance import fit_prior
from fadcm.off_policy.outcome import CLICKS, OUTCOME, Outcome, with_outcome

_IGNORES_THE_ITEM = 1e15  # a strength that makes every ratio 1
_MAX_TOTAL_PROBABILITY = 1.001  # the limit on the sum of a position's probabilities, which may be rounded


def cells_of(rows: pl.DataFrame) -> pl.DataFrame:
    """Counts by item and position, with the lowest and highest probability that the target policy gives each."""
    target = pl.col("target") if "target" in rows else pl.lit(0.0)
    unscored = pl.col("score").null_count() if "score" in rows else pl.lit(0)
    off_scale = pl.col("is_off_scale").sum() if "is_off_scale" in rows else pl.lit(0)
    return (
        with_outcome(rows)
        .group_by("item", "position")
        .agg(
            rows=pl.len().cast(pl.Int64),
            clicks=pl.col("click").sum().cast(pl.Int64),
            total=OUTCOME.sum(),
            squares=(OUTCOME**2).sum(),
            lowest=OUTCOME.min(),
            highest=OUTCOME.max(),
            is_reward=pl.lit("reward" in rows),
            least=target.min(),
            most=target.max(),
            unscored=unscored.cast(pl.Int64),
            off_scale=off_scale.cast(pl.Int64),
        )
    )


def _outcome_of(cells: pl.DataFrame) -> Outcome:
    if not cells["is_reward"].any():
        return CLICKS
    return Outcome("reward", *cells.select(pl.col("lowest").min(), pl.col("highest").max()).row(0))


def _unit_of(cells: pl.DataFrame, floor: float) -> float:
    rows, total, squares = cells.select(pl.col("rows", "total", "squares").sum()).row(0)
    above_floor = total - floor * rows
    if above_floor <= 1e-9 * abs(total):  # every row is at the floor
        return 1.0
    return max((squares - 2 * floor * total + floor**2 * rows) / above_floor, above_floor / rows)


def _merged(parts: pl.DataFrame, floor: float, unit: float) -> pl.DataFrame:
    """One row for each item and position, with the position's click `rate`."""
    clicks = (pl.col("total").sum() - floor * pl.col("rows").sum()) / unit
    cells = parts.group_by("item", "position").agg(
        pl.col("rows").sum(), pl.col("least").min(), pl.col("most").max(), clicks=clicks.clip(0)
    )
    rate = pl.col("clicks").sum().over("position") / pl.col("rows").sum().over("position")
    return cells.sort("item", "position").with_columns(rate=rate)


def _is_policy_known(cells: pl.DataFrame) -> bool:
    """Whether the log reveals the whole target policy. Probabilities that vary by user do not."""
    is_constant = (pl.col("least") == pl.col("most")).all()
    adds_up = (pl.col("most").sum().over("position") < _MAX_TOTAL_PROBABILITY).all()
    return bool(cells.select(is_constant & adds_up).item())


def _prior_strength(cells: pl.DataFrame, items: pl.DataFrame) -> float:
    """The prior strength s, in clicks."""
    overall = max(float(cells["clicks"].sum()), 1) / int(cells["rows"].sum())
    prior = fit_prior(items["clicks"].to_numpy().astype(float), items["expected"].to_numpy() / overall)
    return prior.strength * prior.mean


class ClickModel(NamedTuple):
    positions: pl.DataFrame  # position, rate, and with propensities the policy's mean ratio there
    items: pl.DataFrame  # item, clicks, expected
    strength: float  # s
    top: int
    outcome: Outcome
    unit: float

    @classmethod
    def of(cls, parts: Iterable[pl.DataFrame], top: int, has_items: bool = True) -> ClickModel:
        """Fit it to the `cells_of` all buckets. If it is unknown which items the policy shows, r ignores the item."""
        cells = pl.concat(parts)
        outcome = _outcome_of(cells)
        unit = _unit_of(cells, outcome.floor)
        cells = _merged(cells, outcome.floor, unit)
        items = cells.group_by("item", maintain_order=True).agg(
            pl.col("clicks").sum(), expected=(pl.col("rows") * pl.col("rate")).sum()
        )
        strength = _IGNORES_THE_ITEM
        if has_items and _is_policy_known(cells):
            strength = _prior_strength(cells, items)
        ratio = (pl.col("clicks") + strength) / (pl.col("expected") + strength)
        mean_ratio = 1 + (pl.col("most") * (pl.col("ratio") - 1)).sum()  # an unlogged item's ratio is 1
        positions = (
            cells.join(items.select("item", ratio=ratio), on="item", maintain_order="left")
            .group_by("position")
            .agg(pl.col("rate").first(), mean_ratio=mean_ratio)
        )
        return cls(positions.sort("position"), items, strength, top, outcome, unit)

    def predict(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Adds the outcome, the item's ratio and two more columns to the rows of whole users.

        A user's own clicks are left out of the item's ratio.

        predicted_shown     r of the row as it was shown
        predicted_policy    with propensities, r of what the policy would show at the row's position;
                            with a ranking, r of the row's item where the ranking would put it
        """
        rows = with_outcome(rows).join(self.positions, on="position").join(self.items, on="item")
        floor = self.outcome.floor
        others_clicks = pl.col("clicks") - ((OUTCOME - floor) / self.unit).sum().over("user", "item")
        others_expected = pl.col("expected") - pl.col("rate").sum().over("user", "item")
        rows = rows.with_columns(ratio=(others_clicks + self.strength) / (others_expected + self.strength))
        if "target" in rows:
            of_policy = pl.col("rate") * pl.col("mean_ratio")
        else:
            of_policy = pl.col("ratio") * self._rate_where_ranked(rows)
        return rows.with_columns(
            predicted_shown=floor + self.unit * pl.col("rate") * pl.col("ratio"),
            predicted_policy=floor * pl.col("counts") + self.unit * of_policy,
        )

    def _rate_where_ranked(self, rows: pl.DataFrame) -> pl.Series:
        """The mean click rate of the positions that an item shares with its ties. Those past `top` count as 0."""
        cumulative = np.append(0, self.positions["rate"].head(self.top).cum_sum())
        first = rows["first"].to_numpy()
        ties = rows["ties"].to_numpy()
        total = cumulative.take(first + ties, mode="clip") - cumulative.take(first, mode="clip")
        return pl.Series(total / ties)
