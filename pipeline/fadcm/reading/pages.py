"""Explodes rows that hold a whole page, as lists, into one row per impression."""

from __future__ import annotations

from collections import Counter

import polars as pl

from fadcm.errors import InputError
from fadcm.reading import values
from fadcm.reading.ids import as_id


def _explode(frame: pl.DataFrame, *names: str) -> pl.DataFrame:
    filled = frame.with_columns(pl.when(pl.col(name).list.len() > 0).then(name) for name in names)
    return filled.explode(*names, keep_nulls=True)


def _clicks_as_lists(click: pl.Series) -> pl.Series:
    """Convert a column with at most one clicked item per page to lists."""
    if click.dtype == pl.List:
        return click
    return as_id(click).to_frame("id").select(click=pl.concat_list("id").list.drop_nulls()).to_series()


def _are_flags(pages: pl.DataFrame, clicked: pl.DataFrame, has_strays: bool, met: Counter[str]) -> bool:
    """Whether the click lists hold 0/1 flags rather than item ids.

    Items may have the ids 0 and 1, but a list of ids does not match the length of every page, and has no
    repeats.
    """
    if 2 * values.flags(clicked["id"]).count() <= len(clicked):
        return False
    mismatched = pages.filter(
        pl.col("item").list.len().fill_null(0) != pl.col("click").list.len().fill_null(0)
    )
    are_no_ids = has_strays or clicked.is_duplicated().any()
    if are_no_ids and 0 < 10 * len(mismatched) < len(pages):
        raise InputError(f"line {mismatched['line'][0]}: the lists of item and click differ in length")
    if mismatched.is_empty():
        met["certain flags" if are_no_ids else "likely flags"] += 1
    return mismatched.is_empty()


def _with_clicks(shown: pl.DataFrame, pages: pl.DataFrame, met: Counter[str]) -> pl.DataFrame:
    """Add each impression's click flag.

    A clicked item that was not shown gets its own row, marked `stray`.
    """
    flat = _explode(pages.select("page", "click"), "click")
    shown = shown.with_columns(id=as_id(shown["item"]))
    clicked = flat.select("page", id=as_id(flat["click"])).drop_nulls()
    strays = clicked.join(shown, on=["page", "id"], how="anti", maintain_order="left")
    if _are_flags(pages, clicked, len(strays) > 0, met):
        return shown.drop("id").with_columns(flat["click"])
    shown = shown.join(
        clicked.unique().with_columns(click=True), on=["page", "id"], how="left", maintain_order="left"
    )
    shown = shown.with_columns(
        pl.col("click").fill_null(False), item=values.as_text(shown["item"]), stray=False
    )
    strays = strays.join(shown.drop("id").unique("page", keep="first"), on="page")
    return pl.concat([shown, strays.with_columns(item="id", click=True, stray=True)], how="diagonal").drop(
        "id"
    )


def one_row_an_impression(pages: pl.DataFrame, may_have_one_flag: bool) -> tuple[pl.DataFrame, Counter[str]]:
    """Explode pages into impressions. Also counts the empty pages, and the evidence on how `click` is
    encoded.

    `click` is the clicked item or items, or a flag per shown item. For click events and candidates it may be
    one flag for the whole row. Other columns, such as `position` and `score`, may be lists too.
    """
    pages = pages.with_columns(
        pl.col(name).arr.to_list() for name, kind in pages.schema.items() if kind == pl.Array
    )
    is_flag = pages["click"].dtype != pl.List and may_have_one_flag
    met = Counter[str]()
    if not is_flag:
        if pages["click"].dtype != pl.List:
            met["one click a page"] = len(pages)
            met["one flag a page"] = values.flags(as_id(pages["click"])).count()
        pages = pages.with_columns(_clicks_as_lists(pages["click"]))
    size = pl.col("item").list.len()
    is_empty = (size == 0) & (pl.lit(True) if is_flag else pl.col("click").list.len().fill_null(0) == 0)
    before = len(pages)
    pages = pages.filter(~is_empty.fill_null(False)).with_row_index("page")
    lists = [name for name, kind in pages.schema.items() if kind == pl.List and name != "click"]
    differs = pl.any_horizontal((pl.col(name).list.len() != size).fill_null(False) for name in lists)
    if len(bad := pages.filter(differs)):
        raise InputError(f"line {bad['line'][0]}: the lists of {' and '.join(lists)} differ in length")
    pages = pages.with_columns(
        pl.col(name).fill_null(pl.lit(None, pages[name].dtype.inner).repeat_by(size))  # type: ignore[attr-defined]
        for name in lists
        if name != "item" and pages[name].has_nulls()
    )
    met["empty pages"] = before - len(pages)
    if is_flag:
        return _explode(pages, *lists).drop("page"), met
    return _with_clicks(_explode(pages.drop("click"), *lists), pages, met).drop("page"), met
