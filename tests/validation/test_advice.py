"""The decision behind a real ranker comes out right, or is withheld. See also benchmarks/advice.py."""

import numpy as np
import polars as pl
import pytest

import fadcm
from tests.support.decisions import decided
from tests.support.planted import START
from tests.support.rankers import DAY, SITES, Site
from tests.support.running import KUAIRAND_COLUMNS, QUICK, estimated
from tests.support.traffic import one_click_a_page

GOOD = SITES["a good shared ranker"]


def decision_on(folder, site, log=None, **settings):
    settings = {"columns": site.columns} | settings
    found, lift, items = decided(folder, site.log() if log is None else log, **settings)
    return found, lift, found.analysis.decision, site.true_gain(items)


@pytest.mark.parametrize("name", ["a good shared ranker", "two surfaces", "the ranker got better halfway"])
def test_a_gain_is_given_and_is_right(tmp_path, name):
    found, gain, advice, truth = decision_on(tmp_path, Site(0, **SITES[name]))
    assert abs(gain.value - truth) < 3 * gain.standard_error < 0.06
    assert (found.claims.ranker, advice.action, advice.subject) == ("shared", "test", "list")
    assert found.grounds.backtest.passed
    assert (found.grounds.recent_days <= 4) == ("halfway" in name)


@pytest.mark.parametrize(
    ("name", "settings", "blocker", "continuation", "would_lose"),
    [
        ("a personal ranker", {}, "personal_ranker", "more_after_click", True),
        ("a personal ranker, one visit a user", {}, "personal_ranker", "more_after_click", True),
        ("two surfaces", {"columns": {"surface": ""}}, "personal_ranker", "more_after_click", False),
        ("news that lives two days", {}, "fast_turnover", "more_after_click", True),
        ("news that lives two days", {"window": "1d"}, "no_backtest", "more_after_click", True),
        ("prefetched pages", {}, "unseen_pages", "unknown", False),
        ("appeal follows the time of day", {}, "timed_ranker", "more_after_click", False),
    ],
)
def test_a_lift_that_cannot_be_known_is_withheld(tmp_path, name, settings, blocker, continuation, would_lose):
    site = Site(0, **SITES[name] | {"sessions": 12_000})
    found, lift, decision, truth = decision_on(tmp_path, site, **settings)
    assert lift == (None, None, None)
    assert (decision.action, decision.subject, decision.verdict.blocker.name) == ("unknown", None, blocker)
    assert found.grounds.obstacle.reason == found.grounds.list_withheld == decision.verdict.blocker.reason
    assert (found.claims.ranker == "personal") == (blocker == "personal_ranker")
    assert (found.claims.continuation, truth < 0) == (continuation, would_lose)


def test_a_ranker_that_changes_by_the_hour_for_no_reason_leaves_the_gain_standing(tmp_path):
    _, gain, _, truth = decision_on(tmp_path, Site(0, sessions=12_000, rotation=0.4))
    assert abs(gain.value - truth) < 3 * gain.standard_error


def test_pages_that_are_fetched_ahead_only_half_of_the_time_are_noticed_too(tmp_path):
    site = {"turn": (0.5, 0.5), "sessions": 12_000}
    seen, fetched = (Site(0, **site, prefetches=flag).log() for flag in (False, True))
    found = estimated(
        tmp_path, pl.concat([seen.filter(pl.col("user") % 2 == 0), fetched.filter(pl.col("user") % 2 == 1)])
    )
    assert found.claims.continuation == "unknown"
    assert any("prefetched" in warning for warning in found.warnings)


def test_a_click_that_really_keeps_users_is_not_taken_for_unseen_pages(tmp_path):
    found = estimated(tmp_path, Site(0, sessions=8000, turn=(0.85, 0.3)).log())
    assert found.claims.continuation == "more_after_click"
    assert not any("prefetched" in warning for warning in found.warnings)


def test_the_backtest_works_under_a_window(tmp_path):
    found, gain, _, truth = decision_on(tmp_path, Site(0, **GOOD), window="3d")
    assert found.grounds.backtest.passed
    assert abs(gain.value - truth) < 3 * gain.standard_error


