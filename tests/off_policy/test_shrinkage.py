"""Heavy weights: estimates stay possible, and the shrunk one stays near the truth."""

import numpy as np
import polars as pl
import pytest

from fadcm.off_policy.estimates import estimate_in_memory, warnings_about
from fadcm.off_policy.weights import EVERY_PLACE, reranked
from fadcm.summary import Evaluation
from tests.off_policy.planted import bandit_log, weighed
from tests.off_policy.test_estimates import evaluated
from tests.support.decisions import weighted_log

pytestmark = pytest.mark.usefixtures("few_draws")


def test_one_weight_of_21739_is_cut_with_a_warning_and_does_not_reach_the_headline(tmp_path):
    log, truth = bandit_log(10_000, 0, spread=0.5)
    heavy = pl.DataFrame([(10_000, 0, False, 1e-6, 1 / 46)], log.schema, orient="row")
    summary = evaluated(tmp_path, pl.concat([log, heavy]))
    found = summary.evaluation
    assert found.out_of_range["doubly_robust"] < -0.001
    assert found.doubly_robust.value == found.doubly_robust.low == 0
    assert found.doubly_robust.high > truth
    assert any("Doubly robust came out at -0.00" in warning for warning in summary.warnings)
    assert found.shrunk.holds(truth)
    assert found.shrunk.high < found.doubly_robust.high / 2
    assert found.trusted == "shrunk"
    assert "with shrunk weights" in summary.findings[0]


def test_shrinking_is_nearer_the_truth_and_its_interval_covers():
    logs = [bandit_log(5000, seed, rate=0.02) for seed in range(20)]
    truth = logs[0][1]
    found = [estimate_in_memory(weighed(log), EVERY_PLACE).estimates for log, _ in logs]
    shrunk, plain = (
        np.mean([(each[name].value - truth) ** 2 for each in found]) for name in ("shrunk", "doubly_robust")
    )
    assert shrunk < plain / 2
    assert sum(each["shrunk"].holds(truth) for each in found) >= 18


def test_the_shrunk_value_is_the_formula_at_its_cap_and_the_interval_allows_for_the_rest():
    log, _ = bandit_log(5000, 0)
    rows = weighed(log.with_columns(item=0, target=pl.col("target") + 1e-12 * pl.col("user")))  # so r is flat
    found = estimate_in_memory(rows, EVERY_PLACE)
    weight = rows["weight"].to_numpy().clip(max=found.weight_cap)
    click = rows["click"].to_numpy()
    shrunk = found.estimates["shrunk"]
    assert shrunk.value == pytest.approx(click.mean() + np.mean(weight * (click - click.mean())))
    assert shrunk.high - shrunk.value > (1 - weight.mean()) * click.mean() > 0
    assert any(f"About {1 - weight.mean():.0%} of what" in doubt for doubt in warnings_about(found))


def test_mild_weights_are_left_alone():
    found = estimate_in_memory(weighed(weighted_log(1000, 0)[0]), EVERY_PLACE)
    assert found.weight_cap is None
    assert found.trusted == "doubly_robust"
    assert found.estimates["shrunk"].value == found.estimates["doubly_robust"].value


def test_no_rate_is_above_one_a_row_or_the_places_of_a_page():
    log = pl.DataFrame(
        {"user": range(3), "item": 0, "click": [1, 0, 0], "propensity": 0.1, "target": [1, 0, 0]}
    )
    found = estimate_in_memory(weighed(log), EVERY_PLACE)
    assert found.out_of_range["ips"] == pytest.approx(10 / 3)
    assert found.estimates["ips"] == (1, 0, 1)
    assert found.difference.high == pytest.approx(1 - 1 / 3)
    page, position = np.divmod(np.arange(12), 4)
    pages = pl.DataFrame({"user": page, "page": page, "position": position, "item": position})
    found = estimate_in_memory(reranked(pages.with_columns(click=True, score=-1.0 * pl.col("item")), 2), 2)
    assert found.out_of_range["ips"] == 8
    assert found.estimates["ips"].value == found.estimates["ips"].high == 2


def test_an_evaluation_without_the_newer_keys_opens_as_before():
    estimates = dict.fromkeys(
        ("logged", "ips", "snips", "doubly_robust", "simulator", "difference"), (1, 0, 2)
    )
    old = Evaluation(**estimates, effective_sample_size=5, effective_clicks=5, unit="row", units=9, top=None)
    assert (old.outcome, old.trusted, old.shrunk.value, old.cascade.value) == (
        "clicks",
        "doubly_robust",
        None,
        None,
    )
