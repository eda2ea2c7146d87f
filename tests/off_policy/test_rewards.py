"""The role `reward`."""

import numpy as np
import polars as pl
import pytest

import fadcm
from fadcm.off_policy.estimates import estimate_in_memory
from fadcm.off_policy.weights import EVERY_PLACE, reranked
from fadcm.sessions.impressions import impressions_of
from tests.off_policy.planted import START, Pages, weighed
from tests.off_policy.test_estimates import evaluated
from tests.support.decisions import weighted_log

pytestmark = pytest.mark.usefixtures("few_draws")
REWARD = {"columns": {"reward": "euros"}}
CHANCES = {"propensity": [0.5, 0.25, 1, 0.5], "target": [1.0, 1, 0.5, 0]}  # the weights are 2, 4, 0.5 and 0


def test_a_hand_worked_log_with_losses_and_no_click(tmp_path):
    summary = evaluated(tmp_path, pl.DataFrame({"euros": [3.0, -2.5, None, 8]} | CHANCES), **REWARD)
    found = summary.evaluation
    assert (found.logged.value, found.ips.value, found.snips.value) == pytest.approx((8.5 / 4, -1, -4 / 6.5))
    assert (found.ips.low, found.ips.high) == (-2.5, 8)
    assert any(warning.startswith("1 rows have no reward") for warning in summary.warnings)
    assert "reward per row" in summary.findings[0]
    assert "click" not in " ".join(summary.findings + summary.warnings)


def test_a_column_called_reward_is_not_taken_unasked(tmp_path):
    log = pl.DataFrame({"click": [1, 0, 1, 0], "reward": 50} | CHANCES)
    found = evaluated(tmp_path, log).evaluation
    assert (found.outcome, found.logged.value) == ("clicks", 0.5)
    with pytest.raises(fadcm.InputError, match="no column 'euros'"):
        evaluated(tmp_path, log, **REWARD)


@pytest.mark.parametrize("reward", ["free", "inf", "1e200"])
def test_a_bad_reward_stops_the_run(tmp_path, reward):
    with pytest.raises(fadcm.InputError, match="line 3: the reward is"):
        evaluated(
            tmp_path, pl.DataFrame({"euros": ["1", reward, "0", "2"]} | CHANCES), max_rejects=1, **REWARD
        )


@pytest.mark.parametrize("more", [{}, {"position": 1.0}])
def test_of_copies_the_reward_farthest_from_zero_counts(more):
    rewards = [0.0, -3, 2, -1, -4, 4, 0, 0]
    rows = pl.DataFrame(
        {"user": 1, "time": 0, "item": np.arange(8) // 2, "click": False, "reward": rewards} | more
    )
    assert impressions_of(rows).column("reward").tolist() == [-3, 2, 4, 0]


def test_copies_that_disagree_get_a_warning(tmp_path):
    log = pl.DataFrame({"user": [1, 1, 2, 2], "time": START, "item": 5, "euros": [2, -6, 0, 1]})
    summary = evaluated(tmp_path, log.with_columns(propensity=0.5, target=0.5), **REWARD)
    assert summary.evaluation.logged.value == -2.5
    assert any(warning.startswith("1 impressions have copies") for warning in summary.warnings)


def test_a_reward_stands_on_its_impression_and_not_on_a_click_event(tmp_path):
    log = pl.DataFrame({"user": [1, 1, 2], "time": START + np.arange(3), "item": 5, "click": [0, 1, 0]})
    log = log.with_columns(propensity=0.5, target=0.5)
    summary = evaluated(
        tmp_path, log.with_columns(euros=pl.Series([4, None, 0])), attribution="30m", **REWARD
    )
    assert summary.evaluation.logged.value == 2
    assert not any("no reward" in warning for warning in summary.warnings)
    with pytest.raises(fadcm.InputError, match="line 3: a click event has the reward"):
        evaluated(tmp_path, log.with_columns(euros=pl.Series([0, 4, 0])), attribution="30m", **REWARD)


def test_a_row_that_holds_a_page_needs_a_reward_for_each_item(tmp_path):
    log = pl.DataFrame({"item": [[1, 2], [3]], "euros": [[1.0, 0], [5]], "propensity": 0.5, "target": 0.5})
    assert fadcm.evaluate(log, out=tmp_path, **REWARD).summary["evaluation"]["logged"]["value"] == 2
    with pytest.raises(fadcm.InputError, match="once for each item"):
        fadcm.evaluate(log.with_columns(euros=1.0), out=tmp_path, **REWARD)


def test_a_price_for_each_click_and_a_cost_for_each_row_carry_through():
    reward = 40.0 * pl.col("click") - 10
    pages = reranked(Pages(6, 3, (0.6,)).log(1000, 0), 3)
    for rows, top, places in ((weighed(weighted_log(300, 0)[0]), EVERY_PLACE, 1), (pages, 3, 3)):
        clicks = estimate_in_memory(rows, top)
        rewards = estimate_in_memory(rows.with_columns(reward=reward), top)
        for name in {"snips", "doubly_robust", clicks.trusted}:
            assert rewards.estimates[name] == pytest.approx(
                [40 * end - 10 * places for end in clicks.estimates[name]]
            )


def test_a_reward_that_never_varies_is_the_estimate():
    for reward in (0.0, -0.1, 3.0):
        rows = weighed(weighted_log(20, 0)[0]).with_columns(reward=reward)
        assert estimate_in_memory(rows, EVERY_PLACE).estimates["shrunk"].value == reward


def test_shuffled_pages_add_up_rewards_without_the_simulator(tmp_path):
    log = Pages(4, 4).log(300, 0).with_columns(euros=pl.col("click") * pl.col("item"))
    summary = evaluated(tmp_path, log, log.select("item", "score").unique(), **REWARD)
    agrees = pl.col("score").rank("ordinal", descending=True).over("page") == pl.col("position") + 1
    assert summary.evaluation.ips.value == pytest.approx(4 * log.filter(agrees)["euros"].sum() / 300)
    assert summary.evaluation.simulator.value is None
    assert any("it models clicks, not rewards" in warning for warning in summary.warnings)
    assert "reward per page" in (tmp_path / "out" / "latest" / "report.html").read_text()
