"""Delta tables, against deltalake's own reading of them."""

import base64
import random
import sys
from datetime import UTC, date, datetime
from decimal import Decimal

import deltalake
import duckdb
import polars as pl
import pyarrow as pa
import pytest

from fadcm import InputError
from fadcm.runner import Runner
from fadcm.settings import Settings
from fadcm.store import folders
from fadcm.store.deletion_vectors import _BASE85, _Z85
from fadcm.store.ingest import ingest
from fadcm.store.parts import Bucket, read_bucket
from tests.support.delta import actions_of, commit, delete_by_vector
from tests.support.running import ingested, stored_rows

START = 1_700_000_000
PARTITIONS = {  # values, their type, and a condition that text would get wrong
    "hour": ([8, 9, 10, None], pa.int32(), "hour >= '9'"),
    "_dt": (
        [date(2024, 3, 1), date(2024, 3, 2), None],
        pa.date32(),
        "_dt + 1 > date '2024-03-02' or _dt is null",
    ),
    "shop": (["a b/c", "50%", "x=é", "NULL", None], pa.string(), "shop is null or shop in ('NULL', '50%')"),
    "is_app": ([True, False, None], pa.bool_(), "is_app is not true"),
    "price": ([Decimal("9.50"), Decimal("10.25"), None], pa.decimal128(5, 2), "price < 10"),
    "batch": (
        [datetime(2024, 3, 1, hour, tzinfo=UTC) for hour in (1, 23)] + [None],
        pa.timestamp("us", "UTC"),
        "batch > '2024-03-02 01:00:00+09'",
    ),
}


def rows_from(first, count=40):
    number = pl.int_range(first, first + count)
    return pl.select(user=number % 7, time=START + number, item=number % 5, click=number % 2).to_arrow()


def truth(folder, where="true"):
    found = deltalake.QueryBuilder().register("t", deltalake.DeltaTable(folder)).execute("select * from t")
    database = duckdb.connect()
    database.register("t", pa.table(found.read_all()))
    query = f"select user, time * 1000000, item, click = 1 from t where {where} order by all"
    return database.sql(query).fetchall()


@pytest.mark.parametrize("seed", range(6))
def test_random_histories_equal_deltalakes_reading(tmp_path, seed):
    rng = random.Random(seed)
    folder = tmp_path / "table"
    keys = [[*PARTITIONS][seed], *rng.sample([*PARTITIONS], seed % 2)]
    keys = [*dict.fromkeys(keys)]
    added = []

    def append(step):
        rows = rows_from(40 * step)
        for key in keys:
            values, kind, _ = PARTITIONS[key]
            rows = rows.append_column(key, pa.array(rng.choices(values, k=40), kind))
        for name in added:
            rows = rows.append_column(name, pa.array(rng.choices([1, 2, None], k=40), pa.int64()))
        deltalake.write_deltalake(folder, rows, partition_by=keys, mode="append", schema_mode="merge")

    append(0)
    for step, action in enumerate(rng.sample(["append", "column", "delete", "compact", "checkpoint"], 5), 1):
        table = deltalake.DeltaTable(folder)
        if action == "column":
            added.append("later")
        if action in ("append", "column"):
            append(step)
        elif action == "delete":
            table.delete(f"item = {rng.randrange(5)}")
        elif action == "compact":
            table.optimize.compact()
        else:
            table.create_checkpoint()
        where = " and ".join(
            [f"({PARTITIONS[keys[0]][2]})", *(f"{name} is distinct from 1" for name in added)]
        )
        log = ingested(tmp_path, folder, where=where, out=tmp_path / "out")
        assert stored_rows(log) == truth(folder, where)
        assert log.count("kept") + log.count("filtered") == len(truth(folder))


@pytest.fixture
def table(tmp_path):
    """Its folders still hold the rows of user 0, which were deleted."""
    folder = tmp_path / "table"
    for first in (0, 40):
        rows = rows_from(first).append_column("shop", pa.array(["a b", "c"] * 20))
        options = {"partition_by": "shop", "configuration": {"delta.enableDeletionVectors": "true"}}
        deltalake.write_deltalake(folder, rows, mode="append", **options)
    deltalake.DeltaTable(folder).delete("user = 0")
    return folder


def test_every_way_in_gives_only_live_rows(tmp_path, table):
    (tmp_path / "links").mkdir()
    (tmp_path / "links" / "one").symlink_to(table / "shop=c")
    (tmp_path / "files").mkdir()
    for path in table.glob("*/*.parquet"):
        (tmp_path / "files" / f"{path.parent.name}{path.name}").symlink_to(path)
    (tmp_path / "alias").symlink_to(table)
    whole = [[table], [table / "*"], [table / "**"], [tmp_path / "alias"], [tmp_path / "files"]]
    for logs in [*whole, [*table.glob("*/*.parquet")], [*table.glob("*")]]:
        log = ingested(tmp_path, *logs)
        assert (stored_rows(log), log.warnings) == (truth(table), ())
    for log in (table / "shop=c", tmp_path / "links", tmp_path / "links" / "one", table / "*c" / "*.parquet"):
        assert stored_rows(ingested(tmp_path, log)) == truth(table, "shop = 'c'")


