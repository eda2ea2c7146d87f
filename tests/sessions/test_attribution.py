"""Clicks as events give the joined log's result."""

import numpy as np
import polars as pl
import pytest

import fadcm
from tests.support.planted import START
from tests.support.running import counted, estimated
from tests.support.traffic import traffic


def events_of(log, rng):
    """A click comes late, though before its item is shown again, and some come twice."""
    again = pl.col("time").shift(-1).over("user", "item") - pl.col("time")
    clicks = log.sort("time").with_columns(room=again.fill_null(1801).clip(upper_bound=1801)).filter("click")
    clicks = pl.concat([clicks, clicks.sample(fraction=0.2, seed=0)])
    late = (pl.col("room") * pl.Series(rng.random(len(clicks)))).cast(pl.Int64)
    return log.with_columns(click=False), clicks.select("user", pl.col("time") + late, "item", "click")


def scatter(rows, folder, rng):
    folder.mkdir()
    for number, part in enumerate(rows.with_columns(lot=rng.integers(4, size=len(rows))).partition_by("lot")):
        getattr(part, f"write_{(kind := rng.choice(['csv', 'parquet', 'ndjson']))}")(
            folder / f"{number}.{kind}"
        )
    return folder


@pytest.mark.parametrize("seed", range(8))
def test_events_over_random_files_equal_the_joined_log(tmp_path, seed):
    rng = np.random.default_rng(seed)
    log = traffic(150, seed, sizes=(1, 3), position=seed % 2 == 1)
    shown, clicks = events_of(log, rng)
    settings = {"window": "50h"} if seed % 3 == 0 else {}
    if seed < 4:
        stream = scatter(pl.concat([shown, clicks], how="diagonal"), tmp_path / "events", rng)
        found = counted(tmp_path, stream, attribution="30m", **settings)
    else:
        tables = (
            scatter(shown.drop("click"), tmp_path / "shown", rng),
            scatter(clicks.drop("click"), tmp_path / "c", rng),
        )
        found = counted(tmp_path, tables[0], clicks=tables[1], **settings)
    assert found.essence == counted(tmp_path, log, **settings).essence
    assert found.counts.clicks_unmatched == 0
    assert settings or found.counts.click_events == len(clicks)


def test_a_click_marks_the_latest_impression_within_reach(tmp_path):
    rows = [(1, 0, 7, 0), (1, 50, 7, 0), (1, 110, 7, 1), (1, 111, 7, 1)]  # the second click is a second late
    rows += [(1, 60, 8, 1), (1, 61, 8, 0), (2, 55, 7, 1), (2, 70, 9, 0), (2, 70, 9, 1)]
    log = pl.DataFrame(rows, ["user", "time", "item", "click"], orient="row").with_columns(
        pl.col("time") + START
    )
    found = counted(tmp_path, log, attribution="1m")
    counts = found.counts
    assert (counts.rows_read, counts.clicks, counts.click_events, counts.clicks_unmatched) == (4, 2, 5, 3)
    assert any("3 of 5 click events match no impression" in warning for warning in found.warnings)


def test_a_click_in_a_later_file_equals_the_rebuild(tmp_path):
    log = traffic(150, 0, sizes=(3,), position=True)
    shown, clicks = events_of(log, np.random.default_rng(0))
    (folder := tmp_path / "logs").mkdir()
    shown.write_csv(folder / "1.csv")
    assert counted(tmp_path, folder, attribution="30m", out=tmp_path / "out").counts.clicks == 0
    clicks.with_columns(session=1).write_csv(folder / "0.csv")
    assert (
        counted(tmp_path, folder, attribution="30m", out=tmp_path / "out").essence
        == counted(tmp_path, log).essence
    )


def test_without_the_flag_the_pattern_is_named_and_nothing_is_claimed(tmp_path):
    log = traffic(1500, 0)
    found = estimated(tmp_path, pl.concat(events_of(log, np.random.default_rng(0)), how="diagonal"))
    assert "--attribution" in " ".join(found.warnings)
    assert (found.claims.fatigue, found.claims.continuation) == ("unknown", "unknown")
    repeating = log.with_columns(pl.col("item") % 3)
    assert "--attribution" not in " ".join(estimated(tmp_path, repeating).warnings)


def test_evaluate_takes_click_events_too(tmp_path):
    log = traffic(150, 0).with_columns(propensity=0.5, target=pl.col("item") % 2 / 2)
    shown, clicks = events_of(log, np.random.default_rng(0))
    joined = fadcm.evaluate(log, out=tmp_path).summary["evaluation"]
    assert fadcm.evaluate(shown, clicks=clicks, out=tmp_path).summary["evaluation"] == joined
