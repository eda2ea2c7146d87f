"""The re-ranker on synthetic feeds with bids, pins, filters and diversity rules. See also benchmarks/real_feeds.py."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest

import fadcm
from fadcm.estimation.score_checks import clicks_rise_with_scores
from fadcm.report.decision import decision
from fadcm.reranking import measuring
from fadcm.sessions.groupings import group_codes
from tests.support.decisions import shipped
from tests.support.real_feeds import REAL_FEEDS, RealFeed
from tests.support.running import estimated, ingested

SMALL = {"sessions": 3500, "items": 90}


def small(name, **changes):
    return RealFeed(0, **SMALL | {"rate": 0.25} | REAL_FEEDS[name] | changes)


def learned(folder, feed, **settings):
    """What was found, the file, and its true lifts in clicks and in value."""
    found, document = shipped(folder, *feed.tables, **{"columns": feed.columns} | settings)
    return found, document, feed.true_lifts(feed.served_by(fadcm.Reranker(document)), 250)


def is_near(lift, truth, slack=0.005):
    return abs(lift.value - truth) < 3 * lift.standard_error + slack


def said(found):
    return " ".join([*decision(found), *found.warnings])


def baseline_lifts(found):
    return dict(found.tables["reranker_rivals"].select("policy", "gain").rows())


def test_a_plain_feed_is_taken_for_nothing_else(tmp_path):
    found, document, (truth, _) = learned(tmp_path, small("plain"), groupings=["brand"])
    assert is_near(found.reranker.gain, truth)
    assert (found.claims.action, document["format"], document["grouping"]) == ("test", 1, "category")
    assert (found.reranker.value_gain, found.reranker.over_sorting, found.reranker.passed_over) == (
        None,
        None,
        0,
    )
    assert baseline_lifts(found)["Sorted by your score"] == pytest.approx(0, abs=1e-3)
    assert "revenue may fall" in said(found)
    assert not any(words in said(found) for words in ("pinned", "filter", "own scale", "already"))
    assert found.grounds.grouping == "category"
    assert found.groupings["brand"].fatigue_rate.low < 0


def test_with_values_the_decision_is_in_value(tmp_path):
    found, document, (clicks, value) = learned(tmp_path, small("bids, as values"))
    assert is_near(found.reranker.value_gain, value)
    assert is_near(found.reranker.gain, clicks)
    assert found.reranker.value_gain.value > baseline_lifts(found)["MMR"] > 0
    assert (found.claims.action, document["objective"]) == ("test", "value")
    assert "more value" in said(found)
    assert not any(words in said(found) for words in ("revenue may fall", "counts it twice"))


def test_a_bid_inside_the_score_is_not_undone_unless_only_clicks_count(tmp_path):
    feed = small("bids, inside the score")
    found, _, (clicks, value) = learned(tmp_path, feed)
    assert is_near(found.reranker.gain, clicks)
    assert value > 0
    assert "scaled down. Give the click score and the bid apart, with --column value=bid" in said(found)
    found, _, (more_clicks, value) = learned(
        tmp_path, feed, derive={"one": "1"}, columns=feed.columns | {"value": "one"}
    )
    assert more_clicks > clicks > 0 > value
    assert (found.reranker.value_gain, found.reranker.forgone) == (None, 0)


def test_a_value_that_the_score_already_holds_gets_a_warning(tmp_path):
    found, *_ = learned(tmp_path, small("bids by request, inside the score", roles=("value",)))
    assert "counts it twice" in said(found)


@pytest.mark.parametrize(
    ("name", "blocker", "flag"),
    [
        ("bids, not named", "preferred_items", "--column value=bid"),
        ("the ranker knows more", "unexplained_order", "Log the click score"),
        ("probabilities and logits, not named", "mixed_scores", "--column surface="),
    ],
)
def test_an_order_with_a_reason_that_the_log_lacks_is_left_alone(tmp_path, name, blocker, flag):
    feed = small(name)
    found, document = shipped(tmp_path, *feed.tables, columns=feed.columns)
    assert (found.analysis.decision.verdict.blocker.name, found.reranker.gain.value) == (blocker, None)
    assert flag in found.reranker.obstacle.step
    assert document["calibration"]["corrections"]["items"] == {}


@pytest.mark.parametrize("name", ["a promotion in slot 1", "an ad in slot 2, not named"])
def test_pins_stay_in_place_under_every_policy(tmp_path, monkeypatch, name):
    def watched(candidates, policy):
        served = replay(candidates, policy)
        kept.append(np.array_equal(served[feed.pin :: 6], candidates.logged[feed.pin :: 6]))
        return served

    feed, kept, replay = small(name), [], measuring.replay
    monkeypatch.setattr(measuring, "replay", watched)
    found, _, (truth, _) = learned(tmp_path, feed)
    assert (len(kept) > 40, all(kept), found.claims.action) == (True, True, "test")
    assert is_near(found.reranker.gain, truth)
    assert ("Position 2 of your pages looks pinned" in said(found)) == (not feed.roles)


@pytest.mark.parametrize(
    ("name", "warning"),
    [
        ("the best items are filtered", "after every filter"),
        ("half a day is lost", "measured on the earlier days"),
        ("a scale for each surface", "has its own scale"),
    ],
)
def test_the_lift_holds_and_the_cause_is_named(tmp_path, name, warning):
    found, _, (truth, _) = learned(tmp_path, small(name))
    assert is_near(found.reranker.gain, truth)
    assert (found.claims.action, warning in said(found)) == ("test", True)


@pytest.mark.parametrize("name", ["MMR", "a cap", "fatigue inside the score"])
def test_diversified_pages_are_credited_with_what_they_earn(tmp_path, name):
    feed = small(name)
    found, document, (truth, _) = learned(tmp_path, feed)
    plain = replace(feed, rule=None, score_fatigue=0)
    assert is_near(found.reranker.gain, truth)
    earned = feed.earnings(feed.ranker, 500)[0] / plain.earnings(plain.ranker, 500)[0] - 1
    assert is_near(found.reranker.over_sorting, earned, slack=0.015)
    assert found.reranker.over_sorting.value > 0
    assert found.reranker.passed_over < 0.02
    assert found.reranker.score_fatigue == pytest.approx(feed.score_fatigue, abs=0.03)
    assert document["format"] == (2 if feed.score_fatigue else 1)


def test_its_own_pages_teach_it_the_same_fatigue_and_earn_keep(tmp_path):
    feed = small("plain", sessions=7000, rate=0.15)
    _, document, _ = learned(tmp_path, feed)
    found, _, (truth, _) = learned(tmp_path, replace(feed, rule=fadcm.Reranker(document), generation=1))
    assert found.estimates.fatigue_rate.value == pytest.approx(0.15, abs=0.05)
    assert abs(truth) < 0.015
    assert next(decision(found)) == "Keep today's ranking: your pages already allow for fatigue."


def test_fatigue_by_brand_is_found_in_an_item_table(tmp_path):
    feed = small("brand fatigue, by category", rate=0, brand_rate=0.25, error=0, noise=0.1)
    log = feed.tables[0]
    items = log.select("item", "category", "brand").unique()
    result = fadcm.estimate(
        log.drop("category", "brand"), items=items, columns=feed.columns, grouping="brand", out=tmp_path
    )
    rates = {name: each["fatigue_rate"]["value"] for name, each in result.summary["groupings"].items()}
    assert rates == pytest.approx({"category": 0, "brand": 0.25}, abs=0.06)
    assert "so use that as the category: --column category=brand." in result.report.read_text()
    assert result.summary["claims"]["action"] != "keep"


def test_a_grouping_is_suggested_and_a_missing_one_is_refused(tmp_path):
    log = RealFeed(0, sessions=300).tables[0]
    log.write_csv(path := tmp_path / "log.csv")
    assert "add --grouping brand" in estimated(tmp_path, path).warnings[-1]
    assert not any("--grouping" in each for each in estimated(tmp_path, path, groupings=[""]).warnings)
    with pytest.raises(
        fadcm.InputError, match="--grouping: neither the log nor the item table has a column 'shop'"
    ):
        ingested(tmp_path, path, groupings=["shop"])


def test_taobaos_groupings_are_read_from_its_item_table(tmp_path):
    fadcm.synthesize(tmp_path / "log", 5000)
    table = pl.read_csv(tmp_path / "log" / "ad_feature.csv", null_values="NULL").sort("adgroup_id")
    log = ingested(tmp_path, tmp_path / "log", groupings=["brand", "campaign_id", "customer"])
    for name in ("brand", "campaign_id", "customer"):
        codes = group_codes(log, name, table["adgroup_id"].to_numpy())
        assert (codes == 0).tolist() == table[name].is_null().to_list()
        assert len(set(zip(codes, table[name], strict=True))) == len(set(codes)) == table[name].n_unique()


def test_candidates_for_few_sessions_or_by_the_thousand_give_an_answer(tmp_path):
    feed = small("plain")
    log, candidates = feed.tables
    few = candidates.filter(pl.col("user") % 40 == 0)
    poor = few.select("user", "time").unique().join(pl.DataFrame({"item": range(1000, 4000)}), how="cross")
    many = pl.concat([few, poor.with_columns(score=1e-4, category=pl.lit("c0"))], how="diagonal")
    found, document = shipped(tmp_path, log, many, columns=feed.columns)
    assert (found.reranker.among, found.reranker.is_held_out, found.claims.action) == (
        "candidates",
        False,
        "test",
    )
    assert is_near(found.reranker.gain, feed.true_lifts(feed.served_by(fadcm.Reranker(document)), 250)[0])


def test_two_scales_show_in_the_pages_mean_scores_and_a_steady_fall_there_is_no_sign():
    rng = np.random.default_rng(0)
    of_page, within = rng.normal(0, 0.25, (30_000, 1)), rng.normal(0, 0.5, (30_000, 6))
    click = (rng.random(within.shape) < 0.08 * np.exp(of_page + within)).ravel()

    def rises(log_score):
        first = np.arange(len(click)) % 6 == 0
        return clicks_rise_with_scores(
            SimpleNamespace(score=log_score.ravel(), click=click, surface=0 * first, begins_page=first)
        )

    assert rises(of_page + within)
    assert not rises(of_page + within + 1.2 * rng.integers(2, size=of_page.shape))
    assert rises(within - within.mean(1, keepdims=True) - of_page / 2)
