"""The re-ranker behind a synthetic personal ranker. See also benchmarks/reranker.py."""

import numpy as np
import polars as pl
import pytest

import fadcm
from fadcm.proposals.requests import RequestChooser
from fadcm.reranking.measuring import Replayed
from tests.support.decisions import shipped
from tests.support.feeds import CANDIDATES, PAGE, Feed
from tests.support.rankers import SITES, Site

SMALL = {"sessions": 6000, "items": 90}


def learned(folder, feed, log=None, candidates=True):
    log = feed.tables[0] if log is None else log
    found, document = shipped(folder, log, feed.tables[1] if candidates else None, columns=feed.columns)
    served = feed.served_by(fadcm.Reranker(document), CANDIDATES if candidates else PAGE)
    return found, document, feed.true_gain(served, 250)


def is_near(gain, truth):
    return abs(gain.value - truth) < 3 * gain.standard_error + 0.003


def taken(found):
    return set(found.tables["terms"].filter("taken")["term"])


@pytest.mark.parametrize("scale", ["chance", "logit"])
def test_count_fatigue_comes_back_only_once_taste_is_held_equal(tmp_path, scale):
    feed = Feed(0, **SMALL, rate=0.2, scale=scale)
    found, _, truth = learned(tmp_path, feed)
    rates = found.calibration.fatigue.rates
    assert rates["user"].value < rates["score"].value < 0.165
    assert found.estimates.fatigue_rate.value == pytest.approx(0.2, abs=0.035)
    assert (found.claims.ranker, found.claims.fatigue) == ("personal", "association")
    assert not taken(found) & {"fatigue from the last few items", "a fatigue rate for each category"}
    result = found.reranker
    assert is_near(result.gain, truth)
    assert truth > 0.75 * Feed(0, **SMALL, rate=0.2).true_gain(Feed(0, **SMALL, rate=0.2).oracle, 250)
    assert result.from_fatigue + result.from_scores == pytest.approx(result.gain.value)
    rivals = dict(found.tables["reranker_rivals"].select("policy", "gain").rows())
    assert result.gain.value > rivals["MMR"] > rivals["At most 3 in a row"] > 0
    assert (found.claims.action, found.claims.subject) == ("test", "reranker")


def test_recent_fatigue_comes_back_and_reaches_the_fitted_world(tmp_path):
    feed = Feed(0, **SMALL, recent=(0.6, 0.75, 0.9))
    found, document, truth = learned(tmp_path, feed)
    assert "fatigue from the last few items" in taken(found)
    assert (found.claims.fatigue, found.evidence.tires_by_count) == ("association", False)
    assert found.calibration.worlds()["fitted"].recent == pytest.approx(feed.recent, abs=0.08)
    assert document["fatigue"]["discount"] == [1]
    assert is_near(found.reranker.gain, truth)
    assert truth > feed.true_gain(feed.mmr(0.35, 3), 250) > 0.05


def test_each_category_gets_its_own_rate(tmp_path):
    feed = Feed(0, **SMALL, rate=(0, 0, 0.2, 0.2, 0.4, 0.4))
    found, document, truth = learned(tmp_path, feed)
    assert found.tables["fatigue_categories"].sort("category")["rate"].to_list() == pytest.approx(
        feed.rate, abs=0.1
    )
    assert document["fatigue"]["powers"]["c0"] < 0.3 < 1.4 < document["fatigue"]["powers"]["c5"]
    assert is_near(found.reranker.gain, truth)


def test_a_perfect_score_is_left_alone(tmp_path):
    found, _, truth = learned(tmp_path, Feed(0, **SMALL, error=0, noise=0))
    assert found.claims.fatigue == "absent"
    assert abs(truth) < 0.003
    assert (found.claims.action, found.claims.subject) == ("keep", None)


def test_a_ranker_that_reacts_to_clicks_fakes_no_fatigue(tmp_path):
    feed = Feed(0, **SMALL, reaction=0.5)
    found, _ = shipped(tmp_path, feed.tables[0], columns=feed.columns)
    assert found.claims.fatigue in ("absent", "unknown")
    assert not found.reranker.has_fatigue


def test_within_pages_it_puts_the_best_where_users_look(tmp_path):
    feed = Feed(0, **SMALL, attention=(0.6, 0.7, 1, 0.9, 0.6, 0.4))
    found, document, truth = learned(tmp_path, feed, candidates=False)
    assert np.argmax(document["page"]["attention"]) == 2
    assert (found.reranker.among, truth > 0.03) == ("pages", True)
    assert is_near(found.reranker.gain, truth)


def test_repeats_that_make_people_leave_are_avoided(tmp_path):
    feed = Feed(0, **SMALL, exit_rate=0.04, error=0, noise=0)
    found, document, truth = learned(tmp_path, feed)
    assert document["fatigue"]["exit_rate"] == pytest.approx(0.04, abs=0.012)
    assert truth > 0.01
    assert is_near(found.reranker.gain, truth)


def test_no_fatigue_is_applied_that_the_claims_do_not_support(tmp_path):
    """Without its scores, this ranker leaves fatigue unknown."""
    found, document = shipped(tmp_path, Feed(0, **SMALL, rate=0.3).tables[0])
    assert (found.estimates.fatigue_rate.low > 0.1, found.claims.fatigue) == (True, "unknown")
    assert document["fatigue"] == {"discount": [1], "powers": {}, "recent": [], "exit_rate": 0}
    assert "different users different items" in found.reranker.obstacle.reason
    assert any("--column score=score" in warning for warning in found.warnings)


