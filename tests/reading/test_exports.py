"""One log, as warehouses, streams and notebooks write it, fills the store with the same rows."""

import decimal
import gzip
import io
import json
import random
import uuid
from datetime import datetime
from zoneinfo import ZoneInfo

import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest

from fadcm import InputError
from tests.reading.test_formats import (
    CLEAN,
    FRAME,
    HEADER,
    LINES,
    PAGES,
    ROWS,
    STORED,
    each_line,
    parquet,
    read,
)
from tests.support.running import counted, ingested, stored_rows

RECORDS, TABLE = FRAME.to_dicts(), FRAME.to_arrow()
SKIPS = pl.when(pl.col("click") == 1).then(1)


def written(write, table, **options):
    write(table, packed := io.BytesIO(), **options)
    return packed.getvalue()


def typed(**kinds):
    columns = {
        name: TABLE[name].cast(kinds[name]) if name in kinds else TABLE[name] for name in TABLE.column_names
    }
    return written(pyarrow.parquet.write_table, pa.table(columns))


def timed(spell, zone="UTC"):
    return FRAME.with_columns(
        time=pl.Series([spell(datetime.fromtimestamp(row[1], ZoneInfo(zone))) for row in ROWS])
    )


def as_json(records, between="\n", **options):
    return between.join(json.dumps(record, **options) for record in records)


def with_a_title(title, separator=","):
    return each_line(lambda line, at: line.replace(",", f",{title if at else 'title'},", 1)).replace(
        ",", separator
    )


