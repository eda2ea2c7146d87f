"""Pauses between pages, and how g, q and the number of sessions depend on the session gap (--gap)."""

from __future__ import annotations

import numpy as np
import polars as pl

from fadcm.decision.thresholds import MIN_CASES, VALLEY_DEPTH
from fadcm.sessions.pauses import EXIT_UNIT, USUAL, edges_of, longest_gap


def spoken(seconds: float) -> str:
    """Format a duration as --gap accepts it."""
    for unit, size in (("d", 86_400), ("h", 3600), ("m", 60)):
        if seconds >= size and seconds % size == 0:
            return f"{seconds / size:g}{unit}"
    return f"{seconds:g}s"


def sweep(pauses: pl.DataFrame, gap: int) -> pl.DataFrame:
    """A row for each gap up to a day. At gap 0 every page is a session, so g and q come from the page sizes alone."""
    rows = []
    for index, edge in enumerate(edges_of(gap)):
        if edge > longest_gap(gap):
            break
        ends = pl.col("is_final") | (pl.col("pause_bin") > index)
        known = pauses.filter(pl.col("age_bin") > index)
        exits = known.filter(ends)
        clicks = int(known["clicks"].sum())
        click_exits = sum(exits["click_share"].to_list()) / EXIT_UNIT
        skips = int(known["impressions"].sum()) - clicks
        skip_exits = int(exits["pages"].sum()) - click_exits
        g = 1 - click_exits / clicks if clicks else None
        q = max(0.0, 1 - skip_exits / skips) if skips else None
        rows.append((spoken(edge / 1e6), edge / 1e6, pauses.filter(ends)["pages"].sum(), g, q))
    schema = {"gap": pl.String, "seconds": pl.Float64, "sessions": pl.Int64, "g": pl.Float64, "q": pl.Float64}
    return pl.DataFrame(rows, schema, orient="row")


def histogram(pauses: pl.DataFrame, gap: int) -> pl.DataFrame:
    """Count the pauses in (above, up_to] seconds. `density` is their share per tenfold increase in length."""
    upper = np.array([*edges_of(gap)[1:], np.inf]) / 1e6
    between = pauses.filter(~pl.col("is_final"))
    counts = np.bincount(
        (between["pause_bin"].to_numpy() - 1).clip(0), between["pages"].to_numpy(), len(upper)
    )
    usual = np.array(USUAL, dtype=float)
    counts = np.bincount(np.searchsorted(usual, upper), counts, len(usual) + 1).astype(np.int64)
    table = pl.DataFrame(
        {"above": [0.0, *usual.tolist()], "up_to": [*usual.tolist(), None], "pauses": counts}
    )
    share = pl.col("pauses") / max(1, counts.sum())
    return table.with_columns(
        density=pl.when(pl.col("above") > 0).then(share / (pl.col("up_to") / pl.col("above")).log10())
    )


def suggest(pauses: pl.DataFrame) -> str | None:
    """Suggest a session gap: the bottom of a valley in the histogram, between a minute and six hours, if any.

    It must be below `VALLEY_DEPTH` times a peak on either side, each of at least `MIN_CASES` pauses.
    """
    bins = pauses.drop_nulls("density")
    density = bins["density"].to_numpy()
    hills = np.where(bins["pauses"].to_numpy() >= MIN_CASES, density, 0)
    rim = np.minimum(np.maximum.accumulate(hills), np.maximum.accumulate(hills[::-1])[::-1])
    valleys = bins.filter(pl.Series(density < VALLEY_DEPTH * rim), pl.col("up_to").is_between(60, 6 * 3600))
    if valleys.is_empty():
        return None
    floor = valleys.filter(pl.col("density") == pl.col("density").min())
    return spoken(floor["up_to"][(len(floor) - 1) // 2])


def closest(gaps: pl.DataFrame, g: float, q: float) -> dict[str, object] | None:
    """The row of the sweep whose g and q are nearest to these."""
    distance = (pl.col("g") - g) ** 2 + (pl.col("q") - q) ** 2
    ranked = gaps.filter(pl.col("seconds") > 0).drop_nulls().sort(distance, "seconds")
    return ranked.row(0, named=True) if len(ranked) else None
