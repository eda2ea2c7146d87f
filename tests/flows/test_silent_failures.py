"""A schedule that stalls is heard of, and goes on. With real processes, and a listener on loopback."""

import contextlib
import json
import sqlite3
import subprocess
import sys
from datetime import UTC, datetime

import polars as pl
import psutil
import pytest

import fadcm
from tests.support import disks
from tests.support.planted import daily_log
from tests.support.processes import alive, run_of, started, wait_for
from tests.support.running import QUICK_REPLAY
from tests.support.running import fadcm as command
from tests.support.servers import listener

pytestmark = pytest.mark.slow
NEVER = ["--cron", "0 6 1 1 *"]


def status_of(out):
    path = out / "status.json"
    return json.loads(path.read_text()) if path.exists() else {"state": None, "failures": []}


def errors_of(out):
    return [failure["error"] for failure in status_of(out)["failures"]]


@pytest.fixture
def told():
    with listener() as server:
        yield server


@pytest.fixture
def broken(tmp_path):
    """A log on which each attempt fails at once, in a way of its own."""
    (tmp_path / "log.csv.gz").write_bytes(b"\x1f\x8b\x08\x00")
    return tmp_path / "log.csv.gz"


@pytest.mark.faults
def test_a_run_killed_in_its_first_moment_is_recorded(tmp_path, broken, told):
    with started(tmp_path, "serve", broken, "--every", "1h", "--notify", told.url, *QUICK_REPLAY) as serve:
        wait_for(lambda: run_of(serve)).kill()
        assert wait_for(lambda: told.titles, 30) == ["a run failed"]
        assert serve.poll() is None
    (error,) = errors_of(tmp_path / "fadcm-out")
    assert "killed" in error


@pytest.mark.faults
def test_a_hung_run_is_ended_and_the_schedule_goes_on(tmp_path, broken, told):
    out = tmp_path / "fadcm-out"
    flags = ["--every", "10s", "--timeout", "30s", "--notify", told.url, *QUICK_REPLAY]
    with started(tmp_path, "serve", broken, *flags) as serve:
        wait_for(lambda: status_of(out)["state"] == "running" or serve.poll())
        assert serve.poll() is None
        (hung := run_of(serve)).suspend()
        wait_for(lambda: len(told.titles) == 2)
        assert not alive([hung])
    first, second = errors_of(out)
    assert ("longer than --timeout 30s" in first, "cut off" in second) == (True, True)


def test_stale_data_is_told_though_no_attempt_ends(tmp_path, told):
    log = daily_log(0, 0.09, 50)
    log.with_columns(pl.col("time") - log["time"].max() + int(datetime.now(UTC).timestamp())).write_csv(
        tmp_path / "log.csv"
    )
    fadcm.estimate(tmp_path / "log.csv", out=(out := tmp_path / "fadcm-out"))
    with started(
        tmp_path, "serve", "log.csv", *NEVER, "--stale-after", "20s", "--notify", told.url, *QUICK_REPLAY
    ):
        wait_for(lambda: "Serving" in (tmp_path / "fadcm.err").read_text())
        assert wait_for(lambda: told.titles, 40) == ["the data is stale"]
    assert status_of(out)["state"] == "ok"
    assert "is stale" in (out / "index.html").read_text()


@pytest.mark.faults
def test_serve_outlives_a_full_disk_and_tells_of_it(tmp_path, broken, told, request):
    if not disks.has_own_mounts():
        if not disks.may_mount():
            pytest.skip("no tmpfs can be mounted in a private namespace")
        again = [
            sys.executable,
            "-m",
            "pytest",
            "-m",
            "slow",
            f"--basetemp={tmp_path}/inner",
            request.node.nodeid,
        ]
        assert subprocess.run(disks.with_own_mounts(again), cwd=request.config.rootpath).returncode == 0
        return
    flags = ["--every", "5s", "--notify", told.url, *QUICK_REPLAY]
    with disks.small_disk(tmp_path / "disk") as disk, started(disk, "serve", broken, *flags) as serve:
        out = disk / "fadcm-out"
        wait_for(lambda: told.titles)
        filler = disks.fill(disk)  # its own output lies there too
        wait_for(lambda: len(told.titles) == 2, 60)
        assert (status_of(out)["state"], "No space left" in errors_of(out)[-1]) == ("failed", True)
        disks.fill(disk)
        with pytest.raises(psutil.TimeoutExpired):
            serve.wait(20)
        filler.unlink()
        wait_for(lambda: len(told.titles) == 3)
        assert ["cut off" in error for error in errors_of(out)] == [True, False, True]


def rows_in(home):
    with contextlib.closing(sqlite3.connect(home / "prefect.db")) as database:
        orphans = "where flow_run_id not in (select id from flow_run)"
        queries = {
            "ended": "flow_run where end_time is not null",
            "logs": "log",
            "orphans": f"(select 1 from log {orphans} union all select 1 from task_run {orphans})",
        }
        return {
            name: database.execute(f"select count(*) from {rows}").fetchone()[0]
            for name, rows in queries.items()
        }


def test_keep_trims_the_database_of_serve_and_of_plain_runs(tmp_path, broken):
    out = tmp_path / "fadcm-out"
    with started(tmp_path, "serve", broken, "--every", "3s", "--keep", 2, *QUICK_REPLAY):
        wait_for(lambda: sum(each["count"] for each in status_of(out)["failures"]) >= 4)
        wait_for(lambda: rows_in(out / "prefect")["ended"] == 2, 20)
    assert command(tmp_path, "estimate", broken, "--keep", 1).returncode == 2
    left = rows_in(out / "prefect")
    assert (left["ended"], left["orphans"], left["logs"] > 0) == (1, 0, True)