TIMES = {
    "compact": lambda time: f"{time:%Y%m%d%H%M%S}000",
    "compact, to the minute": lambda time: f"{time:%Y%m%d%H%M}",
    "compact, to the hour": lambda time: int(f"{time:%Y%m%d%H}"),
    "compact, in parts": lambda time: f"{time:%Y%m%d_%H%M%S}",
    "a named zone": lambda time: (
        f"{time.astimezone(ZoneInfo('America/New_York')):%F %T}.000 America/New_York"
    ),
    "an abbreviation": lambda time: f"{time.astimezone(ZoneInfo('America/Los_Angeles')):%F %T %Z}",
    "Java": lambda time: f"{time.astimezone(ZoneInfo('Asia/Tokyo')).isoformat()}[Asia/Tokyo]",
    "Java's doubles": lambda time: f"{time.timestamp() / 1e9!s}E9",
    "Go": lambda time: f"{time.astimezone(ZoneInfo('Asia/Shanghai')):%F %T %z %Z} m=+0.012",
    "JavaScript": lambda time: f"{time:%a %b %d %Y %T} GMT+0000 (Coordinated Universal Time)",
    "a web server": lambda time: f"[{time.astimezone(ZoneInfo('Asia/Kolkata')):%d/%b/%Y:%T %z}]",
    "date(1)": lambda time: f"{time:%a %b %e %T UTC %Y}",
}
NESTED = [{"who": {"id": row["user"]}, "time": row["time"], "a": {"b": row}} for row in RECORDS]
IN_OBJECTS = PAGES.with_columns(items=pl.col("item").list.eval(pl.struct(id=pl.element()))).drop("item")
FORMS = {name: (timed(spell).write_csv(), {}) for name, spell in TIMES.items()} | {
    "float ids": (FRAME.cast({"user": pl.Float64, "item": pl.Float64}).write_csv(), {}),
    "decimals": (
        typed(user=pa.decimal256(76, 38), item=pa.decimal128(38, 9), click=pa.decimal256(76, 38)),
        {},
    ),
    "decimal times": (typed(time=pa.decimal128(38, 9), item=pa.float16()), {}),
    "durations": (typed(time=pa.duration("s")), {}),
    "Spark's INT96": (
        written(
            pyarrow.parquet.write_table,
            FRAME.with_columns(pl.from_epoch("time")).to_arrow(),
            use_deprecated_int96_timestamps=True,
        ),
        {"timezone": "America/New_York"},
    ),
    "Feather": (written(pyarrow.feather.write_feather, TABLE, chunksize=7), {}),
    "a packed Arrow stream": (gzip.compress(FRAME.write_ipc_stream(None).getvalue()), {}),
    "counts of clicks": (FRAME.with_columns(pl.col("click") * pl.col("user")).write_csv(), {}),
    "-1 and 1": (parquet(FRAME.with_columns(pl.col("click") * 2 - 1)), {}),
    "empty and 1": (FRAME.with_columns(click=SKIPS).write_csv(), {}),
    "null and 1.0": (parquet(FRAME.with_columns(click=SKIPS.cast(pl.Float64))), {}),
    "absent and true": (
        as_json({key: row[key] for key in row if key != "click" or row[key]} for row in RECORDS),
        {},
    ),
    "Hive": (CLEAN.replace(",", "\x01"), {}),
    "Spark's backslashes": (with_a_title('"55\\", \\"black\\" \\\\"'), {}),
    "a backslash before a closing quote": (with_a_title('"C:\\"'), {}),
    "raw TSV with a quoted word": (with_a_title('"Best" of spring', "\t"), {}),
    "raw TSV with one quote": (with_a_title('"12 inch', "\t"), {}),
    "RecBole": (CLEAN.replace(HEADER, "user_id:token,timestamp:float,item_id:token,click:float"), {}),
    "no line breaks": (as_json([row | {"note": "}{"} for row in RECORDS], ""), {}),
    "some line breaks": (as_json(RECORDS[:90]) + as_json(RECORDS[90:]), {}),
    "indented objects": (as_json(RECORDS, indent=2), {}),
    "an empty page": (PAGES.write_ndjson() + '{"user": 9, "time": 1494000000, "item": [], "click": []}', {}),
    "one clicked item": (parquet(PAGES.with_columns(pl.col("click").list.first())), {}),
    "no header": ("\n".join(LINES), {"header": HEADER}),
    "a header that is also given": (CLEAN, {"header": HEADER}),
    "nested JSON": (
        as_json(NESTED),
        {"columns": {"user": "who.id", "item": "a.b.item", "click": "a.b.click"}},
    ),
    "nested Parquet": (
        parquet(pl.DataFrame(NESTED)),
        {"derive": ["user=who.id", "item=a.b.item", "click=a.b.click"]},
    ),
    "objects in a list": (IN_OBJECTS.write_ndjson(), {"columns": {"item": "items.id"}}),
    "a name with a dot": (
        as_json(row | {"a.b": row["item"], "a": {"b": 1}, "item": 1} for row in RECORDS),
        {"columns": {"item": "a.b"}},
    ),
    "keys that come late": (
        as_json([{"note": "x" * 200}] * 2000 + RECORDS),
        {"where": "note is null"},
    ),
    "padded cells": (CLEAN.replace(",", ", "), {"derive": "click=click = '1'"}),
    "swapped columns": (
        CLEAN.replace(HEADER, "item,time,user,click"),
        {"derive": ["user=item", "item=user"]},
    ),
    "a date and a time": (
        timed(lambda time: f"{time:%d/%m/%Y}|{time:%T}")
        .write_csv()
        .replace("|", ",")
        .replace("time", "date,time"),
        {"derive": {"time": "date || ' ' || time"}},
    ),
    "lists in cells": (
        PAGES.with_columns(pl.col("item", "click").cast(pl.List(pl.String)).list.join(" ")).write_csv(),
        {"derive": ["item=string_split(item, ' ')", "click=string_split(click, ' ')"]},
    ),
    "rows to leave out": (CLEAN + "'); drop table batch; --,x,y,z\n", {"where": "try(user::int) < 9"}),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form_gives_the_same_rows(tmp_path, form):
    content, settings = FORMS[form]
    log = read(tmp_path, content, **settings)
    assert (stored_rows(log), log.count("rejected")) == (STORED, 0)
    assert log.count("filtered") == {"keys that come late": 2000, "rows to leave out": 1}.get(form, 0)


@pytest.mark.parametrize("seed", range(5))
def test_one_log_in_many_forms_at_once_has_one_result(tmp_path, seed):
    chosen = random.Random(seed).sample([content for content, settings in FORMS.values() if not settings], 8)
    (folder := tmp_path / "logs").mkdir()
    for number, content in enumerate([*chosen, b"", gzip.compress(b""), "[]"]):
        (folder / f"part-{number}").write_bytes(content.encode() if isinstance(content, str) else content)
    found, plain = counted(tmp_path, folder), counted(tmp_path, FRAME)
    assert (found.counts.impressions, found.counts.duplicates_dropped) == (len(ROWS), 7 * len(ROWS))
    assert found.essence[1:] == plain.essence[1:]


def with_users(*users):
    return FRAME.with_columns(user=pl.col("user").replace_strict([1, 2, 3], users)).write_csv()


REFUSED = {
    "--column user=user.id": (as_json(row | {"user": {"net": "wifi", "id": 1}} for row in RECORDS), {}),
    "objects.*--column user=user.id": (parquet(FRAME.with_columns(user=pl.struct(id="user"))), {}),
    "a list as the user": (with_users("[1, 2]", "['a']", "[3]"), {}),
    "rounded user id": (with_users("1.23457E+11", "1.23457e+06", "1.2345678901234568e+17"), {}),
    "1.49400E\\+12, which have lost digits": (
        timed(lambda time: f"{time.timestamp() * 1000:.5E}").write_csv(),
        {},
    ),
    "32-bit floats": (parquet(FRAME.cast({"time": pl.Float32})), {}),
    "to 2443.*--time-unit": (FRAME.with_columns(pl.col("time") * 10).write_csv(), {}),
    "from 1970.*--time-unit": (FRAME.with_columns((pl.col("time") - ROWS[0][1]) * 1000).write_csv(), {}),
    "times of day": (parquet(FRAME.with_columns(pl.from_epoch("time").dt.time())), {}),
    "an unreadable time": (timed(lambda time: f"{time:%F %T} CST").write_csv(), {}),
    "neither 0 nor 1(?!.*max-rejects).*--derive": (CLEAN + "1,1494000000,5,-1\n", {}),
    "neither 0 nor 1": (FRAME.with_columns(pl.col("click") + pl.col("user")).write_csv(), {}),
    "Most of them are clicks(?!.*max-rejects)": (CLEAN + ",1494000000,5,1\n", {}),
    "empty in every row": (FRAME.with_columns(click=None).write_csv(), {}),
    "user=session_id --column time=time_ms --column click=is_click": (
        CLEAN.replace(HEADER, "session_id,time_ms,item,is_click"),
        {},
    ),
    "click=action = 'click'.*--attribution": (CLEAN.replace("click", "action"), {}),
    "no header.*--header": ("\n".join(LINES), {}),
    "Name its 4 columns": ("\n".join(LINES), {"header": "user,time,item"}),
    "--derive click=clik.*clik.*Its columns are": (CLEAN, {"derive": "click=clik = '1'"}),
    "--where.*cast as in": (CLEAN, {"where": "time > 5"}),
    "keeps no row": (CLEAN, {"where": "false"}),
    "try\\(": (CLEAN + "x,1,1,1\n", {"derive": "user=user::int"}),
    "every row is a click event": (FRAME.with_columns(click=1).write_csv(), {"attribution": "1m"}),
    "cut off": (as_json(RECORDS, "")[:-5], {}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_would_be_misread_is_refused(tmp_path, message):
    content, settings = REFUSED[message]
    with pytest.raises(InputError, match=f"(?s){message}"):
        read(tmp_path, content, **settings)


WARNED = {
    "has both user and user_id": FRAME.with_columns(user_id=1).write_csv(),
    "<NA> as the category (96 rows)": FRAME.with_columns(category=pl.lit("<NA>")).write_csv(),
    "look like lists": FRAME.with_columns(item=pl.format("{},7,8", "item")).write_csv(),
    "too small to be Unix times": FRAME.with_columns(
        pl.col("time") * 10**7 + 621_355_968 * 10**9
    ).write_csv(),
    "lost digits": FRAME.with_columns(pl.col("time").cast(pl.Float32).cast(pl.Int64)).write_csv(),
    "counts above 1 as clicks": FORMS["counts of clicks"][0],
    "-1 as no click": FORMS["-1 and 1"][0],
    "absent value as no click": FORMS["empty and 1"][0],
}


@pytest.mark.parametrize("message", WARNED)
def test_a_doubtful_reading_is_named(tmp_path, message):
    assert [message in warning for warning in read(tmp_path, WARNED[message]).warnings] == [True]


def test_ids_that_only_look_odd_are_kept_apart(tmp_path):
    for users in (["007", "7", "7.5"], ["[deleted]", "{A1-B2}", "1e5"], ["1e+05", "1.2345678E7", "12345679"]):
        assert len({row[0] for row in stored_rows(read(tmp_path, with_users(*users)))}) == 3
    assert {row[0] for row in stored_rows(read(tmp_path, with_users(*users)))} == {10**5, 12345678, 12345679}


@pytest.mark.parametrize("kind", [pa.uuid(), pa.binary(16)])
def test_uuids_and_decimals_join_with_a_csv_item_table(tmp_path, kind):
    ids = {item: uuid.uuid5(uuid.NAMESPACE_OID, str(item)) for item in FRAME["item"]}
    items = pa.array([ids[item].bytes for item in FRAME["item"]], pa.binary(16)).cast(kind)
    pyarrow.parquet.write_table(TABLE.set_column(2, "item", items), tmp_path / "log.parquet")
    (tmp_path / "items.csv").write_text(
        "item,category\n" + "".join(f"{name},{at % 2}.0\n" for at, name in ids.items())
    )
    catalogue = counted(tmp_path, tmp_path / "log.parquet", items=tmp_path / "items.csv").catalogue
    assert set(catalogue.select("id", "category").rows()) == {
        (str(name), str(at % 2)) for at, name in ids.items()
    }


ODD_VALUES = [
    pa.array([b"\xff"], pa.binary(1)),
    pa.array([[("a", 1)]], pa.map_(pa.string(), pa.int8())),
    pa.array([[[1]]]),
    pa.array([[{"a": 1}]]),
    pa.array([{"a": decimal.Decimal(1)}], pa.struct([("a", pa.decimal256(50, 2))])),
    pa.array([1], pa.time32("s")),
    pa.array([1], pa.duration("ms")),
    pa.array([1], pa.date64()),
    pa.array([2**62], pa.timestamp("ms", "+05:30")),
    pa.array([True]),
    pa.array([2**64 - 1], pa.uint64()),
    pa.array(['{"a": 1}'], pa.json_()),
    pa.array(["a"]).dictionary_encode(),
    pa.nulls(1),
]


@pytest.mark.parametrize("value", ODD_VALUES, ids=lambda value: str(value.type))
def test_no_parquet_type_gives_a_traceback(tmp_path, value):
    for role in ("user", "time", "item", "click", "category", "position"):
        columns = {name: TABLE[name][:1] for name in TABLE.column_names} | {role: value}
        try:
            log = read(tmp_path, written(pyarrow.parquet.write_table, pa.table(columns)))
        except InputError as error:
            assert "log.csv" in str(error)
        else:
            assert log.count("kept") == 1


def test_a_part_that_only_lacks_its_header_is_never_passed_over(tmp_path):
    (folder := tmp_path / "logs").mkdir()
    (folder / "xaa").write_text("\n".join([HEADER, *LINES[:50]]))
    (folder / "xab").write_text("\n".join(LINES[50:]))
    with pytest.raises(InputError, match="xab: has no header"):
        ingested(tmp_path, folder)
    assert stored_rows(ingested(tmp_path, folder, header=HEADER)) == STORED
