"""Restarts, outages, web pages and ill-equipped clusters, with real processes on loopback."""

import json
import os
import re
import sqlite3
import subprocess
import sys
import time
import urllib.error
import urllib.request

import pytest

from fadcm.workflow.workspace import Workspace
from fadcm_flows.server import is_on_a_network
from tests.support import servers
from tests.support.planted import planted_log
from tests.support.processes import alive, started, wait_for
from tests.support.running import QUICK_REPLAY, fadcm, own_environment
from tests.support.servers import OPENER, OwnServer, ask, flow_runs

SLOW_REPLAY = ["--policy", "thompson", "--horizon", 200_000, "--runs", 200]


def said(folder, name="fadcm"):
    return (folder / f"{name}.err").read_text()


def status_of(folder):
    path = folder / "fadcm-out" / "status.json"
    return json.loads(path.read_text()) if path.exists() else {}


@pytest.fixture(scope="module")
def shared_server(tmp_path_factory):
    with OwnServer(tmp_path_factory.mktemp("server")) as server:
        yield server


@pytest.fixture
def own(shared_server):
    if shared_server.process is None:
        shared_server.start()
    return shared_server


@pytest.fixture
def alone(tmp_path_factory):
    """For a test that leaves runs behind, where others count them."""
    with OwnServer(tmp_path_factory.mktemp("server")) as server:
        server.start()
        yield server


def test_a_network_file_system_is_recognised(tmp_path):
    (mounts := tmp_path / "mounts").write_text(
        "a / ext4 rw\nb:/c /my\\040data nfs4 rw\nd /my\\040data/fast xfs rw\n"
    )
    paths = ["/my data/ws", "/my data/fast/ws", "/my database"]
    assert [is_on_a_network(tmp_path / path, mounts) for path in paths] == [True, False, False]


def test_a_cron_of_six_fields_is_refused(tmp_path):
    done = fadcm(tmp_path, "serve", ".", "--cron", "0 0 6 * * *")
    assert (done.returncode, "five fields" in done.stderr) == (2, True)


@pytest.mark.slow
def test_a_cron_that_never_fires_is_refused(tmp_path):
    done = fadcm(tmp_path, "serve", ".", "--cron", "0 6 30 2 *")
    assert (done.returncode, "never comes" in done.stderr) == (2, True)


@pytest.mark.slow
@pytest.mark.parametrize("out", ["q?x/ws", "a%20b"])
def test_the_local_server_keeps_to_the_workspace_whatever_the_users_settings(tmp_path, small_log, out):
    (tmp_path / ".env").write_text(
        f"PREFECT_API_DATABASE_CONNECTION_URL=sqlite+aiosqlite:///{tmp_path}/mine.db\n"
    )
    (tmp_path / ".prefect").mkdir()
    (tmp_path / ".prefect" / "profiles.toml").write_text('[profiles.dev]\nPREFECT_LOGGING_LEVEL = "INFO"\n')
    done = fadcm(tmp_path, "estimate", small_log, "--out", out, env={"PREFECT_PROFILE": "dev"})
    assert (done.returncode, "not found" in done.stderr) == (0, False), done.stderr
    assert {path.name for path in tmp_path.iterdir()} - {".cache", ".config"} == {
        ".env",
        ".prefect",
        out.split("/")[0],
    }
    database = sqlite3.connect(tmp_path / out / "prefect" / "prefect.db")
    assert database.execute("select state_type from flow_run").fetchall() == [("COMPLETED",)]


@pytest.mark.slow
def test_a_served_workspace_tells_of_failures_and_answers_no_other_page(tmp_path, small_log, browser):
    (tmp_path / "logs").mkdir()
    names = [f"logs/{'long-' * 20}{number}.csv" for number in range(2000)]
    for name in names[1:]:
        (tmp_path / name).symlink_to(small_log)
    (tmp_path / names[0]).write_bytes(b"\x1f\x8b\x08\x00")
    with (
        servers.listener() as told,
        started(tmp_path, "serve", *names, "--every", "1h", "--notify", told.url, *QUICK_REPLAY) as serve,
    ):
        wait_for(lambda: "failed:" in said(tmp_path) or serve.poll() is not None)
        assert [line for line in said(tmp_path).splitlines() if "cut off" in line] == said(
            tmp_path
        ).splitlines()[-1:]
        assert wait_for(lambda: told.titles) == ["a run failed"]
        address = re.search(r"Prefect UI: (\S+)", said(tmp_path))[1]
        for headers in (
            {"Origin": "http://127.0.0.1:1"},
            {"Host": "rebound.test"},
            {"Sec-Fetch-Site": "cross-site"},
        ):
            with pytest.raises(urllib.error.HTTPError, match="403"):
                OPENER.open(urllib.request.Request(f"{address}/api/flow_runs/filter", b"{}", headers))
        page = browser.new_page()
        page.route(lambda url: not url.startswith(address), lambda route: route.abort())
        page.goto(f"{address}/deployments")
        page.get_by_text("fadcm-out-").first.wait_for()
        (log := tmp_path / "fadcm-out" / "prefect" / "server.log").write_text("kept")
        manual = fadcm(tmp_path, "estimate", small_log)
        assert (manual.returncode, "latest.html until" in manual.stderr, log.read_text()[:4]) == (
            0,
            True,
            "kept",
        )
        serve.terminate()
        serve.wait(60)
    assert servers.files_with_the_secret(tmp_path) == []


