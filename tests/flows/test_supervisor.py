"""What `serve` makes of a run's fate, with a small program in the place of Prefect's runner."""

import json
import sqlite3
from contextlib import closing
from types import SimpleNamespace

import pytest

from fadcm.settings import Settings
from fadcm.workflow import room
from fadcm.workflow.status import attempt
from fadcm.workflow.workspace import Workspace
from fadcm_flows import attempts, database, supervisor
from fadcm_flows.children import child
from fadcm_flows.deployment import Plan
from fadcm_flows.server import ServerError
from tests.support.servers import listener

RUNNER = """
import json, os, pathlib, sys, time
root, start, pipe = pathlib.Path(sys.argv[1]), sys.argv[2], int(sys.argv[3])
with (root / "starts").open("a") as starts:
    print(start, file=starts)
if start == "first":
    for event in json.loads((root / "events").read_text()):
        os.write(pipe, json.dumps(event).encode() + b"\\n")
    while not (root / "enough").exists():
        time.sleep(0.01)
"""


@pytest.fixture
def supervised(tmp_path, monkeypatch):
    """The runner reports these events and lasts until something is told. Any later one stops at once."""
    (tmp_path / "stand_in.py").write_text(RUNNER)
    workspace = Workspace(tmp_path / "out")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setattr(
        supervisor, "child", lambda _, *given, **options: child("stand_in", *given, **options)
    )
    monkeypatch.setattr(supervisor, "_POLL", 0.01)
    monkeypatch.setattr(supervisor, "_RETRY", 0.01)
    monkeypatch.setattr(supervisor, "say", lambda *_: (workspace.root / "enough").touch())

    def run(*events, ending="runner has stopped", **given):
        with listener() as told:
            settings = Settings(out=workspace.root, notify=told.url, **{"timeout": "1h"} | given)
            with attempt("run", settings, print, lambda: None, "recorded"):
                (workspace.root / "events").write_text(json.dumps(events))
            plan = Plan(logs=[], settings=settings, dask=None, cron="0 6 * * *", every=None)
            with pytest.raises(ServerError, match=ending):
                supervisor.Supervisor(plan, workspace, None).run()
        failures = json.loads((workspace.root / "status.json").read_text())["failures"]
        starts = (workspace.root / "starts").read_text().splitlines()
        return [failure["error"] for failure in failures[:-1]], told.titles[:-1], starts

    return run


def test_only_a_run_that_left_no_trace_is_recorded_for_it(supervised):
    ends = {"recorded": 1, "of another workspace": 0, "lost": -9}
    errors, titles, _ = supervised(
        *({"kind": "ended", "flow_run": name, "exit_status": status} for name, status in ends.items())
    )
    assert (["killed" in error for error in errors], titles) == ([True], ["a run failed"])


def test_a_run_that_takes_too_long_is_ended(supervised):
    errors, titles, starts = supervised({"kind": "began", "flow_run": "hung"}, timeout="50ms")
    assert errors == ["the run took longer than --timeout 50ms, and was ended"]
    assert (titles, starts) == (["a run failed"], ["first", "after a timeout"])


def test_stale_data_is_told_between_attempts(supervised, monkeypatch):
    def newest(workspace):
        return 0 if (workspace.root / "starts").exists() else None

    monkeypatch.setattr(supervisor.history, "newest", newest)
    assert supervised(stale_after="1d")[:2] == ([], ["the data is stale"])


def test_a_full_disk_is_told_and_waited_out(supervised, monkeypatch):
    def is_full(root):
        return (root / "starts").exists() and bool((root / "starts").read_text()) and next(answers, False)

    answers = iter([True] * 4)
    monkeypatch.setattr(room, "seems_full", lambda _: True)
    monkeypatch.setattr(room, "is_full", is_full)
    errors, titles, starts = supervised()
    assert (errors, titles, starts) == ([room.FULL_DISK], ["a run failed"], ["first", "behind"])


def test_keep_leaves_the_newest_flow_runs_that_have_ended_and_all_others(tmp_path):
    """tests/flows/test_silent_failures.py does this on Prefect's own tables."""
    (tmp_path / "ready").touch()
    with closing(sqlite3.connect(tmp_path / "prefect.db")) as tables:
        tables.executescript("""
            create table flow_run(id primary key, state_type, end_time, updated);
            insert into flow_run values (1, 'RUNNING', null, 1), (2, 'FAILED', 2, 2), (3, 'CRASHED', null, 3),
                (4, 'COMPLETED', 4, 4), (5, 'SCHEDULED', null, 5);
            create table task_run(id references flow_run on delete cascade);
            insert into task_run select id from flow_run;
            create table log as select id, id as flow_run_id from flow_run;
            create table artifact as select * from log;
            create table artifact_collection as select id, id as latest_id from log;
            create table events as select id, id as occurred from log;
            create table event_resources as select * from events;
        """)
        database.trim(tmp_path, 1, pytest.fail)
        names = [name for (name,) in tables.execute("select name from sqlite_master where type = 'table'")]
        left = {name: [row[0] for row in tables.execute(f"select id from {name}")] for name in names}
    assert left == {name: [4, 5] if "event" in name else [1, 4, 5] for name in names}


def test_a_runner_that_cannot_be_followed_stops_serve_with_the_reason(supervised):
    with attempts.Listener() as events:
        with pytest.raises(RuntimeError, match="Install prefect=="):
            attempts.announce(SimpleNamespace(_process_manager=SimpleNamespace(add=print)), events.pipe)
        (event,) = events.events()
    assert supervised(event.model_dump(), ending="cannot follow the runs of Prefect") == ([], [], ["first"])
