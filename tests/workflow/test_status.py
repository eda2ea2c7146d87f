"""Whoever looks, or is to be told, learns of each failure and change, once."""

import json
import logging
import os
import shutil
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from threadpoolctl import threadpool_info

import fadcm
from fadcm import InputError
from fadcm.runner import usable_cores
from fadcm.workflow.workspace import Workspace
from tests.support.planted import daily_log, planted_log
from tests.support.running import ingested
from tests.support.servers import SECRET, files_with_the_secret, listener


@pytest.fixture
def logs(tmp_path):
    (tmp_path / "logs").mkdir()
    planted_log(300, 0).write_csv(tmp_path / "logs" / "0.csv")
    return tmp_path / "logs"


def status_of(out):
    return json.loads((out / "status.json").read_text())


def test_a_failure_a_recovery_and_stale_data_are_shown_and_told_once(tmp_path, logs, few_draws, caplog):
    out = tmp_path / "out"
    caplog.set_level(logging.INFO)
    with listener() as told:
        good = fadcm.estimate(logs, out=out, notify=told.url, settle="1ms")
        assert (status_of(out)["state"], told.titles) == ("ok", [])
        (logs / "<1>.csv.gz").write_bytes(b"\x1f\x8b\x08\x00")
        for _ in range(3):
            with pytest.raises(InputError):
                fadcm.estimate(logs, out=out, notify=told.url, settle="1ms", stale_after="1d")
        status, page = status_of(out), (out / "index.html").read_text()
        assert (status["state"], out / status["last_good"]) == ("failed", good.folder)
        assert "cut off" in status["error"]
        assert all(
            text in page for text in ("last attempt failed", "&lt;1&gt;.csv.gz", "is stale", "attempts: 3")
        )
        assert told.titles == ["a run failed", "the data is stale"]
        (logs / "<1>.csv.gz").unlink()
        for told.status in (500, 200, 200):
            fadcm.estimate(logs, out=out, notify=[told.url], stale_after="1d")
        assert told.titles[2:] == ["runs work again"]
    assert "last attempt failed" not in (page := (out / "index.html").read_text())
    assert "cut off" in page
    assert (files_with_the_secret(out), SECRET in caplog.text) == ([], False)
    assert "URL 1 could not be reached" in caplog.text


def test_a_first_failure_a_vanished_log_and_a_kill_are_recorded(tmp_path, logs, few_draws):
    out = tmp_path / "out"
    with pytest.raises(InputError):
        fadcm.estimate(logs / "0.csv", out=out, columns={"user": "nope"})
    assert status_of(out)["last_good"] is None
    assert "nope" in (out / "index.html").read_text()
    (out / "status.json").write_text(json.dumps(status_of(out) | {"state": "running"}))
    with pytest.raises(InputError):
        fadcm.estimate(tmp_path / "gone", out=out)
    assert [
        ("killed" in each["error"], "gone" in each["error"]) for each in status_of(out)["failures"][1:]
    ] == [
        (True, False),
        (False, True),
    ]


def test_a_bad_url_is_refused_without_being_repeated(tmp_path, logs):
    with pytest.raises(InputError, match="--notify: URL 1") as refusal:
        fadcm.estimate(logs, out=tmp_path / "out", notify=f"nonsense://{SECRET}")
    assert SECRET not in str(refusal.value)


def test_a_slow_slide_is_flagged_though_no_day_differs_from_the_last(tmp_path, few_draws):
    """benchmarks/alarms.py does this over 21 days, and counts false alarms."""
    with listener() as told:
        results = [
            fadcm.estimate(daily_log(day, rate, 3000), out=tmp_path, notify=told.url)
            for day, rate in enumerate(np.linspace(0.09, 0.07, 7))
        ]
    ((run, change),) = [
        (run, change) for run, each in enumerate(results, 1) for change in each.summary["changes"]
    ]
    assert change["estimate"] == "click_rate"
    assert int(change["since"][:6]) < run - 1
    assert told.titles == ["an estimate has changed"]


def test_latest_follows_in_a_workspace_that_was_copied_with_its_links_followed(tmp_path, logs, few_draws):
    fadcm.estimate(logs / "0.csv", out=tmp_path / "out")
    shutil.copytree(tmp_path / "out", tmp_path / "copy")
    newer = fadcm.estimate(logs / "0.csv", out=tmp_path / "copy", gap="5m")
    assert fadcm.Result(tmp_path / "copy" / "latest").folder == newer.folder


def test_a_manual_run_in_a_served_workspace_says_so_and_prunes_nothing(tmp_path, logs, few_draws, caplog):
    from filelock import FileLock

    fadcm.estimate(logs / "0.csv", out=(out := tmp_path / "out"))
    stored = set((out / "store").iterdir())
    with FileLock(Workspace(out).serve_lock):
        fadcm.estimate(planted_log(300, 1), out=out)
    assert stored < set((out / "store").iterdir())
    assert "latest.html" in caplog.text


def test_what_cannot_be_opened_or_has_gone_does_not_stop_the_run(tmp_path, logs, monkeypatch):
    for name in ("lost+found", "private"):
        (logs / name).mkdir()
    (logs / "dangling.csv").symlink_to("nowhere")
    shutil.copy(logs / "0.csv", logs / "rotated.csv")
    listing = Path.iterdir

    def closed(path):  # root may open anything
        if path.name in ("lost+found", "private"):
            raise PermissionError(13, os.strerror(13), str(path))
        return listing(path)

    monkeypatch.setattr(Path, "iterdir", closed)
    threading.Timer(0.3, (logs / "rotated.csv").unlink).start()
    log = ingested(tmp_path, logs, settle="1s")
    assert [Path(file.name).name for file in log.files] == ["0.csv"]
    assert all(
        name in " ".join(log.warnings) for name in ("dangling.csv", "private", "rotated.csv was moved")
    )


def test_calls_from_several_threads_leave_the_host_as_it_was(tmp_path):
    def host():
        return dict(dict.items(matplotlib.rcParams)), [pool["num_threads"] for pool in threadpool_info()]

    def estimate(seed):
        return fadcm.estimate(planted_log(300, seed), out=tempfile.mkdtemp(dir=tmp_path)).summary["estimates"]

    alone = estimate(0)
    before = host()
    with ThreadPoolExecutor(3) as pool:
        first, second, _ = pool.map(estimate, range(3))
    assert host() == before
    assert first == alone != second


@pytest.mark.parametrize("name", ["horizon", "runs", "draws", "threads", "categories", "max_length"])
def test_an_absurd_number_is_refused_at_once(tmp_path, name):
    with pytest.raises(InputError, match="less than or equal to"):
        fadcm.run(out=tmp_path / "out", **{name: 10**30})


@pytest.mark.parametrize(
    ("files", "most"),
    [
        ({"cpu.max": "50000 100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "100000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ({"cpu.max": "max 100000"}, None),
    ],
)
def test_a_containers_quota_limits_the_threads(tmp_path, files, most):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text + "\n")
    assert usable_cores(tmp_path) == (most or usable_cores(tmp_path / "none"))