def test_a_shallow_clone_reads_its_sources_files(tmp_path, table):
    actions = actions_of(table)
    dead = {action["remove"]["path"] for action in actions if "remove" in action}
    live = [action["add"] for action in actions if "add" in action and action["add"]["path"] not in dead]
    heads = [next(action for action in actions if key in action) for key in ("protocol", "metaData")]
    for name, root in (("uri", table.as_uri()), ("spark", f"file:{table}")):
        commit(tmp_path / name, heads + [{"add": add | {"path": f"{root}/{add['path']}"}} for add in live])
        assert stored_rows(ingested(tmp_path, tmp_path / name, where="shop = 'c'")) == truth(
            table, "shop = 'c'"
        )


def test_a_deletion_vector_hides_its_rows(tmp_path):
    folder = tmp_path / "a table%"
    deltalake.write_deltalake(
        folder, rows_from(0, 3000), configuration={"delta.enableDeletionVectors": "true"}
    )
    out = tmp_path / "out"
    assert ingested(tmp_path, folder, out=out).count("kept") == 3000
    hidden = random.Random(0).sample(range(2500), 900)
    delete_by_vector(folder, hidden)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(folders, "_MEMORY_PER_BLOCK_BYTE", 20_011)  # many batches, which do not begin on a byte
        log = ingested(tmp_path, folder, out=out)
    assert len(log.parts) > 2
    assert stored_rows(log) == truth(folder)
    assert sorted(row[1] // 10**6 - START for row in stored_rows(log)) == sorted({*range(3000)} - {*hidden})
    next(folder.glob("*.bin")).unlink()
    with pytest.raises(InputError, match="cannot read"):
        ingested(tmp_path, folder)


@pytest.mark.parametrize("vacuums", [False, True])
def test_a_compaction_during_the_run_loses_no_row(tmp_path, table, vacuums):
    deltalake.write_deltalake(table, rows_from(80).append_column("shop", [["c"] * 40]), mode="append")
    right = truth(table)
    done = []

    def compact(label, *_):
        if not done:
            done.append(deltalake.DeltaTable(table).optimize.compact())
            if vacuums:
                deltalake.DeltaTable(table).vacuum(0, dry_run=False, enforce_retention_duration=False)

    log = ingest([table], Settings.load(out=tmp_path, settle="1d"), Runner(1, compact))
    assert done[0]["numFilesRemoved"] > 1
    assert (stored_rows(log), log.warnings) == (right, ())


def test_named_files_that_a_compaction_has_overtaken_bring_a_warning(tmp_path, table):
    deltalake.write_deltalake(table, rows_from(80).append_column("shop", [["d"] * 40]), mode="append")
    deltalake.write_deltalake(table, rows_from(120).append_column("shop", [["c"] * 40]), mode="append")
    named = [*table.glob("*/*.parquet")]
    deltalake.DeltaTable(table).optimize.compact()
    assert "Name its folder" in ingested(tmp_path, *named).warnings[0]


def test_candidates_may_be_a_delta_table(tmp_path, table):
    pl.DataFrame(rows_from(0)).write_csv(tmp_path / "log.csv")
    log = ingested(tmp_path, tmp_path / "log.csv", candidates=table)
    assert len(read_bucket(log.parts_of("candidates"), Bucket(0, 0))) == len(truth(table))


def test_what_cannot_be_read_is_named(tmp_path, table, monkeypatch):
    for path in table.glob("shop=c/*"):
        path.unlink()
    with pytest.raises(InputError, match="listed in the Delta table's log, but is missing"):
        ingested(tmp_path, table)
    features = dict.fromkeys(["readerFeatures", "writerFeatures"], ("ofTheFuture",))
    commit(table, [{"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}}])
    with pytest.raises(InputError, match="ofTheFuture"):
        ingested(tmp_path, table)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(InputError, match=r"pip install .*delta"):
        ingested(tmp_path, table)


@pytest.mark.parametrize("mode", ["name", "id"])
def test_column_mapping_is_followed_into_partitions_and_nested_fields(tmp_path, mode):
    rows = pl.DataFrame(rows_from(0)).with_columns(
        shop=pl.col("item") % 2, ad=pl.struct(id="item", tags=pl.concat_list(pl.struct("user")))
    )
    settings = {"partition_by": ["shop"], "configuration": {"delta.columnMapping.mode": mode}}
    deltalake.write_deltalake(tmp_path / "t", rows.to_arrow(), **settings)
    log = ingested(
        tmp_path, tmp_path / "t", columns={"item": "ad.id"}, where="shop = 1 and ad.tags[1].user >= 0"
    )
    assert stored_rows(log) == truth(tmp_path / "t", "shop = 1") != []


def test_a_deletion_vector_may_stand_in_the_log_and_a_corrupt_one_is_refused(tmp_path):
    deltalake.write_deltalake(
        tmp_path / "t", rows_from(0), configuration={"delta.enableDeletionVectors": "true"}
    )
    delete_by_vector(tmp_path / "t", [3, 4, 39])
    file = next((tmp_path / "t").glob("*.bin"))
    stored = file.read_bytes()
    file.write_bytes(stored[:-5] + b"\1" + stored[-4:])
    with pytest.raises(InputError, match="checksum is wrong"):
        ingested(tmp_path, tmp_path / "t")
    added = actions_of(tmp_path / "t")[-1]["add"]
    text = base64.b85encode(stored[5:-4], pad=True).decode().translate(str.maketrans(_BASE85, _Z85))
    inline = {"storageType": "i", "pathOrInlineDv": text, "sizeInBytes": len(stored) - 9, "cardinality": 3}
    commit(tmp_path / "t", [{"remove": added}, {"add": added | {"deletionVector": inline}}])
    assert stored_rows(ingested(tmp_path, tmp_path / "t")) == truth(tmp_path / "t")
    assert len(truth(tmp_path / "t")) == 37