def test_the_backtest_fails_where_yesterdays_winners_fade_and_its_choice_never_saw_the_last_day(tmp_path):
    site = Site(2, sessions=10_000, error=0.6)
    log = site.log()
    is_late = pl.col("time").min().over("user", (pl.col("time") - START) // 3600) > START + 7 * DAY + 3600
    fades = is_late & pl.col("item").is_in(np.argsort(-site.relevance)[:15].tolist())
    lot = pl.Series(np.random.default_rng(0).random(len(log)))
    faded = log.with_columns(click=pl.col("click") & ~(fades & (lot < 0.6)))
    steady = estimated(tmp_path, log)
    found, gain, advice, _ = decision_on(tmp_path, site, faded)
    assert (steady.grounds.backtest.passed, found.grounds.backtest.passed) == (True, False)
    assert (gain.value, advice.action) == (None, "unknown")
    assert advice.verdict.blocker.name == "backtest_shortfall"
    assert found.tables["backtest"]["item"].equals(steady.tables["backtest"]["item"])


def test_a_quiet_last_day_fails_no_backtest(tmp_path):
    site = Site(1, sessions=12_000, turn=(0.5, 0.5))
    log = site.log()
    is_lost = (pl.col("time") > START + 7 * DAY) & (
        pl.Series(np.random.default_rng(0).random(len(log))) < 0.3
    )
    _, gain, advice, truth = decision_on(tmp_path, site, log.with_columns(click=pl.col("click") & ~is_lost))
    assert advice.action == "test"
    assert abs(gain.value - truth) < 3 * gain.standard_error


def test_items_that_have_left_are_not_recommended_but_stay_in_the_papers_world(tmp_path):
    log = Site(0, sessions=8000).log()
    best = log.group_by("item").agg(pl.col("click").sum()).sort("click", "item")["item"].tail(2).to_list()
    found, _, items = decided(
        tmp_path, log.filter(~pl.col("item").is_in(best) | (pl.col("time") < START + 5 * DAY))
    )
    ids = {name: {int(item.id) for item in world.items} for name, world in found.calibration.worlds().items()}
    assert ids["paper"] - ids["fitted"] == set(best)
    assert {int(item) for item in items} == ids["fitted"]
    assert (len(ids["fitted"]), found.grounds.ended_items) == (100, 2)


def test_on_a_partly_shuffled_log_the_gain_is_over_the_unshuffled_sessions(tmp_path):
    site = Site(0, sessions=12_000, shuffled=0.4, error=0.5)
    log = site.log()
    spoilt = pl.col("shuffled") & (pl.Series(np.random.default_rng(0).random(len(log))) < 0.3)
    found = estimated(
        tmp_path, log.with_columns(click=pl.col("click") & ~spoilt), columns=site.columns, gap="5m"
    )
    own = log.filter(~pl.col("shuffled"))
    assert found.grounds.is_baseline_unshuffled
    assert found.grounds.baseline.value == pytest.approx(own["click"].sum() / (0.6 * site.sessions), rel=0.05)
    assert found.grounds.unshuffled.value > 1.2 * found.evaluation.logged.value


def test_a_ranker_that_cannot_be_beaten_is_kept(tmp_path):
    """Its sessions go on where the list of 15 has ended."""
    site = Site(0, sessions=12_000, error=0, noise=0.1)
    _, gain, advice, truth = decision_on(tmp_path, site, items_per_category=3)
    assert abs(gain.value - truth) < 3 * gain.standard_error < -truth
    assert (advice.action, advice.subject) == ("keep", None)


def test_shuffled_pages_that_beat_what_users_have_earn_serve(tmp_path):
    log = Site(0, sessions=20_000, shuffled=1, error=1, noise=1).log()
    found, _, _ = decided(tmp_path, log, randomized=True)
    assert found.grounds.is_confirmed
    assert (found.claims.action, found.claims.subject) == ("serve", "list")


def test_one_page_a_session_shows_no_exit_fatigue(tmp_path):
    log = one_click_a_page(4000, 0)
    log = log.filter(pl.col("time") == pl.col("time").min().over("user", (pl.col("time") - START) // DAY))
    found = estimated(tmp_path, log)
    assert found.estimates.exit_fatigue_rate == (None, None, None)
    assert any("Exit fatigue is withheld" in warning for warning in found.warnings)


def test_the_decision_is_short_and_the_log_comes_before_the_policy_comparison(tmp_path):
    site = Site(0, sessions=8000, **SITES["two surfaces"])
    result = fadcm.run(site.log(), columns=site.columns, out=tmp_path, **QUICK)
    summary = result.summary
    lines = summary["decision"]
    assert lines[0] == "Test the recommended list before you serve it."
    assert len(lines) <= 4
    assert max(map(len, lines)) < 180
    of_the_comparison = [line for line in summary["findings"] if "policy comparison" in line]
    assert of_the_comparison == summary["findings"][-1:]
    assert "from 13 to 21 September 2020" in result.report.read_text()
    surfaces = {surface.name: surface.clicks for surface in result.worlds["fitted"].surfaces}
    assert surfaces["search"] / surfaces["feed"] == pytest.approx(3, rel=0.1)


def test_ranklens_ends_in_serve(tmp_path, real_data):
    log = real_data / "ranklens" / "log.parquet"
    result = fadcm.estimate(log, randomized=True, log_end="2022-01-01", out=tmp_path)
    summary = result.summary
    assert (summary["claims"]["action"], summary["claims"]["subject"]) == ("serve", "reranker")
    assert summary["findings"][0] == "Serve the re-ranker."
    assert "first 5 positions than what users get today (the shuffle)" in summary["decision"][2]
    for check in summary["reranker"]["shuffled"]:
        assert check["model_free"]["low"] < check["predicted"]["value"] < check["model_free"]["high"]
    assert [check["top"] for check in summary["reranker"]["shuffled"]] == [5, None]
    extra = result.table("terms").filter(pl.col("term").str.contains("last few|each category"))
    assert extra["taken"].to_list() == [False, False]


@pytest.mark.parametrize("surface", [{}, {"surface": "tab"}])
def test_kuairand_gets_no_advice_and_no_claim_on_staying(tmp_path, real_data, surface):
    summary = fadcm.estimate(
        real_data / "kuairand" / "log.parquet", columns=KUAIRAND_COLUMNS | surface, out=tmp_path
    ).summary
    assert [summary["claims"][name] for name in ("ranker", "action", "continuation")] == [
        "personal",
        "unknown",
        "unknown",
    ]
    assert summary["worlds"]["fitted"]["recommendation"]["gain"] == dict.fromkeys(("value", "low", "high"))
    assert summary["findings"][0].startswith("Do not act on this log yet: the log looks like a sample")
