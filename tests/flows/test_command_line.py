import json
import os
import re
import sqlite3
import subprocess
import sys
from pathlib import Path

import pytest

from fadcm import Result, estimate, run
from fadcm.settings import Settings
from fadcm_flows.digest import without_user_ids
from tests.support.running import (
    KUAIRAND_COLUMNS,
    QUICK,
    QUICK_REPLAY,
    fadcm,
    fadcm_json,
    outcome,
    own_environment,
)
from tests.support.traffic import traffic, with_a_bot
from tests.support.worlds import thirty_items

ROOT = Path(__file__).parents[2]
NO_OUTSIDE = """
import os, sys

def note(event, arguments):
    address = arguments[1] if event == "socket.connect" else arguments if event == "socket.getaddrinfo" else ""
    if isinstance(address, tuple):
        host = os.fsdecode(address[0] or "")
        with open(os.environ["CONNECTIONS"], "a") as file:
            print(host, file=file)
        if host != "127.0.0.1":
            raise OSError("this test allows loopback only")

sys.addaudithook(note)
"""


FLAKY = """
from fadcm.workflow import commands
from fadcm_flows.cli import main

ingest = commands.ingest

def fail_once(*arguments, **keywords):
    commands.ingest = ingest
    raise OSError("a passing fault")

commands.ingest = fail_once
main()
"""


def test_prefect_runs_a_task_a_stage_retries_a_fault_and_stays_on_this_machine(tmp_path, small_log):
    (tmp_path / "sitecustomize.py").write_text(NO_OUTSIDE)
    env = own_environment(tmp_path) | {
        "PYTHONPATH": os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")])),
        "CONNECTIONS": str(tmp_path / "connections"),
        "CI": "",
    }
    command = [
        sys.executable,
        "-c",
        FLAKY,
        "run",
        small_log,
        *QUICK_REPLAY,
        "--json",
        "--dask",
        "local",
        "--threads",
        "1",
    ]
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert outcome(json.loads(done.stdout)) == outcome(
        run(small_log, out=tmp_path / "plain", **QUICK).summary
    )
    assert set((tmp_path / "connections").read_text().split()) == {"127.0.0.1"}
    assert not (tmp_path / ".prefect").exists()
    database = sqlite3.connect(tmp_path / "fadcm-out" / "prefect" / "prefect.db")
    tasks = {
        name.rpartition("-")[0]: state
        for name, state in database.execute("select name, state_type from task_run")
    }
    stages = [
        "ingest",
        "sessions",
        "sample",
        "estimate",
        "check",
        "propose",
        "replay paper",
        "replay fitted",
        "uncertainty",
        "preview",
        "report",
        "history",
    ]
    assert tasks == dict.fromkeys(stages, "COMPLETED")
    assert "Regret in the fitted simulator" in database.execute("select data from artifact").fetchone()[0]
    assert any("tables were parsed" in message for (message,) in database.execute("select message from log"))


def test_a_bot_is_named_to_the_user_but_not_to_prefect(tmp_path):
    with_a_bot(traffic(1000, 6), "crawler-7").write_parquet(tmp_path / "log.parquet")
    summary = fadcm_json(tmp_path, "estimate", "log.parquet")
    assert any("crawler-7" in warning for warning in summary["warnings"])
    database = sqlite3.connect(tmp_path / "fadcm-out" / "prefect" / "prefect.db")
    for texts in ("select data from artifact", "select message from log"):
        assert any("look like bots" in text for (text,) in database.execute(texts))
    assert not any("crawler-7" in line for line in database.iterdump())


@pytest.mark.parametrize("name", ["7", "o'neill", 'a "b" c', "both ' and \"", "ends in \\"])
def test_a_user_id_is_masked_whatever_its_quotes(name):
    warning = "These user ids: {} (5%), {}. They are in the paper's simulator and the log's counts."
    assert without_user_ids(warning.format(repr(name), repr(name))) == warning.format(
        *["(id in the report)"] * 2
    )
    assert without_user_ids(f"An item such as {name!r}.") == f"An item such as {name!r}."


