"""A program written against release 49b06a5: all that its reference adds to that of 7cdb116.

The names here are frozen. If a test fails, mend the product, not the test.
"""

import json

import polars as pl
import pytest

import fadcm
from fadcm.settings import Settings
from tests.compatibility.helpers import ESTIMATE, command, has, printed

pytestmark = pytest.mark.usefixtures("released", "few_draws")

SETTINGS = {
    "columns": {"user": "visitor", "score": "score", "surface": "pid"},
    "clicks": ["events.csv"],
    "clicks_columns": {"time": "clicked_at"},
    "clicks_where": "type = 'click'",
    "skew": "2s",
    "candidates": ["candidates.parquet"],
    "out": "new",
}
READING = """--column user=visitor --column score=score --column surface=pid --clicks events.csv
    --clicks-column time=clicked_at --clicks-where "type = 'click'" --skew 2s
    --candidates candidates.parquet --out new"""
TABLES = "recommendation rules backtest calibration reranker_rivals fatigue_recent fatigue_categories"


def test_estimate_takes_every_flag_and_prints_every_key():
    log = pl.read_parquet("feed.parquet")
    log.drop("click").write_parquet("shown.parquet")
    clicks = log.filter("click").select("visitor", "item", clicked_at="time", type=pl.lit("click"))
    clicks.write_csv("events.csv")
    summary = printed(f"estimate shown.parquet {READING}")
    assert has(summary["claims"], "continuation fatigue ranker action subject winner")
    assert has(summary["reranker"], "file gain ab_test_users")
    assert set(summary["reranker"]["gain"]) == ESTIMATE
    result = fadcm.Result("new/latest")
    assert has(result.tables, TABLES)
    assert summary["reranker"]["file"] == str(result.folder / "reranker.json")
    stored = Settings.load(result.folder / "settings.json")
    assert stored == Settings(**SETTINGS).anchored(), "each flag sets the key of its name"
    assert Settings.load(clicks_column={"time": "clicked_at"}).clicks_columns == stored.clicks_columns


def test_evaluate_takes_a_reranker_scores_by_row_and_a_reward():
    flags = "--column user=visitor --randomized --top 2 --out new"
    evaluation = printed(f"evaluate shuffled.csv {flags} --ranking reranker.json")["evaluation"]
    assert all(set(evaluation[name]) == ESTIMATE for name in ("shrunk", "cascade"))
    assert (evaluation["outcome"], evaluation["trusted"]) == ("clicks", "cascade")
    derived = "--derive s=item::int --derive r=2*click::bool::int --column score=s --column reward=r"
    assert printed(f"evaluate shuffled.csv {flags} {derived}")["evaluation"]["outcome"] == "reward"


def test_serve_knows_its_timeout():
    with pytest.raises(fadcm.InputError, match="absent"):
        command(f"serve absent {READING} --every 1h --timeout 2h")


def test_a_world_takes_every_key_of_format_3(released):
    stored = json.loads((released / "shop.json").read_text())
    world = fadcm.World(**{key: value for key, value in stored.items() if key != "format"})
    assert world == fadcm.World.load("shop.json")
    surfaces = [(each.name, each.share, each.clicks, each.stay) for each in world.surfaces]
    assert surfaces == [("home", 0.6, 0.8, 1), ("search", 0.4, 1.3, 0.7)]
    assert world.recent == (0.7, 0.85, 0.95)
    assert [(each.category, each.power) for each in world.category_fatigue] == [("c001", 1.5)]


def test_a_reranker_takes_its_arguments_by_name_and_by_place():
    reranker = fadcm.Reranker.load(path="reranker.json")
    request = {
        "items": ["1", "2", "3"],
        "categories": ["c1", "c1", None],
        "scores": [0.11, 0.1, 0.09],
        "seen": ["c1"],
        "length": 2,
        "surface": "home",
    }
    order = reranker.rerank(**request)
    assert order == reranker.rerank(*request.values())
    assert len(order) == 2
    with pytest.raises(fadcm.InputError):
        reranker.rerank(["1", "2"], ["c1"])
