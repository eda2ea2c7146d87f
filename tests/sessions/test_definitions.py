import random

import numpy as np
import polars as pl
import pytest

from fadcm._arrays import sort_rows
from tests.support import reference
from tests.support.planted import exponential, planted_log
from tests.support.running import KUAIRAND_COLUMNS, essence, estimated, write_rows

WORKED = [
    (1, 0, "a", 1),
    (1, 0, "b", 0),
    (1, 0, "c", 0),
    (1, 1800, "d", 1),
    (1, 1800, "a", 0),
    (1, 3601, "b", 0),
    (2, 100, "a", 1),
    (2, 100, "a", 0),
    (2, 9000, "c", 1),
]


def frame(rows, *more):
    return pl.DataFrame(rows, ["user", "time", "item", "click", *more], orient="row")


def g_and_q(estimates):
    return estimates.calibration.continuation.g.value, estimates.calibration.continuation.q.value


def test_the_worked_example(tmp_path):
    found = estimated(tmp_path, frame(WORKED))
    expected = {
        "rows_read": 9,
        "duplicates_dropped": 1,
        "impressions": 8,
        "clicks": 4,
        "pages": 5,
        "sessions": 4,
        "pages_censored": 1,
    }
    assert expected.items() <= found.counts.model_dump().items()
    assert g_and_q(found) == (0.5, 0.625)
    after_click = found.tables["continuation"].row(0, named=True)
    assert after_click["page_structure_alone"] == pytest.approx(1 - (1 / 3 + 1 / 2 + 1) / 3)
    assert after_click["per_page"] == pytest.approx(1 / 3)


def test_a_later_log_end_reveals_the_last_outcome(tmp_path):
    assert g_and_q(estimated(tmp_path, frame(WORKED), log_end="10800")) == (1 - 2.5 / 4, 0.625)
    assert g_and_q(estimated(tmp_path, frame(WORKED), log_end="10799")) == (0.5, 0.625)


def test_a_window_keeps_only_recent_rows(tmp_path):
    found = estimated(tmp_path, frame(WORKED), window="2h1s")
    assert (found.counts.impressions, found.counts.rows_outside_window) == (4, 5)
    assert g_and_q(found) == (0.5, 0.25)


@pytest.mark.parametrize("seed", range(12))
def test_random_logs_agree_with_plain_python(tmp_path, seed):
    rng = random.Random(seed)
    rows = reference.random_rows(
        rng, rng.choice([15, 300, 700]), [(), ("position",), ("session",), ("session", "position")][seed % 4]
    )
    categories = {"1": "x", "01": "x", "a": "y", "b,c": "x", "2": "y"}
    files = [
        write_rows(
            tmp_path / f"{part}.csv", [row | {"category": categories[row["item"]]} for row in rows[part::3]]
        )
        for part in range(3)
    ]
    gap = rng.choice([900, 1800, 1234])
    found, expected = estimated(tmp_path, *files, gap=gap), reference.estimate(rows, gap, categories)
    assert expected["counts"].items() <= found.counts.model_dump().items()
    assert g_and_q(found) == pytest.approx((expected["g"], expected["q"]), abs=1e-12)
    catalogue = found.tables["catalogue"]
    assert {row[0]: row[1:] for row in catalogue.select("id", "impressions", "clicks").rows()} == expected[
        "items"
    ]
    sample, left_out = found.sample, set(found.tables["outsized_users"]["id"])
    category_counts = reference.estimate(
        [row for row in rows if row["user"] not in left_out], gap, categories
    )["depth"]
    assert sorted(np.bincount(sample.item, sample.category_count)) == sorted(category_counts.values())
    without_sessions = [{role: value for role, value in row.items() if role != "session"} for row in rows]
    for row in found.tables["gaps"].filter(pl.col("seconds").is_in([1.0, 900.0, 1800.0, 7200.0])).to_dicts():
        other = reference.estimate(without_sessions, row["seconds"])
        assert (row["sessions"], row["g"], row["q"]) == pytest.approx(
            (other["counts"]["sessions"], other["g"], other["q"])
        )


def test_row_order_threads_and_buckets_change_nothing(tmp_path):
    log = planted_log(60_000, seed=2, discount=exponential(0.2), page=3)
    one = estimated(tmp_path, log, threads=1)
    assert essence(estimated(tmp_path, log.sample(fraction=1, shuffle=True, seed=1), threads=2)) == essence(
        one
    )
    assert essence(estimated(tmp_path, log, memory_limit="256MB")) == essence(one)


def test_the_catalogue_breaks_ties_by_impressions_then_id(tmp_path):
    shown = {
        ("10", "a"): [1],
        ("9", "a"): [1],
        ("z", "a"): [1, 0],
        ("8", "a"): [0, 0, 0],
        ("b1", "10"): [1],
        ("b2", "9"): [1],
        ("x", None): [1] * 9,
    }
    rows = [
        (user, 0, item, click, category)
        for (item, category), clicks in shown.items()
        for user, click in enumerate(clicks)
    ]
    found = estimated(tmp_path, frame(rows, "category"), categories=2, items_per_category=2)
    assert found.tables["catalogue"]["id"].to_list() == ["z", "9", "b2"]
    assert any("1 items (9 impressions) have no category" in warning for warning in found.warnings)


def test_two_categories_are_settled_by_the_stated_rule(tmp_path):
    log = frame([(1, 5, "a", 1, "new"), (2, 1, "a", 1, "aged"), (1, 1, "b", 1, "logged")], "category")
    (tmp_path / "items.csv").write_text("item,category\nb,10\nb,9\nb,9\n")
    found = estimated(tmp_path, log, items=tmp_path / "items.csv")
    assert found.tables["catalogue"].select("id", "category", "impressions").rows() == [
        ("a", "new", 2),
        ("b", "9", 1),
    ]
    assert any("2 items have more than one category" in warning for warning in found.warnings)


def test_packed_sorting_equals_lexsort_however_wide_the_columns():
    rng = np.random.default_rng(0)
    for _ in range(40):
        columns = [
            rng.choice(rng.integers(-(2**bits), 2**bits - 1, 7), 300)
            for bits in rng.choice([1, 20, 45, 63], 4).tolist()
        ]
        assert np.array_equal(sort_rows(columns), np.array(columns)[:, np.lexsort(columns[::-1])])


@pytest.mark.parametrize(
    ("gap", "sessions", "g", "q"),
    [("30m", 78_642, 0.128837357, 0.155193943), ("5m", 87_451, 0.035827631, 0.056817210)],
)
def test_kuairand(tmp_path, real_data, gap, sessions, g, q):
    found = estimated(tmp_path, real_data / "kuairand" / "log.parquet", columns=KUAIRAND_COLUMNS, gap=gap)
    counts = {
        "rows_read": 94_784,
        "duplicates_dropped": 2_979,
        "clicks": 41_096,
        "users": 21_184,
        "pages": 91_142,
        "sessions": sessions,
    }
    assert counts.items() <= found.counts.model_dump().items()
    assert g_and_q(found) == pytest.approx((g, q), abs=1e-9)
    catalogue = found.tables["catalogue"]
    assert catalogue["category"].unique(maintain_order=True).to_list() == ["39", "9", "3", "12", "6"]
    assert catalogue.filter(id="2303").select("clicks", "impressions").row(0) == (339, 612)
    assert any(warning.startswith("g < q") for warning in found.warnings)
