"""Frames, Delta tables and expressions, through the Python interface."""

import json
import sys

import deltalake
import duckdb
import polars as pl
import pytest

import fadcm
from fadcm import InputError
from tests.support.running import essence, estimated, ingested, outcome
from tests.support.traffic import traffic

pytestmark = pytest.mark.usefixtures("no_figures")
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


@pytest.fixture
def delta(tmp_path):
    bots = LOG.head(50).with_columns(pl.col("user") * 0 + 9999)
    rows = pl.concat([LOG, bots]).with_columns(category=pl.format("a b/{}", "category"))
    deltalake.write_deltalake(tmp_path / "table", rows.to_arrow(), partition_by="category")
    deltalake.DeltaTable(tmp_path / "table").delete("user = 9999")
    return tmp_path / "table"


def test_a_delta_tables_deleted_rows_stay_deleted(tmp_path, delta):
    right = essence(estimated(tmp_path, LOG.with_columns(category=pl.format("a b/{}", "category"))))
    assert essence(estimated(tmp_path, delta)) == right
    assert essence(estimated(tmp_path, *delta.glob("*/*.parquet"))) == right


def test_without_deltalake_the_message_says_how_to_install_it(tmp_path, delta, monkeypatch):
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(InputError, match=r"pip install .*delta"):
        ingested(tmp_path, delta)


def test_deletion_vectors_are_refused(tmp_path, delta):
    first = (delta / "_delta_log" / f"{1:020}.json").read_text().splitlines()
    added = next(action for action in map(json.loads, first) if "add" in action)
    inline = "wi5b=000010000siXQKl0rr91000f55c8Xg0@@D72lkbi5=-{L"
    added["add"]["deletionVector"] = {
        "storageType": "i",
        "pathOrInlineDv": inline,
        "sizeInBytes": 40,
        "cardinality": 6,
    }
    features = dict.fromkeys(["readerFeatures", "writerFeatures"], ("deletionVectors",))
    protocol = {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}}
    (delta / "_delta_log" / f"{2:020}.json").write_text(f"{json.dumps(protocol)}\n{json.dumps(added)}\n")
    with pytest.raises(InputError, match="deletion vectors"):
        ingested(tmp_path, delta)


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
