"""`synth --kind feed`, checked from its files alone."""

import json

import numpy as np
import polars as pl
import pytest

import fadcm
from fadcm.runner import Runner
from fadcm.settings import Settings
from fadcm.store.ingest import ingest
from fadcm.synthetic import feed_files

ROWS = 240_004  # three chunks, and a last page that is cut short
PAGE = ["user", "time"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("feed")
    fadcm.synthesize(folder, ROWS, "feed", seed=1, fatigue_rate=0.2)
    return folder


@pytest.fixture(scope="module")
def truth(folder):
    return json.loads((folder / "truth.json").read_text())


@pytest.fixture(scope="module")
def log(folder):
    """With its sessions, cut at 30 minutes."""
    begins = (pl.col("user").diff() != 0) | (pl.col("time").diff() > pl.duration(minutes=30))
    log = pl.read_parquet(folder / "log.parquet").sort(*PAGE, "position")
    return log.with_columns(session=begins.fill_null(True).cum_sum())


def test_the_truth_has_the_logs_counts(log, truth):
    assert len(log) == log.n_unique([*PAGE, "item"]) == ROWS
    found = [log["click"].sum(), log["user"].n_unique(), log["session"].max(), log.n_unique(PAGE)]
    assert found == [truth[name] for name in ("clicks", "users", "sessions", "pages")]
    assert log["category"].dtype == log["surface"].dtype == pl.String
    assert log["time"].dt.date().n_unique() == 8


def test_each_page_is_the_best_of_its_thirty_candidates(folder, log, truth):
    candidates = pl.read_parquet(folder / "candidates.parquet")
    assert candidates.columns == ["user", "time", "item", "category", "score"]
    assert len(candidates) == truth["candidates"] == 30 * truth["pages"]
    assert (np.diff(np.sort(candidates["item"].to_numpy().reshape(-1, 30))) > 0).all()
    best = np.argsort(-candidates["score"].to_numpy().reshape(-1, 30), kind="stable")[:, :6]
    rows = (best + 30 * np.arange(len(best))[:, None]).ravel()[:ROWS]
    assert candidates[rows].equals(log.select(candidates.columns))


def test_clicks_follow_the_planted_fatigue_attention_and_surfaces(log, truth):
    category_count = pl.int_range(pl.len()).over("session", "category")
    rows = log.with_columns(depth=category_count).join(pl.DataFrame(truth["items"]), on="item")
    rows = rows.with_columns(
        expected=pl.col("score")
        / pl.col("score_error")
        * (-truth["fatigue_rate"] * pl.col("depth")).exp()
        * pl.col("position").replace_strict(range(1, 7), truth["attention"])
        * pl.col("surface").replace_strict(truth["surface_levels"])
    )
    for group in (pl.col("depth").clip(0, 4), "position", "surface", pl.col("score_error") > 1):
        ratios = rows.group_by(group).agg(pl.col("click").sum() / pl.col("expected").sum())["click"]
        assert ratios.to_numpy() == pytest.approx(0.95, abs=0.06)  # the shown had luck with the noise


def test_a_click_makes_another_page_likelier(log, truth):
    pages = log.group_by("session", "time").agg(pl.col("click").any())
    pages = pages.with_columns(turns=pl.col("time") < pl.col("time").max().over("session"))
    found = pages.group_by("click").agg(pl.col("turns").mean()).sort("click")["turns"].to_list()
    assert found == pytest.approx([truth["turn_after_none"], truth["turn_after_click"]], abs=0.015)


def test_its_settings_bring_scores_surfaces_and_candidates_and_it_is_labelled(tmp_path):
    fadcm.synthesize(tmp_path / "feed", 600, "feed")
    settings = Settings.load(tmp_path / "feed" / "settings.toml", out=tmp_path)
    stored = ingest([tmp_path / "feed" / "log.parquet"], settings, Runner(1))
    assert (stored.synthetic, stored.warnings) == ("feed", ())
    assert stored.has("score")
    assert sorted(stored.names_of("surface").values()) == ["home", "related"]
    assert [file.count("kept") for file in stored.of_kind("candidates")] == [3000]


def test_the_seed_alone_decides_the_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr(feed_files, "_CHUNK_PAGES", 50)
    found = []
    for seed, threads in ((1, 1), (1, 2), (2, 2)):
        fadcm.synthesize(tmp_path, 2000, "feed", seed, runner=Runner(threads))  # over its own files
        found.append([path.read_bytes() for path in sorted(tmp_path.iterdir())])
    assert len(found[0]) == 4
    assert found[0] == found[1]
    assert found[0][:2] != found[2][:2]


@pytest.mark.parametrize("name", ["log.parquet", "candidates.parquet", "settings.toml", "truth.json"])
def test_it_overwrites_no_one_elses_file(tmp_path, name):
    pl.DataFrame({"user": [1]}).write_parquet(tmp_path / name)
    with pytest.raises(fadcm.InputError, match=f"{name} exists and is not synthetic"):
        fadcm.synthesize(tmp_path, 10, "feed")
    assert [path.name for path in tmp_path.iterdir()] == [name]
    assert pl.read_parquet(tmp_path / name).rows() == [(1,)]


def test_it_refuses_another_kinds_folder_and_flags(tmp_path):
    assert fadcm.synthesize(tmp_path, 1, "feed")["pages"] == 1
    with pytest.raises(fadcm.InputError, match="another kind"):
        fadcm.synthesize(tmp_path, 10, "sequential")
    with pytest.raises(fadcm.InputError, match="--g and --q do not apply"):
        fadcm.synthesize(tmp_path, 10, "feed", g=0.9)
