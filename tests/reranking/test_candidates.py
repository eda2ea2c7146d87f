import warnings

import numpy as np
import polars as pl
import pytest

import fadcm
from fadcm.reranking.candidates import with_candidates
from fadcm.sessions.candidates import CandidateTables
from fadcm.sessions.passes import take_sample
from tests.support.decisions import shipped
from tests.support.feeds import Feed
from tests.support.running import estimated, sessions_of

pytestmark = pytest.mark.usefixtures("few_draws")
FEED = Feed(0, sessions=1500, rate=0.3)
REQUEST = pl.format("r{}-{}", "user", "time").alias("request")


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return shipped(tmp_path_factory.mktemp("plain"), *FEED.tables, columns=FEED.columns)


@pytest.mark.parametrize("shape", ["shuffled, with copies", "unshown only", "lists", "by request"])
def test_every_shape_of_candidates_gives_the_same_gain(tmp_path, plain, shape):
    log, candidates = FEED.tables
    columns = FEED.columns
    if shape == "shuffled, with copies":
        candidates = pl.concat([candidates, candidates.head(5000)]).sample(fraction=1, shuffle=True, seed=0)
        log = log.sample(fraction=1, shuffle=True, seed=0)
    elif shape == "unshown only":
        candidates = candidates.join(log, on=["user", "time", "item"], how="anti")
    elif shape == "lists":
        candidates = candidates.group_by("user", "time").all()
    else:
        log = log.with_columns(REQUEST)
        candidates = candidates.with_columns(REQUEST).drop("user", "time")
        columns |= {"request": "request"}
    found, document = shipped(tmp_path, log, candidates, columns=columns)
    assert (plain[0].reranker.among, plain[0].reranker.gain.low > 0) == ("candidates", True)
    assert (found.reranker, document, found.analysis.reranker.warnings) == (plain[0].reranker, plain[1], [])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": pl.col("time") - 1}, "need exactly its user and time"),
        ({"item": pl.format("sku{}", "item")}, "hardly any of their items was ever shown"),
        ({"score": pl.col("score").log()}, "have a different score there"),
    ],
)
def test_candidates_of_another_log_are_named_and_not_used(tmp_path, change, message):
    log, candidates = FEED.tables
    found, _ = shipped(tmp_path, log, candidates.with_columns(**change), columns=FEED.columns)
    assert message in found.analysis.reranker.warnings[0]
    assert found.reranker.among == "pages"


def test_missing_candidates_are_refused_or_asked_for(tmp_path):
    log, candidates = FEED.tables
    settings = {"columns": FEED.columns, "out": tmp_path / "out"}
    with pytest.raises(fadcm.InputError, match=r"gone\.csv: no such file"):
        fadcm.estimate(log, candidates=tmp_path / "gone.csv", **settings)
    with pytest.raises(fadcm.InputError, match="as --candidates, it has no column for item"):
        fadcm.estimate(log, candidates=candidates.drop("item"), **settings)
    candidates.drop("score").write_parquet(tmp_path / "unscored.parquet")
    unscored = estimated(
        tmp_path, log, candidates=tmp_path / "unscored.parquet", columns=FEED.columns, subjects=["reranker"]
    )
    assert "so those rows have no score" in " ".join(unscored.warnings)
    assert unscored.reranker.among == "pages"
    (tmp_path / "logs").mkdir()
    log.write_parquet(tmp_path / "logs" / "log.parquet")
    candidates.write_parquet(tmp_path / "logs" / "candidates.parquet")
    result = fadcm.estimate(tmp_path / "logs", settle="1ms", **settings)
    assert any("give it with --candidates" in warning for warning in result.warnings)
    assert "So the lift covers reordering only" in result.report.read_text()


@pytest.mark.parametrize("filters", [True, False])
def test_what_was_shown_stays_on_offer_where_the_ranker_only_left_it_out_for_that(filters):
    """One session of two pages, from the items 1 to 4. The first page shows item 1."""
    numbers = {"score": 0.5, "value": 1.0}
    shown = pl.DataFrame(
        {"place": [0, 1], "page": [0, 1], "session": 1, "item": [1, 2], "is_shuffled": False}
    )
    later = [2, 3, 4] if filters else [1, 2, 3, 4]
    candidates = pl.DataFrame({"page": [0] * 4 + [1] * len(later), "item": [1, 2, 3, 4, *later]})
    offers, filters_seen = with_candidates(
        shown.with_columns(**numbers, is_pinned=False), candidates.with_columns(**numbers)
    )
    assert filters_seen == filters
    assert sorted(offers.filter(page=1)["item"]) == [1, 2, 3, 4]


