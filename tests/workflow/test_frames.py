"""Frames of every make give the rows that their file does, whatever else they hold."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pytest

from fadcm import InputError
from fadcm.settings import Settings
from fadcm.workflow.frame_batches import batches_of
from fadcm.workflow.frames import Frames
from tests.support.running import ingested, stored_rows
from tests.support.traffic import traffic

LOG = traffic(40, 0).select("user", "time", "item", "click", pl.format("c{}", "category").alias("category"))
COUNT = len(LOG)
ODD = {
    "cut": pd.cut(np.arange(COUNT), 3),
    "sparse": pd.arrays.SparseArray(np.arange(COUNT) % 2),
    "mixed": pd.array([[1, "a", 2.5][row % 3] for row in range(COUNT)], object),
    "huge": pd.array([2**70 + row % 4 for row in range(COUNT)], object),
    "complex": np.arange(COUNT) % 5 * 1j,
}


def read(folder, log, items=None, **settings):
    frames = Frames(folder)
    paths = frames.paths("log", log)
    settings["items"] = frames.path("items", items)
    with frames.written(Settings.load(**settings)):
        return ingested(folder, *paths, **settings)


def categories_of(log):
    return dict(pl.read_parquet(log.paths("categories")).select("item", "category").rows())


@pytest.fixture
def right(tmp_path):
    LOG.write_csv(tmp_path / "log.csv")
    return stored_rows(ingested(tmp_path, tmp_path / "log.csv"))


class Untouchable:
    def __str__(self):
        raise AssertionError("an unused column was converted")


def test_unused_columns_are_not_converted(tmp_path, right):
    objects = [Untouchable()] * COUNT
    frame = LOG.to_pandas().assign(**ODD, objects=objects, request_score=1.0)
    frame[0] = 1
    assert stored_rows(read(tmp_path, frame)) == right
    polars = LOG.with_columns(pl.Series("objects", objects, pl.Object), huge=pl.lit(2**100, pl.Int128))
    for frame in (polars, polars.lazy()):
        assert stored_rows(read(tmp_path, frame)) == right
    assert "--column surface=tab" in read(tmp_path, LOG.with_columns(tab=1)).warnings[0]


@pytest.mark.parametrize(("name", "distinct"), [("cut", 3), ("sparse", 2), ("mixed", 3), ("huge", 4)])
def test_such_columns_serve_as_ids_when_they_are_used(tmp_path, name, distinct):
    log = read(tmp_path, LOG.to_pandas().assign(**ODD), columns={"user": name})
    assert (log.count("kept"), len({row[0] for row in stored_rows(log)})) == (COUNT, distinct)


def test_columns_that_a_field_or_an_expression_names_are_kept(tmp_path, right):
    frame = LOG.select("user", "time", props=pl.struct("item"), Label=pl.col("click") * 5)
    for each in (frame, frame.to_arrow(), frame.to_pandas()):
        log = read(tmp_path, each, columns={"item": "props.item"}, derive="click=label > 0")
        assert stored_rows(log) == right


@pytest.mark.parametrize("kind", [pl.Categorical, pl.Enum([str(number) for number in range(2000)])])
def test_categoricals_and_enums_are_their_text(tmp_path, right, kind):
    frame = LOG.cast({"user": pl.String, "item": pl.String, "category": pl.Categorical})
    frame = frame.cast({"user": kind, "item": kind})
    pages = frame.group_by("user", "time").agg("item", "category", click=pl.col("item").filter("click"))
    for rows in (frame, pages):
        rows.write_ipc(tmp_path / "log.arrow")
        for each in (rows, rows.lazy(), pa.table(rows), tmp_path / "log.arrow"):
            log = read(tmp_path, each, where="category is not null")
            assert stored_rows(log) == right
            assert categories_of(log) == dict(LOG.select("item", "category").rows())


def test_a_named_index_is_a_column_also_when_it_is_a_range(tmp_path, right):
    items = pd.DataFrame({"category": [*"abc"]}, pd.RangeIndex(10, 4, -2, name="item"))
    items.to_parquet(tmp_path / "items.parquet")
    table = pa.Table.from_pandas(items)
    pyarrow.feather.write_feather(table, tmp_path / "items.feather", chunksize=2)
    log = LOG.drop("category")
    for each in (items, items["category"], table, tmp_path / "items.parquet", tmp_path / "items.feather"):
        assert categories_of(read(tmp_path, log, each)) == {10: "a", 8: "b", 6: "c"}
    assert stored_rows(read(tmp_path, LOG.to_pandas().set_index(["user", "time"]))) == right
    with pytest.raises(InputError, match="no column for item"):
        read(tmp_path, log, table.slice(1))
    with pytest.raises(InputError, match="its index item was saved for 3"):
        read(tmp_path, log, table.slice(1).to_reader())


def test_an_iceberg_table_comes_in_as_a_scan_or_a_reader(tmp_path, right):
    from pyiceberg.catalog.memory import InMemoryCatalog

    catalogue = InMemoryCatalog("test", warehouse=(tmp_path / "lake").as_uri())
    catalogue.create_namespace("shop")
    rows = pl.concat([LOG, LOG[:20].with_columns(pl.col("user") * 0 + 9999)]).to_arrow()
    table = catalogue.create_table("shop.log", rows.schema)
    table.append(rows)
    table.delete("user = 9999")
    for frame in (table.scan(), table.scan().to_arrow_batch_reader()):
        assert stored_rows(read(tmp_path, frame)) == right
    with pytest.raises(InputError, match=r"Apache Iceberg.*fadcm.estimate\(table.scan\(\)\)"):
        ingested(tmp_path, tmp_path / "lake")


def test_an_iceberg_scan_is_read_one_file_at_a_time(tmp_path, monkeypatch):
    from pyiceberg.catalog.memory import InMemoryCatalog
    from pyiceberg.io import pyarrow as reading

    catalogue = InMemoryCatalog("test", warehouse=tmp_path.as_uri())
    catalogue.create_namespace("shop")
    table = catalogue.create_table("shop.log", LOG.to_arrow().schema)
    for _ in range(6):
        table.append(LOG[:10].to_arrow())
    opened = []
    original = reading._task_to_record_batches
    monkeypatch.setattr(
        reading, "_task_to_record_batches", lambda *given: opened.append(1) or original(*given)
    )
    assert [len(opened) for _ in batches_of(table.scan(), lambda name: True)] == [1, 2, 3, 4, 5, 6]


def test_a_file_with_a_type_that_arrow_cannot_open_says_so(tmp_path):
    LOG.with_columns(huge=pl.lit(2**100, pl.Int128)).write_parquet(tmp_path / "log.parquet")
    with pytest.raises(InputError, match="pass the frame itself"):
        ingested(tmp_path, tmp_path / "log.parquet")
