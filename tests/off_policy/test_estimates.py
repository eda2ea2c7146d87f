"""`evaluate`, against hand-worked cases, planted truths and real logs."""

import polars as pl
import pytest

import fadcm
from tests.support.decisions import shuffled_log, weighted_log
from tests.support.running import estimated

pytestmark = pytest.mark.usefixtures("few_draws")
ESTIMATORS = ("ips", "snips", "doubly_robust")


def evaluated(folder, log, ranking=None, **settings):
    log.write_csv(folder / "log.csv")
    if ranking is not None:
        ranking.write_csv(folder / "ranking.csv")
        settings = {"ranking": folder / "ranking.csv", "randomized": True} | settings
    return fadcm.evaluate(folder / "log.csv", out=folder / "out", **settings)._summary


def test_a_hand_worked_log_with_only_three_columns(tmp_path):
    log = pl.DataFrame({"click": [1, 0, 1, 0], "propensity": [0.5, 0.25, 1, 0.5], "target": [1.0, 1, 0.5, 0]})
    summary = evaluated(tmp_path, log)  # the weights are 2, 4, 0.5 and 0
    found = summary.evaluation
    assert (found.logged.value, found.ips.value, found.snips.value) == pytest.approx(
        (0.5, 2.5 / 4, 2.5 / 6.5)
    )
    assert found.effective_sample_size == pytest.approx(6.5**2 / 20.25)
    assert "effective sample is small" in " ".join(summary.warnings)
    assert summary.findings[0].startswith("Too few clicks")


@pytest.mark.parametrize("probability", ["0", "-0.1", "1.01", "", "nan"])
def test_a_propensity_outside_the_unit_interval_is_refused(tmp_path, probability):
    log = pl.DataFrame({"click": [1, 0], "propensity": ["0.5", probability], "target": 0.5})
    with pytest.raises(fadcm.InputError, match=r"line 3: the propensity .* above 0 and at most 1"):
        evaluated(tmp_path, log, max_rejects=1)


def test_a_planted_policys_clicks_come_back_whatever_the_row_order(tmp_path):
    log, truth = weighted_log(20_000, 0)
    found = evaluated(tmp_path, log).evaluation
    assert [getattr(found, name).value for name in ESTIMATORS] == pytest.approx([truth] * 3, rel=0.03)
    assert not found.logged.holds(truth)
    assert evaluated(tmp_path, log.reverse(), threads=1).evaluation == found
    assert (
        evaluated(tmp_path, log.drop("user")).evaluation.logged.standard_error
        < 0.8 * found.logged.standard_error
    )


def test_wrong_propensities_get_a_warning(tmp_path):
    log, _ = weighted_log(1000, 0)
    assert not evaluated(tmp_path, log).warnings
    assert "weights average" in evaluated(tmp_path, log.with_columns(pl.col("propensity") * 2)).warnings[0]


def test_a_planted_rankings_clicks_come_back(tmp_path):
    log, ranking, truth = shuffled_log(3000, 0)
    summary = evaluated(tmp_path, log, ranking, top=3)
    values = [getattr(summary.evaluation, name).value for name in (*ESTIMATORS, "simulator")]
    assert values == pytest.approx([truth] * 4, rel=0.06)
    assert "would earn more" in summary.findings[0]
    worst = evaluated(tmp_path, log.drop("category"), ranking.with_columns(-pl.col("score")), top=3)
    assert "would earn less" in worst.findings[0]
    tied = evaluated(tmp_path, log, ranking.with_columns(score=1), top=3)
    assert tied.evaluation.ips.value == pytest.approx(tied.evaluation.logged.value)
    assert "no significant difference" in tied.findings[0]


def test_a_ranking_needs_shuffled_pages_and_known_items(tmp_path):
    log, ranking, _ = shuffled_log(20, 0)
    with pytest.raises(fadcm.InputError, match="--randomized"):
        evaluated(tmp_path, log, ranking, randomized=False)
    with pytest.raises(fadcm.InputError, match="none of its items"):
        evaluated(tmp_path, log, ranking.with_columns(pl.col("item") + 50))


def test_the_open_bandit_sample_gives_the_textbook_figures(tmp_path, real_data):
    log = pl.read_csv(real_data / "obd" / "bts_all.csv").with_columns(target=1 / 80)
    found = evaluated(tmp_path, log).evaluation
    assert (found.ips.value, found.snips.value) == pytest.approx((0.002359640, 0.002333714), abs=1e-9)
    assert found.effective_sample_size == pytest.approx(340.4, abs=0.05)


def test_on_ranklens_the_simulator_agrees_with_the_model_free_estimate(tmp_path, real_data):
    log = pl.read_parquet(real_data / "ranklens" / "log.parquet")
    is_taught = pl.col("user").rank("dense") % 2 == 0
    ranking = log.filter(is_taught).group_by("item").agg(score=(pl.col("click").sum() + 2) / (pl.len() + 10))
    found = evaluated(tmp_path, log.filter(~is_taught), ranking, top=5, log_end="2022-01-01").evaluation
    assert found.logged.value == pytest.approx(1.13, abs=0.06)
    assert found.ips.holds(found.simulator.value)
    assert found.doubly_robust.holds(found.simulator.value)


def test_a_randomized_log_checks_the_recommended_order_on_held_out_users(tmp_path):
    log, _, _ = shuffled_log(3000, 0)
    assert estimated(tmp_path, log).evaluation is None
    found = estimated(tmp_path, log, randomized=True).evaluation
    assert found.units == pytest.approx(3000, rel=0.15)  # a fifth of the pages
    assert found.simulator.value == pytest.approx(found.doubly_robust.value, rel=0.1)
