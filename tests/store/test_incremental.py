import os
import random
import threading
import time

import pytest

from fadcm.store import folders
from tests.support import reference
from tests.support.running import counted, essence, estimated, ingested, write_rows

ROWS = [row | {"category": "c"} for row in reference.random_rows(random.Random(0), 400)]


def parsed(log):
    return [file.name.rpartition("/")[2] for file in log.files if file.parsed]


def test_files_that_come_and_go_give_the_estimates_of_a_rebuild(tmp_path):
    rng, files = random.Random(0), {}
    for step in range(8):
        name, action = f"{rng.randrange(4)}.csv", rng.choice(["write", "write", "copy", "remove"])
        if action == "remove" and len(files) > 1:
            name = rng.choice(sorted(files))
            del files[name]
            (tmp_path / "logs" / name).unlink()
        else:
            files[name] = (
                rng.choice([*files.values()]) if action == "copy" and files else rng.sample(ROWS, 120)
            )
            write_rows(tmp_path / "logs" / name, files[name])
        window = "4h" if step % 3 == 2 else None
        kept = estimated(tmp_path, tmp_path / "logs", out=tmp_path / "kept", window=window)
        assert essence(kept) == essence(estimated(tmp_path, tmp_path / "logs", window=window))
        rows = [row for rows in files.values() for row in rows]
        start = max(row["time"] for row in rows) - 4 * 3600 if window else 0
        assert (
            reference.estimate([row for row in rows if row["time"] > start], 1800)["counts"].items()
            <= kept.counts.model_dump().items()
        )


def test_reuse_goes_by_content_settings_and_version(tmp_path, monkeypatch):
    def again(**settings):
        return parsed(ingested(tmp_path, tmp_path / "logs", out=tmp_path / "out", **settings))

    first = write_rows(tmp_path / "logs" / "a.csv", ROWS[:100])
    assert again() == ["a.csv"]
    write_rows(tmp_path / "logs" / "b.csv", ROWS[100:])
    assert again() == ["b.csv"]
    first.touch()
    assert again(gap="5m") == []
    before = first.stat()
    first.write_text(first.read_text().replace(",0,c", ",1,c", 1))
    os.utime(first, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert again() == ["a.csv"], "same size and time, other content"
    assert again(timezone="Asia/Shanghai") == ["a.csv", "b.csv"]
    for part in (tmp_path / "out" / "store").glob("*/rows-*"):
        part.write_bytes(b"damaged")
    assert again() == ["a.csv", "b.csv"]
    monkeypatch.setattr(folders, "_reading_code", lambda: "next version")
    assert again() == ["a.csv", "b.csv"]


def test_another_gap_does_not_open_the_file(tmp_path, monkeypatch):
    path = write_rows(tmp_path / "log.csv", ROWS)
    time.sleep(0.1)
    before = counted(tmp_path, path, out=tmp_path / "out")
    monkeypatch.setattr(folders, "_ingest_file", None)
    assert counted(tmp_path, path, out=tmp_path / "out", gap="5m").counts.sessions > before.counts.sessions


def test_a_growing_file_waits_and_its_last_version_serves(tmp_path):
    path = write_rows(tmp_path / "logs" / "a.csv", ROWS)
    ingested(tmp_path, path.parent, out=tmp_path / "out")
    done = threading.Event()

    def grow():
        while True:
            with path.open("a") as file:
                file.write("1,1600000000,1,0,c\n")
            if done.wait(0.02):
                return

    (writer := threading.Thread(target=grow)).start()
    time.sleep(0.1)
    try:
        log = ingested(tmp_path, path.parent, out=tmp_path / "out", settle="1s")
    finally:
        done.set()
        writer.join()
    assert log.count("kept") == len(ROWS)
    assert "still being written" in log.warnings[0]
    assert ingested(tmp_path, path.parent, out=tmp_path / "out").count("kept") > len(ROWS)


@pytest.mark.skipif(not os.path.exists("/proc/self/fd"), reason="open files are seen on Linux only")  # noqa: PTH110
def test_a_file_that_is_open_for_writing_waits(tmp_path):
    write_rows(tmp_path / "logs" / "a.csv", ROWS)
    with write_rows(tmp_path / "logs" / "b.csv", ROWS[:5]).open("a"):
        assert parsed(ingested(tmp_path, tmp_path / "logs")) == ["a.csv"]
