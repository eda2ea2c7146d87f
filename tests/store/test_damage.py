"""Whatever befalls the store's bytes, the result equals a rebuild."""

import os
import shutil

import numpy as np
import polars as pl
import pytest

import fadcm
from tests.support import s3 as mock
from tests.support.planted import daily_log, planted_log
from tests.support.running import fadcm_json, ingested, outcome, sessions_of


def zero(path, at=0.5, length=4096):
    """As after a power cut: the size stays."""
    size = path.stat().st_size
    with path.open("rb+") as file:
        file.seek(start := int(at * size))
        file.write(bytes(min(length, size - start)))


@pytest.mark.slow
def test_a_zeroed_block_in_the_cached_pages_loses_no_impression(tmp_path, small_log):
    good = fadcm_json(tmp_path, "estimate", small_log, "--no-prefect")
    zero(max(tmp_path.glob("fadcm-out/store/cache/**/pages-*"), key=lambda path: path.stat().st_size), 0.1)
    again = fadcm_json(tmp_path, "estimate", small_log, "--no-prefect", "--max-rejects", "0.5")
    assert again["report"] != good["report"]
    assert outcome(again) == outcome(good)


@pytest.mark.usefixtures("few_draws")
def test_a_wholly_zeroed_store_is_rebuilt_in_one_run(tmp_path, caplog):
    logs = [tmp_path / f"{day}.csv" for day in range(4)]
    for day, path in enumerate(logs):
        daily_log(day, 0.09, 100).write_csv(path)
    good = fadcm.estimate(logs, out=tmp_path / "out")
    for path in (tmp_path / "out" / "store").rglob("[!.]*"):
        if path.is_file() and path.suffix != ".json":
            zero(path, 0, 10**9)
    again = fadcm.estimate(logs, out=tmp_path / "out", max_rejects=0.5)
    assert outcome(again.summary) == outcome(good.summary)
    assert again.table("files")["parsed"].to_list() == [True] * 4
    assert caplog.text.count("does not match its checksum") == 1


