"""The fitted world takes on the terms that were planted, and no others."""

import json

import numpy as np
import polars as pl
import pytest

from fadcm import compare
from tests.support.planted import RELEVANCE, START
from tests.support.running import essence, estimated
from tests.support.traffic import by_score, ranker_scores, traffic, true_clicks
from tests.support.troubles import SAME, WHOLE_PAGES


def fitted(found):
    return found.calibration.worlds()["fitted"]


@pytest.mark.parametrize("seed", range(3))
def test_on_a_log_of_the_papers_model_it_stays_the_papers(tmp_path, seed):
    found = estimated(tmp_path, traffic(8000, seed, rate=0.1))
    fitted(found).save(tmp_path / "world.json")
    stored = json.loads((tmp_path / "world.json").read_text())
    assert stored.keys() == {"format", "g", "q", "discount", "max_length", "synthetic", "items"}
    assert (stored["format"], stored["g"], stored["q"]) == (
        1,
        found.estimates.g.value,
        found.estimates.q.value,
    )
    assert found.estimates.g_examined == (None, None, None)
    models = found.tables["click_models"].sort("log_loss")["model"].to_list()
    assert models[2:] == ["DCM", "position-based", "cascade"]


def test_pages_come_back(tmp_path):
    pages = fitted(estimated(tmp_path, traffic(5000, 0, sizes=(3, 3, 3, 10), turn=(0.6, 0.3)))).pages
    assert [(size.size, size.share) for size in pages.sizes if size.share > 0.001] == [
        (3, pytest.approx(0.75, abs=0.01)),
        (10, pytest.approx(0.25, abs=0.01)),
    ]
    assert (*pages.turn_after_click, *pages.turn_after_none) == pytest.approx((0.6, 0.3), abs=0.015)
    assert pages.g_examined is None


def test_unseen_leaving_comes_back_beside_both_fatigues(tmp_path):
    found = estimated(tmp_path, WHOLE_PAGES(8000, 0, within=(0.5, 0.9), rate=0.1, exit_rate=0.03))
    estimates, world = found.estimates, fitted(found)
    assert estimates.g.value > 0.9, "the paper's recipe must be fooled"
    assert (estimates.g_examined.value, estimates.q_examined.value) == pytest.approx((0.5, 0.9), abs=0.015)
    assert estimates.fatigue_rate.value == pytest.approx(0.1, abs=0.02)
    assert estimates.exit_fatigue_rate.value == pytest.approx(0.03, abs=0.006)
    assert (world.pages.g_examined, world.pages.q_examined) == pytest.approx((0.5, 0.9), abs=0.015)
    assert abs(np.mean([item.relevance - RELEVANCE[int(item.id)] for item in world.items])) < 0.005


def test_fading_attention_is_not_taken_for_leaving(tmp_path):
    found = estimated(tmp_path, traffic(4000, 0, sizes=(10,), turn=(0, 0), position=True, attention=0.85))
    assert found.estimates.g_examined.value is None
    assert fitted(found).pages.attention == pytest.approx(0.85 ** np.arange(10), abs=0.04)


def test_kinds_of_user_come_back(tmp_path):
    log = traffic(8000, 0, turn=SAME, kinds=((0.5, -0.15), (1.5, 0.1)))
    idle, keen = fitted(estimated(tmp_path, log)).kinds
    assert idle.share == pytest.approx(0.5, abs=0.05)
    assert keen.clicks / idle.clicks == pytest.approx(3.7, rel=0.15)  # the odds at the mean relevance
    assert keen.stay / idle.stay == pytest.approx(0.88 / 0.12 / (0.63 / 0.37), rel=0.15)


def test_exit_fatigue_makes_a_varied_list_worth_more(tmp_path):
    found = estimated(tmp_path, traffic(8000, 0, turn=(0.85, 0.85), exit_rate=0.05))
    assert found.estimates.exit_fatigue_rate.value == pytest.approx(0.05, abs=0.005)
    world = fitted(found)
    assert set(world.discount) == {1}

    def truly(order):
        category = np.array(order) % 5
        category_count = np.array([np.sum(category[:at] == category[at]) for at in range(len(order))])
        return RELEVANCE[order] @ np.cumprod([1, *0.85 * np.exp(-0.05 * category_count[:-1])])

    ids = np.array([int(item.id) for item in world.items])
    best, blind = ids[world.optimal_sequence()], ids[np.argsort([-item.relevance for item in world.items])]
    worth = 1 - truly(blind) / truly(best)
    assert worth > 0.01
    assert compare(world, ["random"], horizon=1, runs=1).blind_loss == pytest.approx(worth, abs=0.01)


@pytest.mark.parametrize("frequency", [0, 0.1])
def test_the_frequency_rate_comes_back_though_users_are_shown_what_they_like(tmp_path, frequency):
    log = traffic(1500, 0, sessions=16, tastes=(0, 0.35), ranker=by_score(0.3), frequency=frequency)
    found = estimated(tmp_path, log)
    assert found.estimates.frequency_rate.value == pytest.approx(frequency, abs=0.015)
    assert found.tables["frequency"]["discount"][:4].to_list() == pytest.approx(
        np.exp(-frequency * np.arange(4)), abs=0.06
    )


def test_a_fall_in_all_clicks_over_the_days_is_not_taken_for_wear(tmp_path):
    log = traffic(4000, 0, sessions=8)
    lot = pl.Series(np.random.default_rng(0).random(len(log)))
    found = estimated(
        tmp_path, log.with_columns(pl.col("click") & (lot < 0.9 ** ((pl.col("time") - START) // 86_400)))
    )
    assert found.estimates.frequency_rate.holds(0)


def test_the_best_list_owes_nothing_to_the_places_that_the_ranker_gave(tmp_path):
    log = traffic(
        15_000, 0, sizes=(20,), turn=(0, 0), position=True, ranker=by_score(0.1, 0.5), attention=0.9
    )
    assert len(log) == 1_200_000
    worlds = estimated(tmp_path, log, max_length=20).calibration.worlds()
    best, logged = (np.argsort(-scores)[:20] for scores in (RELEVANCE, ranker_scores(0.5)))
    order = [int(worlds["fitted"].items[at].id) for at in worlds["fitted"].optimal_sequence()]
    assert true_clicks(logged, 0.9) < 0.9 * true_clicks(best, 0.9)
    assert true_clicks(order, 0.9) >= 0.95 * true_clicks(best, 0.9)


def test_row_order_and_threads_change_no_term(tmp_path):
    log = WHOLE_PAGES(1500, 0, within=(0.6, 0.9), kinds=((0.5, 0), (1.5, 0)), rate=0.1)
    one = estimated(tmp_path, log, threads=1)
    assert fitted(one).kinds
    assert essence(estimated(tmp_path, log.sample(fraction=1, shuffle=True, seed=0), threads=2)) == essence(
        one
    )
