"""Reads the ranking for `evaluate`: a small table of items with scores or ranks, which is not stored."""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from pathlib import Path

import polars as pl

from fadcm._locations import Location
from fadcm.errors import InputError
from fadcm.reading import columns, values
from fadcm.reading.delimited import Delimited
from fadcm.reading.ids import keys
from fadcm.reading.opening import InputFile, Reading, open_table, opened
from fadcm.reading.streams import EmptyError
from fadcm.reading.text import NotUtf8Error
from fadcm.settings import Settings
from fadcm.store.filesystem import FileSystem, input_file
from fadcm.store.folders import clock_of


def _is_recommendation(names: Sequence[str]) -> bool:
    """Whether these are the columns of fadcm's own recommendation table, or just its first ones."""
    return [*names[:2]] == ["rank", "item"] and ("score" not in names or "clicks_per_user" in names)


def _columns(names: Sequence[str], reading: Reading) -> dict[str, int]:
    """Return the indexes of the item column and of the score column, or else the rank column."""
    if _is_recommendation(names):
        return {"item": 1, "rank": 0}
    item = columns.match_item_table(names, reading.columns).get("item")
    simple = [columns.plain(name) for name in names]
    order = next((name for name in ("score", "rank") if name in simple), None)
    if item is None or order is None:
        raise InputError(
            f"a ranking needs the columns item and score, or item and rank. Its columns are: {', '.join(names)}"
        )
    return {"item": item, order: simple.index(order)}


def _rows(file: InputFile, reading: Reading) -> pl.DataFrame:
    with tempfile.TemporaryDirectory() as scratch, opened(file) as members:
        if (member := next(members, None)) is None:
            raise InputError("holds no table")
        table = open_table(member, Path(scratch), reading)
        batches = [parse() for parse in table.batches(_columns(table.names, reading), 2**24)]
        for line, reason, _ in (reject for batch in batches for reject in batch.rejects.rows()):
            raise InputError(f"line {line}: {reason}")
        if not any(len(batch.rows) for batch in batches):
            raise InputError("has a header but no rows")
        rows = pl.concat([batch.rows for batch in batches], how="vertical_relaxed")
        if isinstance(table, Delimited) and _is_recommendation(table.names):
            return rows.with_columns(pl.col("item").cast(pl.String).str.strip_prefix("'"))  # see `write_csv`
        return rows


def read_scores(path: Location, settings: Settings, filesystem: FileSystem) -> pl.DataFrame:
    """Return each item key's score. Ranks are negated to give scores."""
    reading = Reading(settings.columns, clock_of(settings), settings.encoding, "items")
    try:
        rows = _rows(input_file(path, filesystem), reading)
    except EmptyError:
        raise InputError(f"{path}: is empty") from None
    except NotUtf8Error:
        raise InputError(f"{path} is not valid UTF-8. Name its encoding with --encoding") from None
    order = "score" if "score" in rows else "rank"
    score = values.numbers(rows[order]) * (1 if order == "score" else -1)
    scores = rows.select("line").with_columns(item=keys(rows["item"])[0], score=score)
    problems = {
        "the item is missing": pl.col("item").is_null(),
        f"the {order} is no finite number": pl.col("score").is_null(),
        f"the item has another {order} above": pl.col("score") != pl.col("score").first().over("item"),
    }
    for problem, is_bad in problems.items():
        if len(bad := scores.filter(is_bad)):
            raise InputError(f"{path}: line {bad['line'][0]}: {problem}")
    return scores.select("item", "score").unique().sort("item")
