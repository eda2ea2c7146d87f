"""The check must fail on what the simulator lacks, and say when it could not have."""

import polars as pl
import pytest

from tests.support.planted import RELEVANCE, planted_log
from tests.support.running import KUAIRAND_COLUMNS, estimated
from tests.support.traffic import one_click_a_page, traffic
from tests.support.troubles import TROUBLES


def changed_on_the_last_day():
    later = planted_log(15_000, 2, q=0.6, relevance=RELEVANCE / 2, days=1)
    return pl.concat([planted_log(30_000, 1), later.with_columns(pl.col("time") + 4 * 86_400)])


def two_apps():
    """Each keeps to its own page size, where the simulator draws every page's anew."""
    small, large = (traffic(2000, 0, sizes=(size,), turn=(0.6, 0.6), length=96) for size in (1, 12))
    return pl.concat([small, large.with_columns(pl.col("user") + 5000)])


@pytest.mark.parametrize(
    ("log", "misfits"),
    [
        (changed_on_the_last_day, ["Clicks (last day)", "Exits (last day): q"]),
        (lambda: changed_on_the_last_day().drop("category"), ["Exits (last day): q"]),
        (two_apps, ["Session lengths", "Clicks per session"]),
        (lambda: two_apps().drop("category"), ["Session lengths"]),
        (lambda: TROUBLES["the best remaining item, with no noise"].log(25_000, 0), ["Same-category count"]),
        (lambda: one_click_a_page(1500, 0), ["A filtered log", "Clicks per session"]),
    ],
)
def test_it_names_each_misfit(tmp_path, log, misfits):
    check = estimated(tmp_path, log()).check
    assert check.passed is False
    assert all(any(found.startswith(misfit) for found in check.misfits) for misfit in misfits)


@pytest.mark.parametrize("sessions", [60, 600])
def test_it_does_not_pass_a_log_that_could_not_have_failed(tmp_path, sessions):
    check = estimated(tmp_path, planted_log(sessions, 0)).check
    assert check.passed is None
    assert "too little data to tell" in check.verdict


def test_a_log_without_unclicked_sessions_is_named_as_filtered(tmp_path):
    log = traffic(5000, 0, sessions=1).filter(pl.col("click").any().over("user"))
    found = estimated(tmp_path, log)
    assert any("hardly any session is without a click" in warning for warning in found.warnings)
    assert found.claims.continuation == "unknown"


@pytest.mark.parametrize(
    ("name", "settings"),
    [("ranklens", {"log_end": "2022-01-01"}), ("kuairand", {"columns": KUAIRAND_COLUMNS})],
)
def test_simulated_sessions_are_like_real_ones(tmp_path, real_data, name, settings):
    gaps = estimated(tmp_path, real_data / name / "log.parquet", **settings).check.gaps
    assert gaps["length"] <= 0.05
    assert gaps["clicks"] <= 0.08