@pytest.mark.slow
def test_no_damaged_file_of_any_kind_is_used(tmp_path, monkeypatch):
    """A bit of each in turn. Reading it must raise, or it must have been built again."""
    from fadcm.sessions import stretches
    from fadcm.sessions.passes import sum_catalogue, take_sample
    from fadcm.store.checksums import DamagedError

    def work():
        _, sessions, settings, runner = sessions_of(tmp_path, *logs, out=tmp_path / "out", threads=1)
        sample = take_sample(sessions, settings, runner).sample
        catalogue = sum_catalogue(sessions, sessions.items.catalogue, settings, runner)
        return sessions.sums.counts, sessions.sums.outcomes.rows(), catalogue.rows(), sample.click.tolist()

    monkeypatch.setattr(stretches, "LEAST_ROWS", 1)
    logs = [tmp_path / f"{day}.csv" for day in (0, 5)]
    for day, path in zip((0, 5), logs, strict=True):
        daily_log(day, 0.09, 60).with_columns(item=pl.format("i{}", "item")).write_csv(path)
    expected = work()
    store = tmp_path / "out" / "store"
    shutil.copytree(store, tmp_path / "sound")
    raised = set()
    for path in sorted(path for path in store.glob("*/**/[!.]*") if path.is_file()):
        data = bytearray(path.read_bytes())
        data[len(data) // 2] ^= 1
        path.write_bytes(data)
        try:
            assert work() == expected, path
            assert path.suffix != ".json" or path.read_bytes() != data
        except DamagedError as error:
            assert error.path == path
            raised.add(path.name.split("-")[0])
        shutil.copytree(tmp_path / "sound", store, dirs_exist_ok=True)
    assert raised == {
        "rows",
        "names",
        "categories",
        "pages",
        "viewers",
        "items",
        "users",
        "outcomes",
        "pauses",
    }


def test_a_slice_is_checked_without_the_rest_and_is_never_wrong(tmp_path):
    from fadcm.sessions.segments import SortedTable, save_table
    from fadcm.store.checksums import BLOCK, DamagedError

    key = np.arange(200_000) // 7
    rows = pl.DataFrame({"key": key, "wide": key * 2**33, "flag": key % 3 == 0})
    rows = rows.with_columns(sometimes=pl.when(pl.col("key") % 2 == 1).then("key"))
    save_table(rows, path := tmp_path / "table")
    sound = path.read_bytes()
    noticed = []
    for block in range(blocks := -(-len(sound) // BLOCK)):
        zero(path, (block * BLOCK + 0.5) / len(sound), BLOCK)
        try:
            table = SortedTable(path)
            (first,), (end,) = table.search("key", np.int32([20_000]), np.int32([21_000]))
            found = pl.DataFrame(table.unchecked.slice(first, end - first))
            assert found.rows() == rows[140_000:147_007].rows()
        except DamagedError:
            noticed.append(block)
        path.write_bytes(sound)
    assert 8 < len(noticed) < blocks / 5


def test_a_bucket_of_a_part_is_checked_without_the_rest_and_is_never_wrong(tmp_path):
    from fadcm.store.checksums import BLOCK, DamagedError
    from fadcm.store.parts import Bucket, read_bucket

    planted_log(25_000, 0).write_parquet(tmp_path / "log.parquet")
    (part,) = ingested(tmp_path, tmp_path / "log.parquet").parts
    expected = read_bucket([part], Bucket(3, 5))
    sound = part.path.read_bytes()
    noticed = []
    for block in range(blocks := -(-len(sound) // BLOCK)):
        zero(part.path, (block * BLOCK + 0.5) / len(sound), BLOCK)
        try:
            assert read_bucket([part], Bucket(3, 5)).equals(expected)
        except DamagedError:
            noticed.append(block)
        part.path.write_bytes(sound)
    assert blocks / 8 <= len(noticed) < blocks / 4


def test_files_reach_the_disk_before_their_seal(tmp_path, monkeypatch):
    def sync(descriptor, fsync=os.fsync):
        synced.append(os.fstat(descriptor).st_ino)
        fsync(descriptor)

    synced = []
    monkeypatch.setattr(os, "fsync", sync)
    sessions_of(tmp_path, planted_log(100, 0), out=tmp_path / "out")
    seals = [*tmp_path.rglob("seal.json"), *tmp_path.rglob("source.json")]
    assert len(seals) >= 2
    for seal in seals:
        before = synced[: len(synced) - synced[::-1].index(seal.stat().st_ino)]
        assert {path.stat().st_ino for path in seal.parent.glob("[!.]*")} <= set(before)


@pytest.mark.usefixtures("few_draws")
def test_damaged_rows_come_from_the_copy_of_their_object_or_else_from_the_object(tmp_path):
    def run(number):
        s3.downloads.clear()
        return outcome(fadcm.estimate(s3 / "logs", out=tmp_path / "out", max_rejects=number / 10).summary)

    def damage(*patterns):
        for path in [path for pattern in patterns for path in (tmp_path / "out" / "store").glob(pattern)]:
            zero(path, length=64)

    with mock.serving() as server, mock.new_bucket(server) as s3:
        for day in range(2):
            s3.put(f"logs/{day}.csv", daily_log(day, 0.09, 100).write_csv().encode())
        good = run(1)
        damage("*/rows-*")
        assert (run(2), s3.downloads) == (good, [])
        damage("*/rows-*", "*/object")
        assert (run(3), sorted(s3.downloads)) == (good, ["logs/0.csv", "logs/1.csv"])
        damage("*/rows-*", "*/object")
        s3.remove("logs/0.csv")
        assert run(4) == outcome(fadcm.estimate(s3 / "logs", out=tmp_path / "rebuilt").summary) != good


def test_a_damaged_copy_of_a_tables_log_is_fetched_again(tmp_path):
    from fadcm.store.local import LOCAL
    from fadcm.store.mirror import mirror

    (source := tmp_path / "table" / "0.json").parent.mkdir()
    source.write_text("a commit")
    for _ in range(2):
        mirror(source.parent, [source], tmp_path / "copy", LOCAL)
        assert (tmp_path / "copy" / "0.json").read_text() == "a commit"
        zero(tmp_path / "copy" / "0.json")
