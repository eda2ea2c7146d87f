"""The files of a synthetic feed, written a chunk of whole users at a time."""

from __future__ import annotations

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from fadcm._files import write_text
from fadcm.runner import Runner
from fadcm.synthetic.feed import CANDIDATES, CATEGORIES, PAGE_SIZE, SURFACES, Feed, Pages
from fadcm.synthetic.marks import signature_of

FILES = ("log.parquet", "candidates.parquet", "settings.toml")
MARK = "Written by fadcm synth --kind feed"
_SETTINGS = f"""\
# {MARK}. The log is synthetic.
candidates = ["candidates.parquet"]

[columns]
score = "score"
surface = "surface"
"""
_CHUNK_PAGES = 20_000
_MOST_THREADS = 2  # one thread writes, and more would only fill memory


def _text(codes: np.ndarray, names: tuple[str, ...]) -> pa.Array:
    return pa.DictionaryArray.from_arrays(codes.astype(np.int8).ravel(), list(names))


def _columns(feed: Feed, pages: Pages, items: np.ndarray, scores: np.ndarray) -> dict[str, Any]:
    """Build the columns that the log and the candidates share. `items` and `scores` have one row per page."""
    return {
        "user": np.repeat(pages.user, items.shape[1]),
        "time": pa.array(np.repeat(pages.time * 1000, items.shape[1]), pa.timestamp("ms", "UTC")),
        "item": items.ravel() + 1,
        "category": _text(feed.category[items], CATEGORIES),
        "score": scores.ravel(),
    }


def _log(feed: Feed, pages: Pages) -> pa.Table:
    items = np.take_along_axis(pages.candidates, pages.shown, 1)
    columns = _columns(feed, pages, items, np.take_along_axis(pages.scores, pages.shown, 1))
    columns["click"] = pages.clicks.ravel()
    columns["position"] = np.tile(np.arange(1, PAGE_SIZE + 1, dtype=np.int32), len(items))
    columns["score"] = columns.pop("score")
    columns["surface"] = _text(np.repeat(pages.surface, PAGE_SIZE), SURFACES)
    columns["pid"] = _text(np.zeros(items.size), (signature_of("feed"),))
    return pa.table(columns)


def _candidates(feed: Feed, pages: Pages) -> pa.Table:
    return pa.table(_columns(feed, pages, pages.candidates, pages.scores))


def _writer(path: Path, schema: pa.Schema) -> pyarrow.parquet.ParquetWriter:
    """Open a writer that omits the Arrow schema, so that readers see dictionary columns as plain strings."""
    repeating = [name for name in schema.names if name != "score"]
    writer = pyarrow.parquet.ParquetWriter(path, schema, use_dictionary=repeating, store_schema=False)
    writer.add_key_value_metadata({"synthetic": MARK})
    return writer


def is_own_table(path: Path) -> bool:
    try:
        return (pyarrow.parquet.read_metadata(path).metadata or {}).get(b"synthetic") == MARK.encode()
    except (OSError, pa.ArrowException):
        return False


def write_feed(folder: Path, rows: int, seed: int, fatigue_rate: float, runner: Runner) -> dict[str, Any]:
    """Write `FILES`, and return their counts and true parameters. The last page may be cut short."""
    feed = Feed(rows, fatigue_rate, np.random.default_rng([seed, 0]))
    all_pages = -(-rows // PAGE_SIZE)

    def draw(number: int) -> Pages:
        wanted = min(_CHUNK_PAGES, all_pages - number * _CHUNK_PAGES)
        return feed.draw(wanted, np.random.default_rng([seed, 1, number]))

    example = feed.draw(1, np.random.default_rng(0))
    chunks = range(-(-all_pages // _CHUNK_PAGES))
    counts: Counter[str] = Counter()
    with (
        _writer(folder / "log.parquet", _log(feed, example).schema) as log_file,
        _writer(folder / "candidates.parquet", _candidates(feed, example).schema) as candidates_file,
    ):
        for drawn in runner.map("Drawing a synthetic feed", draw, chunks, _MOST_THREADS):
            pages = drawn._replace(user=drawn.user + counts["users"] + 1)
            log = _log(feed, pages).slice(0, rows - counts["pages"] * PAGE_SIZE)
            log_file.write_table(log)
            candidates_file.write_table(_candidates(feed, pages))
            counts.update(
                clicks=int(pages.clicks.ravel()[: len(log)].sum()),
                users=len(np.unique(pages.user)),
                sessions=len(np.unique(pages.session)),
                pages=len(pages.user),
            )
    write_text(folder / "settings.toml", _SETTINGS)
    return {**counts, "candidates": all_pages * CANDIDATES, **feed.parameters()}
