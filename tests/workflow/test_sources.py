"""Frames, table formats and expressions, through the Python interface."""

from datetime import datetime

import duckdb
import polars as pl
import pytest

import fadcm
from fadcm import InputError
from tests.support.running import ingested, outcome, stored_rows
from tests.support.traffic import traffic

pytestmark = pytest.mark.usefixtures("few_draws")
LOG = traffic(150, 0)
ITEMS = LOG.select("item", "category").unique()
KINDS = {
    "Polars": lambda frame: frame,
    "lazy": pl.DataFrame.lazy,
    "pandas": lambda frame: frame.to_pandas().astype({"item": "category"}).iloc[::-1],
    "Arrow": pl.DataFrame.to_arrow,
    "DuckDB": lambda frame: duckdb.connect().from_arrow(frame.to_arrow()),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_frame_gives_what_its_file_does(tmp_path, kind):
    LOG.write_csv(tmp_path / "log.csv")
    result = fadcm.estimate(
        KINDS[kind](LOG.drop("category")), items=KINDS[kind](ITEMS), out=tmp_path / "frame"
    )
    assert outcome(result.summary) == outcome(
        fadcm.estimate(tmp_path / "log.csv", out=tmp_path / "file").summary
    )
    assert not list(tmp_path.glob("frame/**/*.arrow"))


def test_a_result_shows_its_findings_in_a_notebook_as_text(tmp_path):
    log = LOG.rename({"user": "<b>"}).with_columns(category=None, item=pl.format("<i>{}", "item"))
    result = fadcm.estimate([log[:900], log[900:]], columns={"user": "<b>"}, out=tmp_path)
    assert result.summary["log"]["columns"]["user"] == "<b>"
    assert result.summary["findings"][-1] in result._repr_html_()
    assert "<i>" not in result._repr_html_()


def test_what_is_no_frame_is_named(tmp_path):
    with pytest.raises(InputError, match="give a path, or a frame"):
        fadcm.estimate(7, out=tmp_path)
    with pytest.raises(InputError, match="cannot read the frame"):
        fadcm.estimate(LOG.lazy().select("nope"), out=tmp_path)


@pytest.mark.parametrize(("mark", "name"), [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/x", "Hudi")])
def test_other_table_formats_are_refused_by_name(tmp_path, mark, name):
    for path in (tmp_path / "table" / mark, data := tmp_path / "table" / "data" / "0.parquet"):
        path.parent.mkdir(parents=True)
        LOG.write_parquet(path)
    for argument in (tmp_path / "table", data.parent):
        with pytest.raises(InputError, match=name):
            ingested(tmp_path, argument)


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("click = ", "not one SQL expression"),
        ("true; select 1", "not one SQL expression"),
        ("true) or (false", "not one SQL expression"),
        ("(select count(*) from read_csv('log.csv')) > 0", "subquery"),
        ("random() < 0.5", "differs from run to run"),
        ("time < current_date", "differs from run to run"),
        ("row_number() over () < 5", "window function"),
        ("sum(click) > 0", "many rows"),
        ("lowr(user) = 'a'", "lowr is not known"),
    ],
)
def test_a_bad_expression_is_refused_before_any_work(tmp_path, small_log, expression, message):
    with pytest.raises(InputError, match=f"--where .*{message}"):
        fadcm.estimate(small_log, where=expression, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_expressions_are_part_of_the_stores_key(tmp_path, small_log):
    rows = pl.read_csv(small_log)
    for category in (0, 1):
        log = ingested(tmp_path, small_log, where=f"category = '{category}'", out=tmp_path / "out")
        kept = len(rows.filter(category=category))
        assert (log.count("kept"), log.count("filtered")) == (kept, len(rows) - kept)


@pytest.mark.parametrize(
    ("where", "hours"),
    [
        ("time >= '2024-03-02'", range(15, 48)),
        ("hour(time) = 9", [0, 24]),
        ("time::date = '2024-03-01'", range(15)),
        ("strftime(to_timestamp(seconds), '%d %H') = '02 00'", [15]),
        ("local::timestamptz >= '2024-03-02 00:00:00+00'", range(24, 48)),
    ],
)
def test_expressions_follow_the_time_zone(tmp_path, where, hours):
    first = datetime(2024, 3, 1)
    time = pl.datetime_range(first, datetime(2024, 3, 2, 23), "1h", time_zone="UTC")
    local = time.dt.convert_time_zone("Asia/Tokyo").dt.replace_time_zone(None)
    rows = pl.select(time=time, local=local, seconds=time.dt.epoch("s"), item=pl.int_range(48))
    rows.with_columns(user=1, click=0).write_parquet(tmp_path / "log.parquet")
    log = ingested(tmp_path, tmp_path / "log.parquet", where=where, timezone="Asia/Tokyo")
    assert [row[2] for row in stored_rows(log)] == [*hours]


def test_times_that_are_compared_as_text_in_another_zone_bring_a_warning(tmp_path):
    (file := tmp_path / "log.csv").write_text(
        "user,time,item,click\n1,2024-03-01T20:00Z,1,0\n1,2024-03-02T01:00Z,1,0"
    )
    as_text = "time >= '2024-03-02'"
    assert not ingested(tmp_path, file, where=as_text).warnings
    assert "time::timestamptz" in ingested(tmp_path, file, where=as_text, timezone="Asia/Tokyo").warnings[0]
    log = ingested(tmp_path, file, where="time::timestamptz >= '2024-03-02'", timezone="Asia/Tokyo")
    assert (log.count("kept"), log.warnings) == (2, ())