@pytest.mark.parametrize(
    ("score", "warning"),
    [
        (pl.col("click") * pl.col("score") * 300, "looks like an outcome"),
        (pl.col("position") + 1, "Higher must be better"),
        (pl.lit(1), "the same value"),
        (pl.when(pl.col("item") < 20).then("score"), "is empty in"),
    ],
)
def test_a_score_that_is_no_prediction_is_ignored(tmp_path, score, warning):
    log = Feed(0, sessions=1200).tables[0].with_columns(score=score)
    found, document = shipped(tmp_path, log, columns={"score": "score"})
    assert any(warning in each and "It was ignored" in each for each in found.warnings)
    assert document["calibration"] is None


def test_scores_that_are_missing_or_on_an_old_scale_are_left_out(tmp_path):
    log = Feed(0, sessions=3000).tables[0]
    is_old = pl.col("time").min().over("user", pl.col("time") // 1000) < pl.col("time").quantile(0.3)
    score = pl.when(pl.col("item") != 7).then(pl.when(is_old).then(100 * pl.col("score")).otherwise("score"))
    found, _ = shipped(tmp_path, log.with_columns(score=score), columns={"score": "score"})
    assert all(
        any(words in each for each in found.warnings) for words in ("have no score", "changed their scale")
    )
    assert np.median(found.tables["calibration"]["score"]) < 0.2
    assert found.counts.rows_rejected == 0


def test_a_score_that_did_not_order_the_pages_earns_no_gain(tmp_path):
    feed = Feed(0, sessions=3000)
    log = feed.tables[0].with_columns(score=pl.col("click").mean().over("item"))
    found, _ = shipped(tmp_path, log, columns=feed.columns)
    assert "do not explain the order" in found.reranker.obstacle.reason


def test_served_orders_equal_the_replays(tmp_path, monkeypatch):
    """The sessions are served once more from the file, with the log's own text."""
    feed = Feed(0, sessions=3000, rate=0.15, recent=(0.5, 0.7))
    log, candidates = (table.with_columns(item=pl.format("sku {}", "item")) for table in feed.tables)
    replays = []
    gain = Replayed.lift
    monkeypatch.setattr(Replayed, "lift", lambda self, *rest: replays.append(self) or gain(self, *rest))
    chosen = []
    recent = RequestChooser.recent
    monkeypatch.setattr(RequestChooser, "recent", lambda self: chosen.append(recent(self)) or chosen[0])
    found, document = shipped(tmp_path, log, candidates, columns=feed.columns)
    (replayed,) = replays
    in_replay = replayed.texts.items[replayed.served].reshape(-1, PAGE)
    reranker = fadcm.Reranker(document)
    by_page = candidates.with_columns(pl.col("time") * 10**6).partition_by("user", "time", as_dict=True)
    begins = np.isin(np.arange(len(in_replay)), replayed.candidates.session_pages)
    for items, key, is_first in zip(
        in_replay,
        found.analysis.inputs.sampled.page_keys[chosen[0].chosen.pages].rows(),
        begins,
        strict=True,
    ):
        if is_first:
            seen = []
        page = by_page[key]
        page = page[reranker.rerank(page["item"], page["category"], page["score"], seen, PAGE)]
        assert page["item"].to_list() == items.tolist()
        seen += page["category"].to_list()
    assert len(in_replay) > 500
    assert document["fatigue"]["recent"]


def test_without_scores_all_live_items_can_be_chosen_from(tmp_path):
    site = Site(0, sessions=8000, items=600, error=0.6, noise=0.8)
    found, document = shipped(tmp_path, site.log())
    table = document["relevance"]
    assert len(table["items"]) > 450
    items = [str(item) for item in range(site.items)]
    order = fadcm.Reranker(document).rerank(items, [str(int(item) % 5) for item in items], length=60)
    assert site.true_gain(order) > 0.2
    assert is_near(found.reranker.gain, site.true_gain_of_reordering(fadcm.Reranker(document)))
    assert max(table["categories"].values()) < np.median(list(table["items"].values())) * 1.2


def test_news_gets_no_gain_without_scores(tmp_path):
    found, document = shipped(
        tmp_path, Site(0, **SITES["news that lives two days"] | {"sessions": 6000}).log()
    )
    assert found.reranker.gain == (None, None, None)
    assert len(document["relevance"]["items"]) < 250, "only those that are still shown"


@pytest.mark.parametrize(
    "odd",
    [
        lambda log: log.head(120),
        lambda log: log.drop("category"),
        lambda log: log.drop("position"),
        lambda log: log.with_columns(category=pl.lit("one"), item=pl.col("position")),
        lambda log: log.with_columns(
            pl.col("time") + pl.col("position"), score=(pl.col("score") > 0.08).cast(int)
        ),
        lambda log: log.with_columns(user=pl.col("user") % 3, score=pl.col("score") * 1e300),
    ],
    ids=[
        "tiny",
        "no category",
        "no order",
        "a fixed page",
        "single items, two scores",
        "three users, huge scores",
    ],
)
def test_an_odd_log_gives_a_reranker_that_loads_or_none(tmp_path, odd, few_draws):
    log, candidates = Feed(0, sessions=700, rate=0.2).tables
    result = fadcm.estimate(odd(log), candidates=candidates, columns={"score": "score"}, out=tmp_path)
    found = result.summary["reranker"]
    assert (found is None) == (result.summary["log"]["impressions"] < 1000)
    if found:
        assert sorted(fadcm.Reranker.load(found["file"]).rerank(["1", "2"], ["c1", "c2"], [0.1, 0.2])) == [
            0,
            1,
        ]
