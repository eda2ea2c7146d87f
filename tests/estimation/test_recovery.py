"""Planted parameters must come back. benchmarks/recovery.py does the same at full size."""

import numpy as np
import polars as pl
import pytest

import fadcm
from fadcm.estimation.continuation import estimate_continuation
from tests.support.planted import RELEVANCE, START, exponential, planted_log, varied_truth
from tests.support.running import estimated, sessions_of


def rate_of(estimates):
    return estimates.calibration.fatigue.rate


def test_planted_parameters_come_back_from_a_sequential_log(tmp_path):
    truth = fadcm.synthesize(tmp_path / "log", 300_000, "sequential", seed=4, g=0.9, q=0.7, fatigue_rate=0.2)
    found = estimated(tmp_path, tmp_path / "log")
    assert (found.counts.sessions, found.counts.pages) == (truth["sessions"], 300_000)
    assert found.calibration.continuation.g.value == pytest.approx(0.9, abs=0.005)
    assert found.calibration.continuation.q.value == pytest.approx(0.7, abs=0.005)
    assert rate_of(found).value == pytest.approx(0.2, abs=0.02)
    assert found.suggested_gap in ("30m", "45m")
    assert found.check.passed
    assert found.warnings == []


def test_intervals_cover_the_truth_when_users_differ(tmp_path):
    hits, widths = 0, []
    for seed in range(15):
        log = planted_log(4000, seed, varied=True, sessions_per_user=20).drop("category")
        sums = sessions_of(tmp_path, log)[1].sums
        found = estimate_continuation(sums.outcomes, sums.counts)
        hits += sum(
            estimate.low <= truth <= estimate.high
            for estimate, truth in zip((found.g, found.q), varied_truth(0.85, 0.75), strict=True)
        )
        widths.append((found.q.high - found.q.low) / (2 * 1.96 * np.sqrt(0.16 / found.exits.skips)))
    assert hits >= 26
    assert min(widths) > 1.5, "intervals that ignore users would be much narrower"


def test_clustered_intervals_agree_with_a_bootstrap_over_users(tmp_path):
    log = planted_log(8000, 0, varied=True, long_stayers=True, sessions_per_user=10).sort("user", "time")
    found = estimated(tmp_path, log, log_end=START + 10**7)
    click, left = pl.col("click"), (pl.col("time").diff(-1).abs() > 1800).fill_null(True)
    is_top = pl.col("item") == int(found.tables["catalogue"]["id"][0])
    sums = log.group_by("user", maintain_order=True).agg(
        c=click.sum(),
        s=(~click).sum(),
        x=(click & left).sum(),
        y=(~click & left).sum(),
        n=is_top.sum(),
        k=(is_top & click).sum(),
    )
    c, s, x, y, n, k = (
        np.random.default_rng(0).poisson(1, (3000, len(sums))) @ sums.drop("user").to_numpy()
    ).T
    continuation, top = (
        found.calibration.continuation,
        found.tables["catalogue"].select("click_rate", "low", "high").row(0),
    )
    for (_, low, high), draws in (
        (continuation.g, x / c),
        (continuation.difference, y / s - x / c),
        (continuation.click_rate, c / (c + s)),
        (top, k / n),
    ):
        assert high - low == pytest.approx(2 * 1.96 * draws.std(), rel=0.07)


@pytest.mark.parametrize(
    ("rate", "page", "ranked"), [(0, 1, False), (0.1, 3, False), (0.3, 10, False), (0.1, 1, True)]
)
def test_the_fatigue_rate_comes_back(tmp_path, rate, page, ranked):
    found = estimated(tmp_path, planted_log(100_000, 3, discount=exponential(rate), page=page, ranked=ranked))
    assert rate_of(found).value == pytest.approx(rate, abs=0.02)
    assert (min(found.calibration.worlds()["fitted"].discount) < 1) == (rate > 0)


@pytest.mark.parametrize(
    "trap",
    [
        {"long_stayers": True},
        {"long_stayers": True, "sessions_per_user": 1},
        {"by_place": lambda place: 0.93**place},
    ],
)
def test_false_fatigue_is_not_taken_for_real(tmp_path, trap):
    found = estimated(tmp_path, planted_log(60_000, 5, **trap))
    assert found.tables["fatigue_controls"]["rate"][0] > 0.03, "without controls the trap must work"
    assert rate_of(found).value == pytest.approx(0, abs=0.02)


def test_nor_is_it_when_long_stayers_see_fewer_categories(tmp_path):
    found = estimated(tmp_path, planted_log(60_000, 5, long_stayers=True, narrow=True, sessions_per_user=1))
    assert found.tables["fatigue_controls"]["rate"][2] > 0.02, "place and stay alone must be fooled"
    assert rate_of(found).value == pytest.approx(0, abs=0.01)
    assert any("shown few categories" in warning for warning in found.warnings)


def test_a_step_in_f_comes_back(tmp_path):
    curve = estimated(
        tmp_path,
        planted_log(100_000, 6, discount=lambda category_count: np.where(category_count < 2, 1, 0.4)),
    ).tables["fatigue"]
    assert curve["discount"][:5].to_list() == pytest.approx([1, 1, 0.4, 0.4, 0.4], abs=0.04)
    assert curve["discount"].is_sorted(descending=True)


@pytest.mark.parametrize("page", [1, 3])
def test_one_category_cannot_show_fatigue(tmp_path, page):
    found = estimated(
        tmp_path, planted_log(10_000, 7, discount=exponential(0.3), page=page).with_columns(category=1)
    )
    assert rate_of(found) == (None, None, None)
    assert any("Fatigue cannot be estimated" in warning for warning in found.warnings)


def relevance_errors(found, truth):
    return {
        name: np.array([item.relevance - truth[int(item.id)] for item in world.items])
        for name, world in found.calibration.worlds().items()
    }


def test_the_fitted_world_is_closer_to_the_truth_than_the_papers(tmp_path):
    found = estimated(tmp_path, planted_log(60_000, 8, discount=exponential(0.25)))
    errors = relevance_errors(found, RELEVANCE)
    assert np.abs(errors["fitted"]).mean() < 0.5 * np.abs(errors["paper"]).mean()
    loss = {
        (split, model): value
        for split, model, value in found.tables["check_scores"]
        .select("split", "model", "click_log_loss")
        .rows()
    }
    for split in ("held-out users", "last day"):
        assert loss[split, "fitted world"] < loss[split, "paper world"] < loss[split, "one global rate"]
    assert found.check.passed
    drawn = list(found.calibration.drawn_worlds(found.calibration.worlds()["fitted"]._arrays(), 200, seed=0))
    continuation = found.calibration.continuation
    assert 3.92 * np.std([world.user.next_page[0, 0, 0, 1] for world in drawn]) == pytest.approx(
        continuation.g.high - continuation.g.low, rel=0.2
    )
    assert np.mean(
        [np.std([world.request.relevance[j] for world in drawn]) for j in range(100)]
    ) == pytest.approx(errors["fitted"].std(), rel=0.3)


def test_shrinking_undoes_the_luck_of_the_chosen(tmp_path):
    relevance = np.random.default_rng(1).beta(20, 180, 3000)
    errors = relevance_errors(estimated(tmp_path, planted_log(40_000, 9, relevance=relevance)), relevance)
    assert errors["paper"].mean() > 0.05
    assert abs(errors["fitted"].mean()) < 0.01