def test_from_a_synthetic_feed_to_a_served_request_and_its_evaluation(tmp_path):
    fadcm.synthesize(tmp_path / "feed", 60_000, "feed", fatigue_rate=0.3)
    result = fadcm.estimate(
        tmp_path / "feed" / "log.parquet", tmp_path / "feed" / "settings.toml", out=tmp_path / "out"
    )
    summary = result.summary
    assert (summary["claims"]["action"], summary["claims"]["subject"]) == ("test", "reranker")
    assert summary["decision"][0] == "Test the re-ranker before you serve it."
    assert len(summary["decision"]) <= 4
    assert summary["worlds"]["fitted"]["recommendation"]["gain"]["value"] is None
    assert summary["reranker"]["ab_test_users"] > 100
    page = pl.read_parquet(tmp_path / "feed" / "candidates.parquet").head(30).sort("score", descending=True)
    request = page["item"], page["category"], page["score"]
    reranker = fadcm.Reranker.load(summary["reranker"]["file"])
    best = reranker.rerank(*request, seen=[page["category"][0]] * 8, length=6)[0]
    assert page["category"][best] != page["category"][0]


def test_evaluate_tries_a_reranker_on_other_users_shuffled_pages(tmp_path):
    feed = Feed(0, sessions=4000, shuffled=1, attention=(1, 0.8, 0.6, 0.4, 0.3, 0.2), error=0.6)
    log = feed.tables[0].drop("shuffled")
    settings = {"columns": {"score": "score"}, "randomized": True, "out": tmp_path}
    learned = fadcm.estimate(log.filter(pl.col("user") % 2 == 0), **settings).summary["reranker"]
    others = log.filter(pl.col("user") % 2 == 1)
    result = fadcm.evaluate(others, ranking=learned["file"], **settings)
    ours = result.summary["evaluation"]
    gain = ours[ours["trusted"]]["value"] / ours["logged"]["value"] - 1
    assert gain == pytest.approx(learned["gain"]["value"], abs=0.1)
    assert gain > 0.05
    assert not any("outside the range" in warning for warning in result.warnings)

    is_scaled = pl.col("user") % 4 == 1
    mixed = others.with_columns(score=pl.col("score") * pl.when(is_scaled).then(1024).otherwise(1))
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        told = fadcm.evaluate(mixed, ranking=learned["file"], **settings).warnings
    expected = f"{len(others.filter(is_scaled)):,} of {len(others):,} impressions are on pages whose scores"
    assert any(warning.startswith(expected) for warning in told)


@pytest.mark.parametrize(
    ("planted", "said", "unsaid"),
    [
        (
            {"recent": (0.5, 0.7), "shuffled": 0.02},
            ["straight after", "too few pages were shuffled"],
            ["lower for each"],
        ),
        (
            {"rate": 0.4, "shuffled": 0.6},
            ["Shuffled pages show it too"],
            ["straight after", "Categories differ"],
        ),
    ],
)
def test_the_finding_on_fatigue_says_what_tires_and_how_that_is_known(tmp_path, planted, said, unsaid):
    feed = Feed(0, sessions=5000, items=90, **planted)
    result = fadcm.estimate(feed.tables[0], columns=feed.columns, out=tmp_path)
    (finding,) = (line for line in result.summary["findings"] if "λ =" in line)
    assert all(words in finding for words in said)
    assert not any(words in finding for words in unsaid)
    assert not any("not randomized" in warning for warning in result.warnings)


def test_two_requests_at_one_time_keep_their_own_candidates(tmp_path):
    log = pl.DataFrame(
        {"user": 1, "time": [5, 5, 6, 6], "item": [1, 2, 3, 4], "click": 0, "request": [8, 7, 7, 9]}
    )
    log.write_csv(tmp_path / "log.csv")
    pl.DataFrame({"request": [7, 8, 9], "item": [70, 80, 90]}).write_csv(tmp_path / "offers.csv")
    settings = {"columns": {"request": "request"}, "candidates": tmp_path / "offers.csv", "time_unit": "s"}
    stored, sessions, *rest = sessions_of(tmp_path, tmp_path / "log.csv", **settings)
    sampled = take_sample(sessions, *rest)
    first_items = sampled.item_keys[sampled.sample.item[sampled.sample.begins_page]]
    found = CandidateTables(stored, sessions.items, sampled.item_keys, sampled.page_keys).of_pages(
        np.arange(3)
    )
    assert dict(zip(first_items, found["item"], strict=True)) == {2: 70, 1: 80, 4: 90}
