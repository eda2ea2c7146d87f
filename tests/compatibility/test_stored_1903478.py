"""What release 1903478 stored opens whole, gives the same numbers, and is never touched."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fadcm
from tests.compatibility.helpers import (
    assert_opens_whole,
    assert_worlds_replay_as_they_did,
    contents,
    first_runs,
)

pytestmark = pytest.mark.usefixtures("few_draws")
TABLES = """regret regret_differences regret_curves regret_runs tuning win_shares catalogue item_rates
    continuation gaps pauses fatigue fatigue_controls check_scores check_reliability check_sessions files
    rejects""".split()  # noqa: SIM905


def old_runs(folder):
    return first_runs(folder, 2)


def test_its_runs_open_whole(released):
    run, replay = old_runs(released)
    assert fadcm.Result("workspace/latest").folder == replay.folder
    assert sorted(TABLES) == run.tables
    for result in (run, replay):
        assert_opens_whole(result)
    assert [*run.worlds, *replay.worlds] == ["paper", "fitted", "shop"]


def test_its_worlds_save_and_replay_as_they_did(released):
    for result in old_runs(released):
        assert_worlds_replay_as_they_did(result, released / "again.json")


def test_a_new_run_joins_them_and_leaves_them_untouched(released):
    before = contents(old_runs(released))
    new, old = fadcm.run("log.csv", config="settings.toml"), old_runs(released)[0]
    assert contents(old_runs(released)) == before
    assert new.folder.name.startswith("000003-")
    assert fadcm.Result("workspace/latest").folder == new.folder
    assert (released / "workspace" / "index.html").read_text().count('href="runs/') == 3
    assert new.summary["changes"] == []
    assert old.summary["log"].items() <= new.summary["log"].items()
    for name in ("g", "q", "g_minus_q", "click_rate"):
        assert new.summary["estimates"][name] == pytest.approx(old.summary["estimates"][name], abs=1e-12)
    assert new.worlds["paper"] == old.worlds["paper"]
    for name in TABLES:
        assert old.table(name).schema.items() <= new.table(name).schema.items(), name
        assert (new.folder / "tables" / f"{name}.csv").exists() or name == "item_rates"
    for name in ("item_rates", "continuation", "gaps", "pauses"):
        assert_frame_equal(new.table(name).select(old.table(name).columns), old.table(name))
    assert {path.name for path in old.folder.iterdir()} <= {path.name for path in new.folder.iterdir()}


def test_a_new_run_is_compared_with_the_old_one(released):
    pl.read_csv("log.csv").gather_every(2).write_csv("log.csv")
    changes = fadcm.estimate("log.csv", config="settings.toml").summary["changes"]
    assert {change["since"] for change in changes} == {old_runs(released)[0].folder.name}
