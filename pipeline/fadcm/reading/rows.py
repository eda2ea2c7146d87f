"""Check a batch of rows: each is kept in the store's form or set aside with its reason."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import polars as pl

from fadcm.errors import InputError
from fadcm.reading import values
from fadcm.reading.table import EXCERPT, Batch
from fadcm.reading.times import Clock, microseconds


class Checked(NamedTuple):
    rows: pl.DataFrame  # user, time, item, click, and the optional roles that are given
    categories: pl.DataFrame  # item, category, time (the latest with that category)
    names: pl.DataFrame  # of items whose id is text
    rejects: pl.DataFrame
    user_names: pl.DataFrame  # of the few users with a text id who may prove outsized
    repeated_hour: int = 0
    text_ids: Mapping[str, tuple[int, str]] = {}  # by role: rows whose id is no plain integer, and the least


def _excerpt(rows: pl.DataFrame) -> pl.Expr:
    shown = [name for name in rows.columns if name not in ("line", "stray")]
    cells = [pl.format(f"{name}={{}}", pl.col(name).cast(pl.String).fill_null("")) for name in shown]
    return pl.concat_str(cells, separator=", ").str.head(EXCERPT)


def _set_aside(
    batch: Batch, raw: pl.DataFrame, problems: dict[str, pl.Series]
) -> tuple[pl.Series | None, pl.DataFrame]:
    """Which rows to keep (None for all), and all the batch's rejects, each with its first problem."""
    found = {reason: rows.fill_null(False) for reason, rows in problems.items() if rows.any()}
    if not found:
        return None, batch.rejects
    reason = pl.select(
        pl.coalesce(pl.when(rows).then(pl.lit(why)) for why, rows in found.items())
    ).to_series()
    bad = raw.filter(reason.is_not_null())
    bad = bad.with_columns(values.as_text(bad[name]) for name in bad.columns if bad[name].dtype == pl.Binary)
    rejects = bad.select("line", reason=reason.drop_nulls(), text=_excerpt(bad))
    return reason.is_null(), pl.concat([batch.rejects, rejects]).sort("line", maintain_order=True)


def _chances(raw: pl.DataFrame, role: str) -> pl.Series:
    """A bad one stops the run: setting its row aside would bias every estimate."""
    chance, is_logged = values.numbers(raw[role]), role == "propensity"
    if len(bad := raw.filter(~chance.is_between(0, 1, "right" if is_logged else "both").fill_null(False))):
        allowed = "above 0 and at most 1" if is_logged else "from 0 to 1"
        raise InputError(
            f"line {bad['line'][0]}: the {role} is {bad[role][0]!r}, but must be a chance {allowed}"
        )
    return chance


def check_log(batch: Batch, clock: Clock) -> Checked:
    # `evaluate` can do without these. Rows without a user are still dealt into buckets, by their line.
    stand_ins = {"user": pl.col("line"), "time": pl.lit(0), "item": pl.lit(0)}
    raw = batch.rows.with_columns(**{role: of for role, of in stand_ins.items() if role not in batch.rows})
    raw = _one_row_an_impression(raw) if raw["item"].dtype.is_nested() else raw
    item, names = values.keys(raw["item"])
    time, repeated_hour = microseconds(raw["time"], clock)
    (user, user_names), click = values.keys(raw["user"]), values.flags(raw["click"])
    rows = pl.DataFrame({"user": user, "time": time, "item": item, "click": click})
    problems = {
        "a missing user": rows["user"].is_null(),
        "a missing item": item.is_null(),
        "an unreadable time": time.is_null(),
        "a click that is neither 0 nor 1": click.is_null(),
    }
    if "stray" in raw.columns:
        problems["a clicked item that was not shown"] = raw["stray"]
    if "skip" in raw.columns:
        problems["clk contradicts nonclk"] = (values.flags(raw["skip"]) == click).fill_null(
            values.as_text(raw["skip"]).is_not_null() if values.flags(raw["skip"]).has_nulls() else False
        )
    if "position" in raw.columns:
        rows = rows.with_columns(position=values.numbers(raw["position"]))
        problems["an unreadable position"] = rows["position"].is_null()
    if "session" in raw.columns:
        rows = rows.with_columns(session=values.keys(raw["session"])[0])
        problems["a missing session"] = rows["session"].is_null()
    if "randomized" in raw.columns:
        rows = rows.with_columns(randomized=values.flags(raw["randomized"]))
        problems["a randomized flag that is neither true nor false"] = rows["randomized"].is_null()
    rows = rows.with_columns(_chances(raw, role) for role in ("propensity", "target") if role in raw)
    keep, rejects = _set_aside(batch, raw, problems)
    if keep is not None:
        rows, raw = rows.filter(keep), raw.filter(keep)
    categories = pl.DataFrame(schema={"item": pl.Int64, "category": pl.String, "time": pl.Int64})
    if "category" in raw.columns:
        pairs = rows.select("item", "time", category=raw["category"]).group_by("item", "category").max()
        categories = pairs.with_columns(values.as_text(pairs["category"])).drop_nulls()
    text_ids = {
        role: (int((rows[role] < 0).sum()), str(found["name"].min()))
        for role, found in (("user", user_names), ("item", names))
        if len(found)
    }
    return Checked(rows, categories, names, rejects, _heaviest(rows, user_names), repeated_hour, text_ids)


