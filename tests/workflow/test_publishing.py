"""The published re-ranker over good and bad nights of a synthetic feed. See also benchmarks/nights.py."""

import json
import shutil

import pytest

import fadcm
from fadcm.reranking.saved_replay import SavedReplay
from fadcm.settings import Settings
from fadcm.workflow import commands, publications
from fadcm.workflow.status import attempt
from tests.support.nights import Team
from tests.support.real_feeds import REAL_FEEDS, RealFeed
from tests.support.running import estimated
from tests.support.running import fadcm as command
from tests.support.servers import listener

pytestmark = [pytest.mark.usefixtures("few_draws"), pytest.mark.filterwarnings("ignore:A request")]
FEED = RealFeed(0, sessions=2000, items=90, rate=0.3)
DAYS = 4


@pytest.fixture(scope="module")
def two_nights(tmp_path_factory):
    """The first night publishes. Its re-ranker is then served, and the second night learns from its pages."""
    team = Team(tmp_path_factory.mktemp("team"), FEED, "2d")
    for day in range(DAYS // 2):
        team.write(day, team.tables_of(day, "ranker"))
    first = team.learn()
    for day in range(DAYS // 2, DAYS):
        team.write(day, team.tables_of(day, "reranker"))
    return team, first.summary, team.learn().summary


@pytest.fixture
def team(two_nights, tmp_path):
    return two_nights[0].copied_to(tmp_path / "team")


def status_of(team):
    return json.loads((team.out / "status.json").read_text())


def publish(team, run):
    return commands.publish(str(run), Settings(out=team.out), print)


def test_a_healthy_night_publishes_also_after_shipping(two_nights):
    team, *nights = two_nights
    assert [night["reranker"]["published"] for night in nights] == [True, True]
    assert [bool(night["reranker"]["over_sorting"]) for night in nights] == [False, True]
    assert (team.out / "reranker.json").read_bytes() == (team.out / "latest" / "reranker.json").read_bytes()
    file = json.loads((team.out / "reranker.json").read_text())
    last = nights[-1]
    assert file["id"] == team.published.id == last["reranker"]["id"] == status_of(team)["published"]["id"]
    assert file["id"] == fadcm.Reranker(file | {"id": None}).id != nights[0]["reranker"]["id"]
    record = [file[key] for key in ("learned_at", "log_start", "log_end", "grouping", "gain")]
    assert record == [
        last["created"],
        last["log"]["start"],
        last["log"]["end"],
        "category",
        last["reranker"]["gain"],
    ]
    assert all(night["reranker"]["id"] in (team.out / "index.html").read_text() for night in nights)


@pytest.mark.parametrize("fault", ["scores times 100", "constant scores", "top clicks lost"])
def test_a_bad_night_is_held_back_and_told(team, fault):
    before = team.published
    action = status_of(team)["action"]
    team.write(DAYS, team.tables_of(DAYS, "ranker"), fault)
    with listener() as told:
        result = team.learn(notify=told.url, keep=1)
        team.learn(notify=told.url, keep=1)
    found = result.summary["reranker"]
    assert team.true_lift(fadcm.Reranker.load(found["file"]), 200) < team.true_lift(before, 200) - 0.01
    assert (found["published"], team.published.id) == (False, before.id)
    assert told.titles.count("a re-ranker was held back") == 1
    new_action = result.summary["claims"]["action"]
    assert (f"the action has changed from {action} to {new_action}" in told.titles) == (new_action != action)
    assert status_of(team)["held_back"] in result.warnings
    assert "is not published" in result.report.read_text()
    assert len(list((team.out / "runs").iterdir())) == 3, "the published run and the one before it stay"


def test_a_rollback_holds_until_there_is_new_data(team, two_nights):
    first = two_nights[1]["reranker"]["id"]
    done = command(team.folder, "publish", "1", "--out", "out")
    assert (done.returncode, first in done.stdout) == (0, True)
    assert team.published.id == status_of(team)["published"]["id"] == first
    assert "by hand" in (team.out / "index.html").read_text()
    assert "by hand" in team.learn(seed=1).summary["publishing"]["why_not"]
    assert team.published.id == first
    team.write(DAYS, team.tables_of(DAYS, "reranker"))
    assert team.learn().summary["reranker"]["id"] == team.published.id != first


def test_a_run_is_named_by_its_number_or_folder(team):
    first, second = sorted((team.out / "runs").iterdir())
    names = {"000001": first, first.name: first, first: first, team.out / "latest": second, "latest": second}
    assert [publish(team, name).run for name in names] == [run.name for run in names.values()]
    with pytest.raises(fadcm.InputError, match=r"has no run '7'\. Its latest runs are 1, 2"):
        publish(team, 7)
    (first / "reranker.json").write_text("{")
    with pytest.raises(fadcm.InputError, match="run 1 has no re-ranker"):
        publish(team, 1)


def test_a_file_that_the_user_edited_is_not_lost(team):
    edited = (team.out / "reranker.json").read_text() + "\n"
    (team.out / "reranker.json").write_text(edited)
    publish(team, 1)
    assert [path.read_text() for path in (team.out / "published").glob("replaced-*")] == [edited]


@pytest.mark.parametrize("writes", range(5))
def test_a_kill_at_any_write_leaves_a_whole_file_and_the_record_catches_up(
    team, two_nights, monkeypatch, writes
):
    ids = [night["reranker"]["id"] for night in two_nights[1:]]
    left = iter(range(writes))

    def sync(descriptor):
        if next(left, None) is None:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("os.fsync", sync)
        publications.Publications(commands.Workspace(team.out)).publish(
            min((team.out / "runs").iterdir()), by_hand=True, newest=None
        )
    assert team.published.id in ids
    record = publications.Publications(commands.Workspace(team.out))
    record.catch_up()
    assert team.published.id == record.current.id == ids[writes < 3]


def test_a_run_that_was_killed_before_publishing_is_published_by_the_next(team):
    wanted = team.published.id
    shutil.rmtree(team.out / "published")
    (team.out / "reranker.json").unlink()
    publications.Publications(commands.Workspace(team.out)).catch_up()
    assert team.published.id == wanted


def test_an_old_published_file_is_told_once(team):
    path = team.out / "published" / "history.json"
    record = json.loads(path.read_text())
    record["entries"][-1]["at"] = "2024-01-01T00:00:00+00:00"
    path.write_text(json.dumps(record))
    with listener() as told:
        for _ in range(2):
            with attempt("run", Settings(out=team.out, notify=told.url), print, lambda: None):
                pass
    assert told.titles == ["the published re-ranker is old"]
    assert status_of(team)["too_old"] in (team.out / "index.html").read_text()


@pytest.mark.parametrize("name", ["fatigue inside the score", "a scale for each surface"])
def test_a_saved_replay_gives_a_file_the_scores_as_they_were_logged(tmp_path, name):
    feed = RealFeed(0, sessions=2500, items=90, **REAL_FEEDS[name] | {"rate": 0.25})
    log, candidates = feed.tables
    candidates.write_parquet(tmp_path / "offers.parquet")
    found = estimated(
        tmp_path, log, subjects=["reranker"], columns=feed.columns, candidates=tmp_path / "offers.parquet"
    )
    learned = found.analysis.reranker
    learned.saved_replay.save(path := tmp_path / "replay.npz")
    saved = SavedReplay.load(path)
    assert learned.document["format"] == 2
    assert saved.lift(learned.document) == pytest.approx(found.reranker.gain.value, abs=0.004)
    assert saved.lift(learned.document | {"format": 1}) < saved.lift(learned.document) - 0.001
    path.write_bytes(path.read_bytes()[:-99])
    assert SavedReplay.load(path) is None