@pytest.mark.slow
def test_a_restart_catches_up_once_with_todays_settings(tmp_path, small_log, own):
    with started(tmp_path, "serve", small_log, "--every", "3s", *SLOW_REPLAY, env=own.env) as serve:
        wait_for(lambda: status_of(tmp_path) and len(flow_runs(own.api, "SCHEDULED")) > 3)
        (orphan,), family = flow_runs(own.api, "RUNNING"), serve.children(recursive=True)
    wait_for(lambda: not alive(family), 20)
    time.sleep(7)
    with started(tmp_path, "serve", small_log, "--cron", "0 6 1 1 *", *QUICK_REPLAY, env=own.env):
        wait_for(lambda: "a new report" in said(tmp_path))
        time.sleep(10)
    assert re.search(r"Next runs: \w+ \d{4}-01-01 06:00, ", said(tmp_path))
    assert [run["id"] for run in flow_runs(own.api, "CRASHED")] == [orphan["id"]]
    assert len(flow_runs(own.api, "COMPLETED", "RUNNING", "PENDING")) == 1
    assert json.loads((tmp_path / "fadcm-out" / "latest" / "settings.json").read_text())["horizon"] == 300
    assert "killed" in status_of(tmp_path)["failures"][0]["error"]


STALE_RUN = """
import fadcm_flows
from prefect import get_client
from prefect.runner import Runner

async def add_after_an_old_run_fell_due(runner, flow, add=Runner.aadd_flow, **keywords):
    async with get_client() as client:
        old = await client.read_deployment_by_name(f"fadcm-run/{keywords['name']}")
        await client.create_flow_run_from_deployment(old.id)
    return await add(runner, flow, **keywords)

Runner.aadd_flow = add_after_an_old_run_fell_due
"""


@pytest.mark.slow
def test_a_run_that_falls_due_during_a_restart_gets_todays_settings(tmp_path, small_log, alone):
    serve = ["serve", small_log, "--cron", "0 6 1 1 *", *QUICK_REPLAY]
    with started(tmp_path, *serve, "--seed", 1, env=alone.env):
        wait_for(lambda: "Serving" in said(tmp_path))
    (hook := tmp_path / "hook").mkdir()
    only_there = f"import sys\nif 'fadcm_flows.deployment' in sys.orig_argv:\n    exec({STALE_RUN!r})"
    (hook / "sitecustomize.py").write_text(only_there)
    with started(tmp_path, *serve, "--seed", 2, env=alone.env | {"PYTHONPATH": str(hook)}):
        wait_for(lambda: "a new report" in said(tmp_path))
    assert json.loads((tmp_path / "fadcm-out" / "latest" / "settings.json").read_text())["seed"] == 2


@pytest.mark.slow
def test_a_cancel_in_the_ui_stops_a_plain_run(tmp_path, small_log, own):
    (tmp_path / "mine.toml").write_text(f'active = "dev"\n[profiles.dev]\nPREFECT_API_URL = "{own.api}"\n')
    (tmp_path / ".env").write_text("PREFECT_PROFILES_PATH=mine.toml\n")
    with started(tmp_path, "run", small_log, *SLOW_REPLAY) as run:
        wait_for(lambda: "Replaying" in said(tmp_path))
        (running,) = flow_runs(own.api, "RUNNING")
        ask(own.api, f"flow_runs/{running['id']}/set_state", {"state": {"type": "CANCELLING"}})
        assert run.wait(40) == 1
    assert "cancelled" in said(tmp_path).splitlines()[-1]
    assert [each["id"] for each in flow_runs(own.api, "CANCELLED")] == [running["id"]]


