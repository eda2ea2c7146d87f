"""The files of a synthetic log in Taobao's format."""

from __future__ import annotations

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from fadcm._duck import open_database, query
from fadcm.runner import Runner
from fadcm.synthetic.marks import signature_of
from fadcm.synthetic.traffic import Sequential, TaobaoShaped

FILES = ("raw_sample.csv", "ad_feature.csv")
_CHUNK_ROWS = 1_000_000


def write_taobao(
    scratch: Path, rows: int, seed: int, model: Sequential | TaobaoShaped, kind: str, runner: Runner
) -> dict[str, Any]:
    """Write `FILES` and some temporary files into `scratch`, and return the click and session counts."""
    chunks = -(-rows // _CHUNK_ROWS)

    def write_chunk(number: int) -> Counter[str]:
        wanted = min(_CHUNK_ROWS, rows - number * _CHUNK_ROWS)
        chunk = model.draw(wanted, np.random.default_rng([seed, 1, number]))
        chunk.select(pl.col("user") * chunks + number + 1, "time", "item", "click").write_parquet(
            scratch / f"{number}.parquet"
        )
        return Counter(clicks=int(chunk["click"].sum()), sessions=chunk.n_unique(["user", "session"]))

    counts = sum(runner.map("Drawing a synthetic log", write_chunk, range(chunks)), Counter[str]())
    runner.progress("Writing it in ad order", 0, 0)
    _write_files(scratch, chunks, model, kind, runner.threads)
    runner.progress("Writing it in ad order", 1, 1)
    return {"clicks": counts["clicks"], "sessions": counts["sessions"]}


def _write_files(
    scratch: Path, chunks: int, model: Sequential | TaobaoShaped, kind: str, threads: int
) -> None:
    pl.DataFrame(
        {"adgroup_id": np.arange(len(model.relevance)) + 1, "cate_id": model.category + 1}
    ).with_columns(
        campaign_id=pl.col("adgroup_id") // 2 + 1,
        customer=pl.col("adgroup_id") // 4 + 1,
        brand=pl.when(pl.col("adgroup_id") % 10 >= 3).then(pl.col("adgroup_id") // 8 + 1),
        price=pl.col("adgroup_id") * 37 % 500 + 0.5,
        true_relevance=model.relevance,
    ).write_csv(scratch / "ad_feature.csv", null_value="NULL")
    with open_database(threads, 10**9, scratch / "spill") as database:
        files = [str(scratch / f"{number}.parquet") for number in range(chunks)]
        log = database.sql(query("synthetic_log"), params={"files": files, "pid": signature_of(kind)})
        with (scratch / "raw_sample.csv").open("wb") as file:
            for number, batch in enumerate(log.to_arrow_reader(_CHUNK_ROWS)):
                pl.DataFrame(batch).write_csv(file, include_header=number == 0)
