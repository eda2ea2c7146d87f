"""What release 49b06a5 stored opens whole, gives the same numbers, serves the same pages, and is never touched."""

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


def keys_of(value, path=""):
    """Every path to a value in a JSON document."""
    if not isinstance(value, dict):
        return {path}
    return {path}.union(*(keys_of(each, f"{path}.{key}") for key, each in value.items()))


def test_its_runs_open_whole(released):
    runs = first_runs(released, 4)
    assert [run.summary["command"] for run in runs] == ["run", "replay", "evaluate", "estimate"]
    assert fadcm.Result("workspace/latest").folder == runs[-1].folder
    for result in runs:
        assert_opens_whole(result)


def test_its_worlds_of_format_3_save_and_replay_as_they_did(released):
    run, replay = first_runs(released, 2)
    stored = json.loads((replay.folder / "worlds" / "shop.json").read_text())
    assert stored["format"] == 3
    assert all(stored[key] for key in ("surfaces", "recent", "category_fatigue"))
    for result in (run, replay):
        assert_worlds_replay_as_they_did(result, released / "again.json")


def test_its_rerankers_serve_the_pages_that_they_did(released):
    served = json.loads((released / "served.json").read_text())
    has_scores = []
    for path, pages in served["pages"].items():
        document = json.loads((released / path).read_text())
        assert document["format"] == 1
        has_scores.append(document["calibration"] is not None)
        reranker = fadcm.Reranker.load(path)
        assert [reranker.rerank(**request) for request in served["requests"]] == pages
    assert has_scores == [False, True, True]


def test_a_new_run_joins_them_with_every_key_and_column(released):
    before = contents(first_runs(released, 4))
    old = first_runs(released, 4)[-1]
    stored = old.folder / "settings.json"
    new = fadcm.estimate("feed.parquet", config=stored, candidates="candidates.parquet", out="workspace")
    assert contents(first_runs(released, 4)) == before
    assert new.folder.name.startswith("000005-")
    index = (released / "workspace" / "index.html").read_text()
    assert all(f'href="runs/{run.folder.name}' in index for run in first_runs(released, 5))
    assert new.summary["changes"] == []
    assert new.summary["reranker"]["among"] == "candidates"
    assert keys_of(old.summary) <= keys_of(new.summary)
    assert old.summary["log"].items() <= new.summary["log"].items()
    for name in ("g", "q", "g_minus_q", "click_rate"):
        assert new.summary["estimates"][name] == pytest.approx(old.summary["estimates"][name], abs=1e-12)
    assert new.worlds["paper"] == old.worlds["paper"]
    for name in old.tables:
        assert old.table(name).schema.items() <= new.table(name).schema.items(), name
