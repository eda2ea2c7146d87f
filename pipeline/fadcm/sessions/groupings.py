"""Looks up the items' groups under the columns that --grouping names."""

from __future__ import annotations

import numpy as np
import polars as pl

from fadcm.store.stored_log import StoredLog


def group_codes(log: StoredLog, grouping: str, item_keys: np.ndarray) -> np.ndarray:
    """Number each item's group from 1, with 0 for none.

    As for categories, the item table overrides the log, and within the log the latest row wins.
    """
    is_wanted = (pl.col("grouping") == grouping) & pl.col("item").is_in(pl.Series(item_keys).implode())
    frames = [
        pl.read_parquet(path, glob=False, hive_partitioning=False)
        .filter(is_wanted)
        .with_columns(from_log=kind == "log")
        for kind in ("items", "log")
        for path in log.paths("groups", kind)
    ]
    codes = np.zeros(len(item_keys), np.int32)
    if frames:
        groups = pl.concat(frames).sort("from_log", -pl.col("time"), "group").unique("item", keep="first")
        codes[np.searchsorted(item_keys, groups["item"])] = groups["group"].rank("dense")
    return codes
