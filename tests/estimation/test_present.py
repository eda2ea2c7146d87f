"""The parts that bring a log up to date, against hand-worked cases and planted truths."""

import numpy as np
import polars as pl
import pytest

from fadcm.estimation.baseline import _unshuffled_weights
from fadcm.estimation.item_learning import Exposed, learn_items
from fadcm.estimation.turnover import daily_turnover, days_until_stale, ended_items
from fadcm.report.dates import period, when
from tests.support.rankers import DAY
from tests.support.running import estimated
from tests.support.traffic import traffic


def impressions(rate_by_day, rng, share=None, rows=200_000):
    """`rate_by_day` is (days, items)."""
    day = rng.integers(len(rate_by_day), size=rows)
    item = rng.choice(rate_by_day.shape[1], rows, p=share)
    return Exposed(item, day, rng.random(rows) < rate_by_day[day, item], np.ones(rows))


def test_rarely_shown_items_are_not_flattered():
    rng = np.random.default_rng(0)
    relevance = 0.04 * rng.lognormal(0, 0.5, 1000)
    weight = (relevance * rng.lognormal(0, 0.15, 1000)) ** 4
    rows = impressions(relevance[None], rng, weight / weight.sum())
    shown = np.bincount(rows.item, minlength=1000)
    rare = (shown > 0) & (shown < 20)
    assert rare.sum() > 200
    assert learn_items(rows, 1000).relevance[rare].mean() == pytest.approx(relevance[rare].mean(), rel=0.15)


def test_showings_that_say_nothing_give_no_trend():
    rng = np.random.default_rng(0)
    rows = impressions(0.04 * rng.lognormal(0, 0.5, (1, 1000)), rng, rng.dirichlet(np.ones(1000)))
    assert (learn_items(rows, 1000).trend == 1).all()


@pytest.mark.parametrize("drift", [0, 0.25])
def test_old_days_count_less_only_where_rates_drift(drift):
    rng = np.random.default_rng(0)
    rates = 0.1 * rng.lognormal(0, 0.3, 100) * np.exp(rng.normal(0, drift, (10, 100)).cumsum(0))
    rows = impressions(rates, rng)
    learned = learn_items(rows, 100, recent=1)
    assert (learned.half_life is not None) == (drift > 0)
    errors = [np.abs(found.relevance - rates[0]).mean() for found in (learned, learn_items(rows, 100))]
    assert errors[0] < 0.6 * errors[1] if drift else errors[0] == errors[1]


def test_relevance_is_at_the_level_of_the_recent_days():
    rng = np.random.default_rng(0)
    rates = 0.1 * rng.lognormal(0, 0.3, 100) * np.array([0.7, 0.7, 1, 1, 1, 1])[:, None]
    learned = learn_items(impressions(rates, rng), 100, recent=2)
    assert learned.half_life is None
    assert learned.relevance.mean() == pytest.approx(rates[0].mean(), rel=0.04)


@pytest.mark.parametrize("lifetime", [2, 10])
def test_turnover_is_one_over_the_lifetime(lifetime):
    rng = np.random.default_rng(0)
    end = rng.uniform(-lifetime, 12, 2000) * DAY  # as an age
    item = rng.integers(2000, size=400_000)
    age = (end[item] + rng.uniform(0, lifetime * DAY, len(item))).astype(np.int32)
    item, age = (column[(age >= 0) & (age < 12 * DAY)] for column in (item, age))
    ended = ended_items(item, age, 2000)
    assert ended[(end > DAY) & (end < 8 * DAY)].all()
    assert not ended[end < 0].any()
    assert daily_turnover(item, age, ended) == pytest.approx(1 / lifetime, rel=0.15)


def test_an_item_that_rests_every_night_has_not_ended():
    age = np.arange(0, 6 * DAY, 20)
    item = (np.arange(len(age)) % 2) * (age % DAY > 8 * 3600)
    assert not ended_items(item, age + 1, 2).any()


def test_advice_is_good_until_a_fifth_has_gone():
    assert days_until_stale(0.2) == pytest.approx(1)
    assert days_until_stale(1 - 0.8**0.1) == pytest.approx(10)
    assert days_until_stale(0.0) is None


def test_sessions_that_go_on_unshuffled_stand_in_for_the_others():
    is_shuffled = np.array([1, 0, 0, 1, 0, 0, 0, 0], bool)  # sessions of 2, 3, 2 and 1 pages
    weights = _unshuffled_weights(is_shuffled, np.array([0, 2, 5, 7, 8]))
    assert weights == pytest.approx([0, 0, 4 / 3, 0, 0, 4 / 3, 8 / 3, 4 / 3])


def test_a_surface_fakes_neither_fatigue_nor_staying_once_it_is_named(tmp_path):
    """One surface has fewer clicks, shorter sessions and two categories. Users are on both."""
    feed = traffic(6000, 0, sessions=2, turn=(0.88, 0.88), kinds=((2, 0),)).with_columns(tab=pl.lit("feed"))
    rail = traffic(6000, 1, sessions=2, turn=(0.7, 0.7), kinds=((0.6, 0),), tastes=(0, 0))
    rail = rail.with_columns(pl.col("time") + DAY // 3, tab=pl.lit("rail"))
    rail = rail.with_columns(
        item=pl.col("item") // 5 * 5 + pl.col("category") % 2, category=pl.col("category") % 2
    )
    log = pl.concat([feed, rail])
    mixed = estimated(tmp_path, log)
    named = estimated(tmp_path, log, columns={"surface": "tab"})
    assert mixed.calibration.fatigue.rates["user"].low > 0.01
    assert mixed.evidence.staying.low > 0.02
    assert any("--column surface=tab" in warning for warning in mixed.warnings)
    assert named.claims.fatigue in ("absent", "unknown")
    assert abs(named.estimates.fatigue_rate.value) < 0.02
    assert named.claims.continuation == "same"
    surfaces = named.calibration.worlds()["fitted"].surfaces
    assert [surface.name for surface in surfaces] == ["feed", "rail"]
    assert surfaces[1].stay == pytest.approx(0.7 / 0.3 / (0.88 / 0.12), rel=0.1)


def test_dates_are_written_as_people_do():
    assert when("2017-05-06 14:05:09+08:00") == "6 May 2017, 14:05 UTC+08:00"
    assert period("2017-05-06 00:00:00+08:00", "2017-05-12 16:30:00+00:00") == "from 6 to 13 May 2017"
    assert period("2017-05-30 00:00:00+00:00", "2017-06-02 00:00:00+00:00") == "from 30 May to 2 June 2017"
    assert (
        period("2021-12-31 10:00:00+00:00", "2022-01-01 00:00:00+00:00")
        == "from 31 December 2021 to 1 January 2022"
    )
    assert (
        period("2021-03-04 10:00:00+00:00", "2021-03-04 10:20:00+00:00")
        == "on 4 March 2021, from 10:00 to 10:20 UTC"
    )