@pytest.mark.slow
def test_flows_take_a_path_a_string_or_thousands_and_store_no_secret(tmp_path, small_log, own):
    program = f"""
from pathlib import Path
from fadcm.settings import Settings
from fadcm_flows.flows import estimate
log, settings = Path({str(small_log)!r}), Settings(notify="json://127.0.0.1:{own.port}/{servers.SECRET}")
many = [f"{{log.parent}}/{{'./' * 50}}{{log.name}}"] * 6000
assert len({{estimate(logs, settings)["log"]["impressions"] for logs in (log, str(log), many)}}) == 1
"""
    env = own_environment(tmp_path) | own.env
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-2000:]
    assert servers.files_with_the_secret(own.home) == []


@pytest.mark.slow
def test_an_outage_spoils_no_run_and_ends_no_schedule(tmp_path, small_log, own):
    (tmp_path / "plain").mkdir()
    with started(tmp_path, "serve", small_log, "--cron", "0 6 1 1 *", *QUICK_REPLAY, env=own.env) as serve:
        wait_for(lambda: "Serving" in said(tmp_path))
        with started(tmp_path / "plain", "estimate", small_log, "--json", env=own.env) as run:
            wait_for(lambda: "Cutting sessions" in said(tmp_path / "plain"))
            own.stop()
            assert run.wait(60) == 0
        assert json.loads((tmp_path / "plain" / "fadcm.out").read_text())["log"]["impressions"] > 0
        assert "stopped answering" in said(tmp_path / "plain")
        wait_for(lambda: status_of(tmp_path).get("state") == "failed")
        own.start()
        wait_for(lambda: Workspace(tmp_path / "fadcm-out").runs())
        assert (serve.poll(), "Traceback" in said(tmp_path)) == (None, False)


@pytest.mark.slow
def test_a_missing_password_is_one_line(tmp_path, small_log, shared_server):
    shared_server.stop()
    shared_server.start(PREFECT_SERVER_API_AUTH_STRING="a:b")
    try:
        done = fadcm(tmp_path, "serve", small_log, "--every", "1h", env=shared_server.env)
    finally:
        shared_server.stop()
    assert (done.returncode, len(done.stderr.splitlines())) == (1, 1), done.stderr
    assert ("password" in done.stderr, "--no-prefect" in done.stderr) == (True, False)


@pytest.mark.slow
def test_a_dask_worker_needs_fadcm_but_its_scheduler_does_not(tmp_path, own):
    (tmp_path / "bare").mkdir()
    (tmp_path / "bare" / "sitecustomize.py").write_text(
        "import sys; sys.modules['fadcm'] = sys.modules['fadcm_flows'] = None"
    )
    planted_log(300, 0).write_csv(tmp_path / "log.csv")
    address, processes = f"tcp://127.0.0.1:{(port := servers.free_port())}", []

    def start(module, *arguments, bare):
        paths = filter(None, [str(tmp_path / "bare"), os.environ.get("PYTHONPATH")])
        env = own_environment(tmp_path) | ({"PYTHONPATH": os.pathsep.join(paths)} if bare else {})
        command = [
            sys.executable,
            "-m",
            f"distributed.cli.{module}",
            *arguments,
            "--host",
            "127.0.0.1",
            "--no-dashboard",
        ]
        processes.append(
            subprocess.Popen(
                [*command, "--dashboard-address", "127.0.0.1:0"], env=env, stderr=subprocess.DEVNULL
            )
        )

    try:
        start("dask_scheduler", "--port", str(port), bare=True)
        start("dask_worker", address, "--no-nanny", bare=True)
        done = fadcm(tmp_path, "estimate", "log.csv", "--dask", address, "--no-prefect")
        assert (done.returncode, "does not have this version" in done.stderr) == (2, True), done.stderr
        processes[1].kill()
        start("dask_worker", address, "--no-nanny", bare=False)
        program = f"""
from distributed import Client, get_task_stream
from fadcm.settings import Settings
from fadcm_flows.flows import estimate
other = Client(processes=False, protocol="tcp://", host="127.0.0.1", dashboard_address=None)
with other, get_task_stream(other) as stream:
    estimate("log.csv", Settings(), {address!r})
assert not stream.data
"""
        env = own_environment(tmp_path) | own.env
        done = subprocess.run(
            [sys.executable, "-c", program], cwd=tmp_path, env=env, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr[-2000:]
    finally:
        for process in processes:
            process.kill()
            process.wait()
