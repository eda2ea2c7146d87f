"""Schedules, kills, rivals and clusters, with real processes on loopback."""

import contextlib
import json
import re
import signal
import time
import urllib.request

import polars as pl
import psutil
import pytest
from distributed import Client, LocalCluster

import fadcm
from fadcm.workflow.workspace import Workspace
from tests.support.planted import planted_log
from tests.support.processes import alive, started, wait_for
from tests.support.running import QUICK, QUICK_REPLAY, outcome
from tests.support.running import fadcm as command


@pytest.mark.slow
@pytest.mark.faults
def test_the_schedule_fires_twice_and_reads_only_the_new_file(tmp_path, small_log):
    logs, rows, workspace = (
        tmp_path / "logs",
        pl.read_csv(small_log).sort("time"),
        Workspace(tmp_path / "fadcm-out"),
    )
    logs.mkdir()
    rows.head(12_000).write_csv(logs / "first.csv")
    with started(tmp_path, "serve", "logs", "--every", "20s", "--settle", "1s", *QUICK_REPLAY) as serve:
        wait_for(lambda: workspace.runs() or serve.poll())
        rows.slice(11_000).write_csv(logs / "second.csv")
        address = re.search(r"Prefect UI: (http://127\.0\.0\.1:\d+)", (tmp_path / "fadcm.err").read_text())[1]
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        assert b"<html" in opener.open(address).read()

        def ask(what, query):
            body, headers = json.dumps(query).encode(), {"Content-Type": "application/json"}
            return json.load(
                opener.open(urllib.request.Request(f"{address}/api/{what}/filter", body, headers))
            )

        schema = ask("deployments", {})[0]["parameter_openapi_schema"]
        assert schema["definitions"]["Settings"]["properties"]["horizon"]["type"] == "integer"
        index = workspace.root / "index.html"
        wait_for(lambda: index.exists() and index.read_text().count('href="runs/') == 2)
        (tmp_path / "empty.csv").touch()
        refused = command(
            tmp_path, "estimate", "empty.csv", "--out", "other", env={"PREFECT_API_URL": f"{address}/api"}
        )
        assert (refused.returncode, "Traceback" in refused.stderr) == (2, False)
        assert not (tmp_path / "other" / "prefect").exists(), "the user's server was to be used"
        failed = wait_for(lambda: ask("task_runs", {"task_runs": {"state": {"type": {"any_": ["FAILED"]}}}}))
        assert [run["run_count"] for run in failed] == [1], "bad input is not retried"
        family = serve.children(recursive=True)
        serve.terminate()
        assert serve.wait(60) == 0
    assert len(family) >= 2
    wait_for(lambda: not alive(family), 5)
    second = fadcm.Result(workspace.runs()[1])
    assert second.table("files")["parsed"].to_list() == [False, True]
    assert outcome(second.summary) == outcome(fadcm.run(logs, out=tmp_path / "rebuild", **QUICK).summary)
    assert any("stale" in warning for warning in second.warnings)


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGKILL])
def test_serve_leaves_no_process_behind(tmp_path, sent):
    with started(tmp_path, "serve", ".", "--cron", "0 6 * * *", "--timezone", "Asia/Shanghai") as serve:
        family = wait_for(lambda: serve.children(recursive=True))
        time.sleep(0.5)
        serve.send_signal(sent)
        assert serve.wait(60) == (0 if sent == signal.SIGINT else -sent)
    wait_for(lambda: not alive(family), 20)


def test_a_kill_at_any_stage_loses_nothing(tmp_path, small_log):
    """benchmarks/kills.py does this at 100 random moments."""
    good = fadcm.estimate(small_log, out=tmp_path / "out", gap="5m", timezone="Asia/Tokyo")
    for stage in ("Reading the log", "Finding pages", "Sampling users", "Writing the report"):
        with started(tmp_path, "estimate", small_log, "--no-prefect", "--out", "out") as run:
            wait_for(lambda: stage in (tmp_path / "fadcm.err").read_text())  # noqa: B023
            time.sleep(0.03)
        assert run.returncode == -signal.SIGKILL
        assert (tmp_path / "out" / "latest.html").read_bytes() == good.report.read_bytes()
    after, clean = (fadcm.estimate(small_log, out=tmp_path / name).summary for name in ("out", "clean"))
    assert outcome(after) == outcome(clean)
    assert list((tmp_path / "out").rglob(".tmp-*")) == []


def test_a_second_run_says_who_holds_the_workspace_and_waits(tmp_path, small_log):
    workspace = Workspace(tmp_path / "fadcm-out")
    with contextlib.ExitStack() as stack:
        with workspace.locked(print):
            second = stack.enter_context(started(tmp_path, "estimate", small_log, "--no-prefect"))
            wait_for(lambda: "held by process" in (tmp_path / "fadcm.err").read_text())
            time.sleep(0.5)
            assert not (workspace.root / "store").exists()
        assert second.wait(100) == 0
    assert len(workspace.runs()) == 1


@pytest.mark.slow
@pytest.mark.faults
def test_dask_gives_the_same_result_even_when_a_worker_is_killed(tmp_path):
    (tmp_path / "logs").mkdir()
    for day in range(4):
        planted_log(9000, day).write_csv(tmp_path / "logs" / f"{day}.csv")
    settings = QUICK | {"horizon": 20_000, "runs": 12}
    expected = fadcm.run(tmp_path / "logs", out=tmp_path / "single", **settings).summary
    flags = [
        *QUICK_REPLAY,
        "--horizon",
        20_000,
        "--runs",
        12,
        "--memory-limit",
        "256MB",
        "--no-prefect",
        "--json",
    ]
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
        started(tmp_path, "run", "logs", *flags, "--dask", cluster.scheduler_address) as run,
    ):
        busy = wait_for(
            lambda: [
                worker
                for worker, keys in client.processing().items()
                if any("play_job" in key for key in keys)
            ]
        )
        victim = next(nanny for nanny in cluster.workers.values() if nanny.worker_address == busy[0])
        psutil.Process(victim.pid).kill()
        assert run.poll() is None
        assert run.wait(200) == 0, (tmp_path / "fadcm.err").read_text()
    assert outcome(json.loads((tmp_path / "fadcm.out").read_text())) == outcome(expected)
