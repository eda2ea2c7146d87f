"""What release 7cdb116 stored opens whole, gives the same numbers, and is never touched."""

import json

import pytest

import fadcm
from tests.compatibility.helpers import (
    assert_opens_whole,
    assert_worlds_replay_as_they_did,
    contents,
    first_runs,
)

pytestmark = pytest.mark.usefixtures("few_draws")


def status(folder):
    return json.loads((folder / "workspace" / "status.json").read_text())


def test_its_runs_open_whole(released):
    run, replay, evaluation = first_runs(released, 3)
    assert fadcm.Result("workspace/latest").folder == evaluation.folder
    for result in (run, replay, evaluation):
        assert_opens_whole(result)
    assert [*run.worlds, *replay.worlds, *evaluation.worlds] == ["paper", "fitted", "shop"]


def test_its_worlds_of_format_2_save_and_replay_as_they_did(released):
    run, replay = first_runs(released, 2)
    for path in (run.folder / "worlds" / "fitted.json", replay.folder / "worlds" / "shop.json"):
        assert json.loads(path.read_text())["format"] == 2
    for result in (run, replay):
        assert_worlds_replay_as_they_did(result, released / "again.json")


def test_a_new_run_joins_them_and_takes_over_the_status(released):
    before = contents(first_runs(released, 3))
    failed = status(released)
    assert failed["state"] == "failed"
    new = fadcm.run("log.csv", config="settings.toml")
    old = first_runs(released, 1)[0]
    assert contents(first_runs(released, 3)) == before
    assert new.folder.name.startswith("000004-")
    assert set(failed) <= set(status(released))
    assert status(released)["state"] == "ok"
    assert status(released)["last_good"] == f"runs/{new.folder.name}"
    assert status(released)["failures"] == failed["failures"]
    index = (released / "workspace" / "index.html").read_text()
    assert all(f'href="runs/{run.folder.name}' in index for run in first_runs(released, 4))
    assert "absent.csv" in index
    assert new.summary["changes"] == []
    assert old.summary["log"].items() <= new.summary["log"].items()
    for name in ("g", "q", "g_minus_q", "click_rate"):
        assert new.summary["estimates"][name] == pytest.approx(old.summary["estimates"][name], abs=1e-12)
    assert new.worlds["paper"] == old.worlds["paper"]
    for name in old.tables:
        assert old.table(name).schema.items() <= new.table(name).schema.items(), name


def test_its_evaluation_comes_out_the_same_from_its_stored_settings(released):
    old = first_runs(released, 3)[2]
    stored = old.folder / "settings.json"
    new = fadcm.evaluate("shuffled.csv", config=stored, ranking="scores.csv", out="workspace")
    for name in ("logged", "ips", "snips", "doubly_robust", "effective_sample_size"):
        assert new.summary["evaluation"][name] == pytest.approx(old.summary["evaluation"][name], abs=1e-8)
