from pathlib import Path

import polars as pl
import pytest

import fadcm
from fadcm.settings import Settings
from tests.support.running import counted, sessions_of
from tests.support.traffic import traffic

RECIPES = Path(__file__).resolve().parents[2] / "data" / "recipes"
LOG = traffic(150, 0, sizes=(2, 5))
PAGES = LOG.group_by("user", "time").agg("item", "click").with_columns(pl.from_epoch("time"))
ITEMS = LOG.select("item", "category").unique()


def cooked(folder, name, log, **settings):
    return counted(
        folder, log, **Settings.load(RECIPES / f"{name}.toml").model_dump(exclude_unset=True) | settings
    )


def test_ranklens_events_give_what_its_joined_log_does(tmp_path, real_data):
    folder = real_data / "ranklens"
    events = cooked(tmp_path, "ranklens", folder / "events.jsonl.gz", items=folder / "items.csv")
    joined = counted(tmp_path, folder / "log.parquet", log_end="2022-01-01", randomized=True)
    assert (events.counts.impressions, events.counts.clicks, events.counts.clicks_unmatched) == (
        235_200,
        46_125,
        0,
    )
    assert events.essence == joined.essence


def test_kuairand(tmp_path, real_data):
    folder = real_data / "kuairand"
    found = cooked(
        tmp_path, "kuairand", folder / "log.parquet", items=folder / "video_features_basic_pure.csv"
    )
    assert (found.counts.impressions, found.exits.g) == (91_805, pytest.approx(0.128837357))


def test_the_open_bandit_sample(tmp_path, real_data, few_draws):
    result = fadcm.evaluate(real_data / "obd" / "bts_all.csv", RECIPES / "obd.toml", out=tmp_path)
    assert result.summary["evaluation"]["ips"]["value"] == pytest.approx(0.002359640, abs=1e-9)


def test_a_stand_in_for_mind(tmp_path):
    lines = [
        f"{at}\t{user}\t{time:%m/%d/%Y %I:%M:%S %p}\t\t" + " ".join(map("{}-{:d}".format, items, clicks))
        for at, (user, time, items, clicks) in enumerate(PAGES.rows())
    ]
    (tmp_path / "behaviors.tsv").write_text("\n".join(lines))
    ITEMS.write_csv(tmp_path / "items.tsv", separator="\t")
    found = cooked(tmp_path, "mind", tmp_path / "behaviors.tsv", items=tmp_path / "items.tsv")
    assert found.essence == counted(tmp_path, LOG).essence


def test_a_stand_in_for_ebnerd(tmp_path):
    clicked = pl.col("item").filter("click")
    LOG.group_by(user_id="user", impression_time=pl.from_epoch("time")).agg(
        article_id=None, article_ids_inview="item", article_ids_clicked=clicked, session_id=1
    ).write_parquet(tmp_path / "behaviors.parquet")
    ITEMS.select(article_id="item", category=7, category_str="category").write_parquet(
        tmp_path / "articles.parquet"
    )
    found = cooked(tmp_path, "ebnerd", tmp_path / "behaviors.parquet", items=tmp_path / "articles.parquet")
    assert found.essence == counted(tmp_path, LOG).essence


ORDERED = traffic(60, 0, sizes=(2, 5), position=True)


def summed(folder, log, recipe=None, **settings):
    stored, sessions, *_ = sessions_of(folder, log, config=recipe and RECIPES / f"{recipe}.toml", **settings)
    return stored.warnings, sessions.sums.outcomes.rows(), sessions.items.catalogue.rows()


def test_a_stand_in_for_ga4(tmp_path):
    def events(name, rows):
        item = pl.struct(item_id="item", item_category="category", item_list_index="position")
        pages = rows.cast({"item": pl.String, "position": pl.String}).group_by("user", "time").agg(items=item)
        return pages.select(
            "items", event_name=pl.lit(name), event_timestamp=pl.col("time") * 10**6, user_pseudo_id="user"
        ).with_columns(user_id=None)

    clicked = ORDERED.filter("click")
    kinds = [events("view_item_list", ORDERED), events("select_item", clicked), events("view_item", clicked)]
    pl.concat(kinds).write_ndjson(tmp_path / "events.json")
    assert summed(tmp_path, tmp_path / "events.json", "ga4") == summed(tmp_path, ORDERED)
    with pytest.raises(
        fadcm.InputError, match=r"""--where "event_name in \('view_item_list', 'select_item'\)"""
    ):
        summed(tmp_path, tmp_path / "events.json")


def test_a_stand_in_for_ubi(tmp_path):
    log = ORDERED.sort("position").with_columns(query_id=pl.format("{}/{}", "user", "time"))
    queries = log.group_by("query_id", client_id="user", timestamp=pl.from_epoch("time"))
    queries.agg(query_response_hit_ids=pl.col("item").cast(pl.String)).write_ndjson(tmp_path / "queries.json")
    log.select(
        "query_id",
        client_id="user",
        timestamp=pl.from_epoch(pl.col("time") + 900),
        action_name=pl.when("click").then(pl.lit("click")).otherwise(pl.lit("product_hover")),
        event_attributes=pl.struct(
            object=pl.struct(object_id="item"), position=pl.struct(ordinal="position")
        ),
    ).write_ndjson(tmp_path / "events.json")
    log.select("item", "category").unique().write_csv(tmp_path / "items.csv")
    tables = {"clicks": tmp_path / "events.json", "items": tmp_path / "items.csv"}
    assert summed(tmp_path, tmp_path / "queries.json", "ubi", **tables) == summed(tmp_path, ORDERED)
