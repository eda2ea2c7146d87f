"""The estimators and the click model, on rows that are at hand."""

import polars as pl
import pytest

from fadcm.off_policy import estimates
from fadcm.off_policy.click_model import ClickModel, cells_of
from fadcm.off_policy.estimator import WEIGHT, Value, per_unit
from fadcm.off_policy.outcome import OUTCOME
from fadcm.off_policy.weights import EVERY_PLACE
from fadcm.stats.estimate import Estimate
from tests.off_policy.planted import weighed
from tests.support.decisions import weighted_log


def fitted(rows):
    return ClickModel.of([cells_of(rows)], EVERY_PLACE)


@pytest.fixture(scope="module")
def rows():
    log, _ = weighted_log(500, 0)
    return weighed(log)


def test_each_estimator_on_a_hand_worked_log():
    log = pl.DataFrame(
        {
            "user": range(4),
            "item": 0,
            "click": [True, False, True, False],
            "propensity": [0.5, 0.25, 1, 0.5],
            "target": [1.0, 1, 0.5, 0],
        }
    )
    found = estimates.estimate_in_memory(weighed(log), EVERY_PLACE)
    # The weights are 2, 4, 0.5 and 0. The target varies, so r is the click rate of 0.5 on every row.
    robust = 0.5 + (2 * 0.5 - 4 * 0.5 + 0.5 * 0.5) / 4
    values = {name: found.estimates[name].value for name in ("ips", "snips", "doubly_robust")}
    assert values == pytest.approx({"ips": 2.5 / 4, "snips": 2.5 / 6.5, "doubly_robust": robust})
    assert found.difference.value == pytest.approx(robust - 0.5)


def test_buckets_of_whole_users_give_the_figures_of_all_rows_at_once(rows):
    buckets = [rows.clear(), *(rows.filter(pl.col("user") % 3 == rest) for rest in range(3))]
    model = ClickModel.of(map(cells_of, buckets), EVERY_PLACE)
    found = estimates.estimates_from(estimates.sums_of(bucket, model) for bucket in buckets)
    assert found == estimates.estimate_in_memory(rows, EVERY_PLACE)


def test_a_policy_that_shows_nothing_of_the_log_gets_no_interval(rows):
    found = estimates.estimate_in_memory(weighed(rows.with_columns(target=0.0)), EVERY_PLACE)
    assert found.estimates["ips"] == Estimate(0.0)
    assert found.estimates["snips"] == Estimate()
    assert found.estimates["doubly_robust"].low is None
    assert found.effective_sample_size == 0
    assert found.logged.low is not None


def test_a_users_own_clicks_are_left_out_of_the_items_ratio():
    rows = weighed(
        pl.DataFrame(
            {
                "user": [1, 2, 1, 2],
                "item": [7, 7, 8, 8],
                "click": [1, 0, 0, 0],
                "propensity": 0.5,
                "target": 0.5,
            }
        )
    )
    predicted = fitted(rows)._replace(strength=1.0).predict(rows).filter(item=7).sort("user")
    assert predicted["predicted_shown"].to_list() == pytest.approx([0.25 * 1 / 1.25, 0.25 * 2 / 1.25])


class Clipped:
    name = "clipped"
    needs = "weight"

    def terms(self):
        return [(WEIGHT.clip(upper_bound=2) * OUTCOME).alias("clipped_clicks")]

    def value(self, sums):
        return Value(per_unit(sums, "clipped_clicks"))


def test_one_more_estimator_is_a_class_and_an_entry_in_the_list(rows, monkeypatch):
    before = estimates.estimate_in_memory(rows, EVERY_PLACE).estimates
    expected = estimates.estimate_in_memory(rows.with_columns(WEIGHT.clip(upper_bound=2)), EVERY_PLACE)
    monkeypatch.setattr(estimates, "ESTIMATORS", [*estimates.ESTIMATORS, Clipped()])
    found = estimates.estimate_in_memory(rows, EVERY_PLACE)
    assert found.estimates == before | {"clipped": expected.estimates["ips"]}
