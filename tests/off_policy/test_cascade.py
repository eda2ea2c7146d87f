"""The cascade estimator, against enumeration and planted fatigue and leaving."""

from itertools import permutations

import numpy as np
import polars as pl
import pytest

from fadcm.off_policy import estimates, interaction_model
from fadcm.off_policy.cascade import lookback_weights
from fadcm.off_policy.click_model import ClickModel, cells_of
from fadcm.off_policy.estimates import estimate_in_memory
from fadcm.off_policy.interaction_model import InteractionModel, observations_of
from fadcm.off_policy.items_above import ItemsAbove
from fadcm.off_policy.weights import reranked
from tests.off_policy.planted import Pages

NEIGHBOURS = (0.6, 0.75, 0.9)
CATEGORY = np.array([1, 1, 2, 1, 0, 0])
RATIO = np.array([0.5, 2, 1, 1.5, 0.7, 3])
SCORE = np.array([3.0, 2, 2, 2, 1, 5])
ORDERS = np.array([*permutations(range(6))])


@pytest.fixture(scope="module")
def every_shuffle():
    item = ORDERS.ravel()
    page, position = np.divmod(np.arange(len(item)), 6)
    columns = {"item": item, "category": CATEGORY[item], "ratio": RATIO[item], "score": SCORE[item]}
    return reranked(pl.DataFrame({"page": page, "position": position} | columns), 6)


def above(order, place):
    rank = np.array([1, 3, 3, 3, 5, 0]) / 6
    alike = [CATEGORY[other] == CATEGORY[order[place]] != 0 for other in order[:place]][::-1] + [False] * 3
    return [*alike[:3], sum(alike[3:]), RATIO[order[:place]].sum(), rank[order[:place]].sum()]


def test_the_features_are_what_stands_above_less_its_mean_over_all_shuffles(every_shuffle):
    raw = np.array([[above(order, place) for place in range(6)] for order in ORDERS], float)
    mean = {
        (item, place): raw[ORDERS[:, place] == item, place].mean(0) for item in range(6) for place in range(6)
    }
    found = ItemsAbove(every_shuffle)
    shown = found.features(found.position, found.position)
    held = found.features(found.ranked_places(), found.position)
    for row in range(0, len(every_shuffle), 7):
        order, place = ORDERS[row // 6], row % 6
        item = order[place]
        others = [other for other in sorted(order, key=lambda each: -SCORE[each]) if other != item]
        assert shown[row] == pytest.approx(above(order, place) - mean[item, place])
        assert held[row] == pytest.approx(above(np.insert(others, place, item), place) - mean[item, place])


def test_each_lookback_is_unbiased_for_any_effect_of_that_many_items_above(every_shuffle):
    ranked = ORDERS[(np.diff(SCORE[ORDERS]) <= 0).all(axis=1)]
    table = np.random.default_rng(0).random((6, 7, 7, 7))

    def clicks(orders, lookback):
        padded = np.pad(orders, ((0, 0), (2, 0)), constant_values=6)
        window = [padded[:, 2 - lag : 8 - lag] * (lag <= lookback) for lag in range(3)]
        return table[np.arange(6), *window]

    for lookback, weight in enumerate(lookback_weights()):
        weights = every_shuffle.select(weight).to_numpy().reshape(ORDERS.shape)
        assert (weights * clicks(ORDERS, lookback)).mean(0) == pytest.approx(clicks(ranked, lookback).mean(0))


@pytest.mark.parametrize(
    "world",
    [Pages(24, 5, NEIGHBOURS), Pages(12, 5, stay_after_click=0.4, stay_after_skip=0.95, taste=1.6)],
    ids=["fatigue", "leaving"],
)
def test_it_is_nearer_the_truth_than_the_others(world):
    found = estimate_in_memory(reranked(world.log(8000, 0), world.top), world.top)
    truth = world.truth(20_000)
    assert found.trusted == "cascade"
    assert found.estimates["cascade"].holds(truth)
    for name in ("ips", "snips", "doubly_robust"):
        assert found.estimates[name].value - truth > 2 * abs(found.estimates["cascade"].value - truth)


def test_the_weights_look_back_at_an_effect_that_the_model_cannot_see():
    rng = np.random.default_rng(0)
    item = rng.random((12_000, 4)).argsort(axis=1)
    is_sequel = np.diff(item, prepend=-9) == 1
    page, position = np.divmod(np.arange(item.size), 4)
    click = rng.random(item.shape) < np.where(is_sequel, 0.5, 0.2)
    columns = {"item": item.ravel(), "click": click.ravel(), "score": -1.0 * item.ravel()}
    rows = pl.DataFrame({"user": page, "page": page, "position": position} | columns)
    found = estimate_in_memory(reranked(rows, 4), 4)
    assert found.lookback == 1
    assert found.estimates["cascade"].holds(0.2 + 3 * 0.5)
    assert found.estimates["doubly_robust"].high < 1.4


def test_the_planted_factors_come_back_though_keen_users_see_one_category():
    log = Pages(8, 8, NEIGHBOURS).log(12_000, 0)
    is_varied = pl.col("category").n_unique().over("page") == 4
    rows = reranked(log.with_columns(pl.col("click") & (~is_varied | (pl.col("user") % 2 == 0))), 8)
    model = ClickModel.of([cells_of(rows)], 8)
    found = InteractionModel.of(observations_of(rows, model, 1.0), 1.0)
    assert np.exp(found.coefficients[:4]) == pytest.approx([*NEIGHBOURS, 1], abs=0.06)


def test_neither_row_order_nor_buckets_change_it(monkeypatch):
    monkeypatch.setattr(interaction_model, "FITTED_ROWS", 3000)
    rows = reranked(Pages(6, 4, NEIGHBOURS).log(1000, 0), 4)
    whole = estimate_in_memory(rows, 4)
    monkeypatch.setattr(estimates, "_PIECE_ROWS", 1000)
    shuffled = rows.sample(fraction=1, shuffle=True, seed=0)
    buckets = [rows.clear(), *shuffled.with_columns(rest=pl.col("user") % 3).partition_by("rest")]
    model = ClickModel.of(map(cells_of, buckets), 4)
    fitted = InteractionModel.of(np.concatenate([observations_of(each, model, 0.5) for each in buckets]), 0.5)
    assert whole.trusted == "cascade"
    assert estimates.estimates_from(estimates.sums_of(each, model, fitted) for each in buckets) == whole


def test_a_ranking_of_ties_earns_what_was_logged_and_few_clicks_give_no_cascade():
    log = Pages(6, 4, NEIGHBOURS).log(500, 0)
    tied = estimate_in_memory(reranked(log.with_columns(score=1.0), 4), 4)
    assert tied.estimates["cascade"] == pytest.approx(tied.logged)
    thin = estimate_in_memory(reranked(log.head(120), 4), 4)
    assert thin.estimates["cascade"].value is None
    assert thin.trusted == "doubly_robust"