def _heaviest(rows: pl.DataFrame, names: pl.DataFrame) -> pl.DataFrame:
    """A user with a large share of the whole log has as large a share of some batch."""
    if names.is_empty():
        return names
    users = rows.group_by(key="user").agg(rows=pl.len(), clicks=pl.col("click").sum())
    is_heavy = pl.any_horizontal(pl.col(name) > pl.col(name).sum() / 500 for name in ("rows", "clicks"))
    return names.join(users.filter(is_heavy), on="key", how="semi").sort("key")


def check_items(batch: Batch) -> Checked:
    item, names = values.keys(batch.rows["item"])
    keep, rejects = _set_aside(batch, batch.rows, {"a missing item": item.is_null()})
    rows = pl.DataFrame({"item": item, "category": values.as_text(batch.rows["category"])})
    rows = rows if keep is None else rows.filter(keep)
    return Checked(
        rows, rows.drop_nulls().with_columns(time=pl.lit(0, pl.Int64)), names, rejects, names.clear()
    )


def _one_row_an_impression(pages: pl.DataFrame) -> pl.DataFrame:
    """Spread rows that hold a list of shown items and a list of clicked ones.

    A list of flags, one for each shown item, serves for the clicks too, and `position` and `category`
    may be such lists. A clicked item that was not shown becomes a row of its own, marked `stray`.
    """
    if not all(pages[role].dtype in (pl.List, pl.Array, pl.Null) for role in ("item", "click")):
        raise InputError(
            "has a list of items in each row, so the click column must be a list of clicked items"
        )
    pages = pages.with_columns(
        pl.col(name).arr.to_list() for name, kind in pages.schema.items() if kind == pl.Array
    ).with_columns(pl.col("click").cast(pl.List(pl.String)) if pages["click"].dtype == pl.Null else "click")
    lists = [name for name, kind in pages.schema.items() if kind == pl.List and name != "click"]
    size = pl.col("item").list.len().fill_null(0)
    uneven = pl.any_horizontal(pl.col(name).list.len().fill_null(0) != size for name in lists)
    if len(bad := pages.filter(uneven)):
        raise InputError(f"line {bad['line'][0]}: the lists of {' and '.join(lists)} differ in length")

    def spread(frame: pl.DataFrame, *names: str) -> pl.DataFrame:
        filled = frame.with_columns(pl.when(pl.col(name).list.len() > 0).then(name) for name in names)
        return filled.explode(*names, keep_nulls=True)

    shown = spread(pages.drop("click"), *lists)
    shown = shown.with_columns(values.as_text(shown["item"]))
    clicked = spread(pages.select("line", "click"), "click")
    clicked = clicked.select("line", item=values.as_text(clicked["click"])).drop_nulls()
    strays = clicked.join(shown, on=["line", "item"], how="anti", maintain_order="left")
    one_each = pages.select((pl.col("click").list.len().fill_null(0) == size).all()).item()
    if one_each and len(strays) and values.flags(clicked["item"]).is_not_null().mean() > 0.5:  # type: ignore[operator]
        return shown.with_columns(spread(pages.select("click"), "click")["click"])
    hits = clicked.unique().with_columns(click=True)
    shown = shown.join(hits, on=["line", "item"], how="left", maintain_order="left")
    strays = strays.join(shown.drop("item").unique("line", keep="first"), on="line").with_columns(
        click=True, stray=True
    )
    return pl.concat(
        [shown.with_columns(pl.col("click").fill_null(False), stray=False), strays], how="diagonal"
    )