def test_kuairand_gives_a_regret_report_and_warns_that_g_is_below_q(tmp_path, real_data):
    columns = [word for role, name in KUAIRAND_COLUMNS.items() for word in ("--column", f"{role}={name}")]
    summary = fadcm_json(
        tmp_path, "run", real_data / "kuairand" / "log.parquet", *columns, *QUICK_REPLAY, "--no-prefect"
    )
    assert (summary["format"], summary["synthetic"], summary["log"]["sessions"]) == (1, False, 78_642)
    assert any(warning.startswith("g < q") for warning in summary["warnings"])
    assert summary["worlds"]["paper"]["regret"]["random"]["low"] > 0
    assert "Policy comparison" in Path(summary["report"]).read_text()


def test_two_seconds_of_taobao_give_counts_but_no_replay(tmp_path, real_data):
    log = real_data / "taobao" / "joined_100_rows.csv"
    summary = estimate(log, out=tmp_path / "out").summary
    assert {"impressions": 100, "users": 24, "pages": 24, "clicks": 4}.items() <= summary["log"].items()
    assert [summary["estimates"][name]["value"] for name in ("g", "q", "click_rate")] == [None, None, 0.04]
    assert "censored" in summary["warnings"][0]
    done = fadcm(tmp_path, "run", log, "--no-prefect", "--json")
    assert (done.returncode, done.stdout) == (2, "")
    assert "cannot replay" in done.stderr


def test_a_synthetic_log_says_so_everywhere_and_no_prefect_never_imports_it(tmp_path):
    assert fadcm_json(tmp_path, "synth", "log", "--rows", 20_000)["synthetic"]
    done = fadcm(tmp_path, "estimate", "log", "--no-prefect", env={"PYTHONPROFILEIMPORTTIME": "1"})
    assert re.search(r"\| +duckdb$", done.stderr, re.M)
    assert not re.search(r"\| +prefect$", done.stderr, re.M)
    result = Result(tmp_path / "fadcm-out" / "latest")
    assert result.summary["synthetic"]
    assert result.worlds["paper"].synthetic
    for text in (done.stdout, result.warnings[0], result.report.read_text()):
        assert re.search("synthetic. Its likeness to the paper.*s g and q is built in", text)
    again = fadcm(tmp_path, "estimate", "log", "--no-prefect", env={"PYTHONPROFILEIMPORTTIME": "1"})
    assert "Nothing is new" in again.stderr
    assert not re.search(r"\| +(numba|scipy|matplotlib)$", again.stderr, re.M)


def test_the_policy_in_the_docs_runs_and_learns(tmp_path):
    example = re.search(
        r"```python\n(# my_policy.py\n.*?)```", (ROOT / "docs" / "policies.md").read_text(), re.S
    )[1]
    (tmp_path / "my_policy.py").write_text(example + "\nprint('chatter that must not reach the JSON')")
    thirty_items().save(tmp_path / "shop.json")
    mine = "my_policy.py:EpsilonGreedy:epsilon=0.1"
    summary = fadcm_json(
        tmp_path,
        "replay",
        "shop.json",
        "--policy",
        mine,
        "--policy",
        "random",
        "--horizon",
        1500,
        "--runs",
        3,
        "--no-prefect",
    )
    assert summary["synthetic"]
    regret = summary["worlds"]["shop"]["regret"]
    assert regret[mine]["mean"] < 0.5 * regret["random"]["mean"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "absent.csv"], "absent.csv: no such file"),
        (["run", "--column", "user"], "ROLE=NAME"),
        (["run", "--runs", "0"], "--runs"),
        (["run", "--config", "world.json"], "not valid TOML"),
        (["replay", "world.json"], "world.json: q: Field required"),
        (["serve", "."], "give one schedule"),
    ],
)
def test_bad_usage_is_one_message_and_status_2(tmp_path, arguments, message):
    (tmp_path / "world.json").write_text(json.dumps({"g": 0.5}))
    done = fadcm(tmp_path, *arguments)
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (2, "", 1)
    assert message in done.stderr
    assert not (tmp_path / "fadcm-out").exists()


def test_the_reference_and_the_example_file_know_every_setting():
    reference = (ROOT / "docs" / "reference.md").read_text()
    assert [name for name in Settings.model_fields if f"`{Settings.flag(name)}" not in reference] == []
    assert Settings.load(ROOT / "data" / "settings.example.toml").timezone == "Asia/Shanghai"
