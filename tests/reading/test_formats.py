"""Files as people have them must fill the store with the same rows as a clean one."""

import bz2
import gzip
import io
import json
import lzma
import random
import tarfile
import zipfile
from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import polars as pl
import pyarrow as pa
import pytest

from fadcm import InputError
from fadcm.reading import delimited
from tests.support.running import counted, ingested, stored_rows

ROWS = [
    (user, 1_494_000_000 + 50_400 * step, (user + step) % 4 + 10 * slot, (user + step + slot) % 3 // 2)
    for user in (1, 2, 3)
    for step in range(16)
    for slot in (1, 2)
]
STORED = sorted((user, time * 10**6, item, bool(click)) for user, time, item, click in ROWS)
FRAME = pl.DataFrame(ROWS, ["user", "time", "item", "click"], orient="row")
CLEAN = FRAME.write_csv()
HEADER, *LINES = CLEAN.splitlines()


def each_line(change):
    return "".join(change(line, number) + "\n" for number, line in enumerate(CLEAN.splitlines()))


def tar_gz(members):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:gz") as archive:
        for name, data in members.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return packed.getvalue()


def zipped(members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return packed.getvalue()


def parquet(frame):
    frame.write_parquet(packed := io.BytesIO())
    return packed.getvalue()


PAGES = FRAME.group_by("user", "time", maintain_order=True).agg(
    "item", click=pl.col("item").filter(pl.col("click") == 1)
)
FLAGGED = FRAME.group_by("user", "time", maintain_order=True).agg("item", "click")
SAME = {
    "gzip": gzip.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "bzip2": bz2.compress(CLEAN.encode(), 1),
    "xz": lzma.compress(CLEAN.encode()),
    "tar with a hostile name": tar_gz({"../../escaped.csv": CLEAN.encode(), "._log.csv": b"\0\5"}),
    "zip of parquet": zipped({"log.parquet": parquet(FRAME), "__MACOSX/x.csv": b"\0"}),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": "sep=;\n" + CLEAN.replace(",", ";"),
    "pipes": CLEAN.replace(",", "|"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final line end": CLEAN.strip(),
    "header spelled otherwise": CLEAN.replace(HEADER, " User ID ,TIME_STAMP,AdGroup Id,Clk"),
    "columns reversed": FRAME.select(FRAME.columns[::-1]).write_csv(),
    "title rows": "Ad log, May 2017\nuser report;v2\n\n" + CLEAN,
    "empty rows": each_line(lambda line, number: line + ["", "\n", "\n,,,", "\n  "][number % 4]),
    "pandas index": each_line(lambda line, number: f"{number - 1 if number else ''},{line}"),
    "R row names": each_line(lambda line, number: f'"{number}",{line}' if number else line),
    "separator after rows only": each_line(lambda line, number: line + "," * bool(number)),
    "concatenated": "\n".join([HEADER, *LINES[:9], "\ufeff" + HEADER, *LINES[9:]]),
    "all quoted": FRAME.write_csv(quote_style="always"),
    "spaces after commas": each_line(lambda line, number: line.replace(",", ", ") + ', "a, b"'),
    "line breaks in a note": each_line(
        lambda line, number: line + (',"one\n\n""two"", three"' if number % 7 == 1 else ',5" disk')
    ),
    "json lines": FRAME.write_ndjson(),
    "json lines of text": FRAME.cast(pl.String).write_ndjson().replace("\n", "\r\n\r\n").encode("utf-16"),
    "json array": json.dumps(FRAME.to_dicts(), indent=1),
    "parquet": parquet(FRAME),
    "parquet, other types": parquet(
        FRAME.cast({"user": pl.Float64, "item": pl.String, "click": pl.Boolean}).with_columns(
            pl.from_epoch("time")
            .dt.cast_time_unit("ns")
            .dt.replace_time_zone("UTC")
            .dt.convert_time_zone("Asia/Tokyo"),
            pl.col("item").cast(pl.Categorical),
        )
    ),
    "pages in parquet": parquet(PAGES),
    "pages in json lines": PAGES.write_ndjson(),
    "pages with flags": FLAGGED.write_ndjson(),
}


def read(folder, content, name="log.csv", **settings):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return ingested(folder, folder / name, **settings)


@pytest.mark.parametrize("kind", SAME)
def test_a_file_gives_the_clean_rows(tmp_path, kind):
    log = read(tmp_path, SAME[kind], name='it\'s a "日志" [1]*.csv')
    assert stored_rows(log) == STORED
    assert (log.count("rejected"), log.warnings) == (0, ())
    assert not [*tmp_path.parent.glob("escaped.csv"), *tmp_path.rglob("escaped.csv")]


@pytest.mark.parametrize(
    "words", [("0.0", "1.0"), ("false", "TRUE"), ("No", "yes"), (" 0", "1 "), ("0,0", "1,0")]
)
def test_clicks_in_words(tmp_path, words):
    frame = FRAME.with_columns(pl.col("click").replace_strict([0, 1], list(words)))
    assert stored_rows(read(tmp_path, frame.write_csv())) == STORED


def at(time, zone=UTC):
    return datetime.fromtimestamp(time, zone)


TIMES = {
    "milliseconds": lambda time: time * 10**3,
    "microseconds": lambda time: time * 10**6,
    "nanoseconds": lambda time: time * 10**9,
    "mixed units": lambda time: time * 10 ** (3 * (time // 50_400 % 4)),
    "with a point": lambda time: f"{time}.0",
    "exponent": lambda time: f"{time:.9E}",
    "thousands": lambda time: f"{time:,}",
    "iso": lambda time: at(time).isoformat(),
    "iso with z": lambda time: f"{at(time):%FT%T}.000Z",
    "offset": lambda time: at(time, timezone(timedelta(hours=-3.5))).isoformat(" "),
    "offset without colon": lambda time: f"{at(time, ZoneInfo('Asia/Kolkata')):%F %T %z}",
    "utc in words": lambda time: f"{at(time):%F %T} UTC",
    "year first": lambda time: f"{at(time):%Y/%-m/%-d %-H:%M}",
    "day first": lambda time: f"{at(time):%d/%m/%Y %H:%M:%S}",
    "month first": lambda time: f"{at(time):%-m/%-d/%y %-I:%M:%S %p}",
    "dots": lambda time: f"{at(time):%d.%m.%Y %H:%M}",
    "month name": lambda time: f"{at(time):%d-%b-%Y %H:%M}",
    "american": lambda time: f"{at(time):%A, %B %-d, %Y %-I:%M %p}",
    "compact": lambda time: f"{at(time):%Y%m%d%H%M%S}",
    "chinese": lambda time: f"{at(time):%Y年%-m月%-d日 %H:%M:%S}",
}


def with_times(spell, frame=FRAME):
    return frame.with_columns(time=pl.Series([str(spell(time)) for time in frame["time"]])).write_csv()


@pytest.mark.parametrize("kind", TIMES)
def test_times_in_any_spelling(tmp_path, kind):
    assert stored_rows(read(tmp_path, with_times(TIMES[kind]))) == STORED


def test_bare_times_are_in_the_zone_that_is_set(tmp_path):
    text = with_times(lambda time: f"{at(time, ZoneInfo('Asia/Shanghai')):%F %T}")
    assert stored_rows(read(tmp_path, text, timezone="Asia/Shanghai")) == STORED


def test_the_hours_that_clocks_skip_and_repeat_are_reported(tmp_path):
    log = read(
        tmp_path,
        f"{HEADER}\n1,2024-03-31 02:30,1,0\n1,2024-10-27 02:30,1,0\n",
        timezone="Europe/Berlin",
        max_rejects=1,
    )
    assert log.rejects().collect()["line"].to_list() == [2]
    assert any("clocks go back" in warning for warning in log.warnings)


def test_day_or_month_first_is_never_guessed(tmp_path):
    text = with_times(TIMES["day first"], FRAME.head(8))
    with pytest.raises(InputError, match=r'line 2: "05/05/2017 16:00:00".*--date-order'):
        read(tmp_path, text)
    assert stored_rows(read(tmp_path, text, date_order="dmy")) == STORED[:8]
    assert stored_rows(read(tmp_path, text, date_order="mdy")) != STORED[:8]


def test_spreadsheet_day_numbers_need_their_setting(tmp_path):
    text = with_times(lambda time: time / 86_400 + 25_569)
    with pytest.raises(InputError, match="--time-unit excel"):
        read(tmp_path, text)
    assert stored_rows(read(tmp_path, text, time_unit="excel")) == STORED


@pytest.mark.parametrize(
    ("name", "encoding", "told"),
    [("女装/连衣裙", "gbk", None), ("Café crème", "cp1252", None), ("Обувь и сумки", "cp1251", "cp1251")],
)
def test_legacy_encodings(tmp_path, name, encoding, told):
    early = FRAME.with_columns(item=0, category=pl.lit("plain" * 600))  # the first odd byte comes late
    text = early.write_csv() + f"1,1494000000,5,1,{name}\n"
    log = read(tmp_path, text.encode(encoding), encoding=told)
    assert name in pl.read_parquet(log.paths("categories"))["category"]
    assert any("--encoding" in warning for warning in log.warnings) == (told is None)


def test_one_stray_byte_spoils_no_other_name(tmp_path):
    data = f"{HEADER},category\n1,1494000000,5,1,Müsli\n".encode() + "1,1494000000,6,1,Café\n".encode(
        "cp1252"
    )
    assert set(pl.read_parquet(read(tmp_path, data).paths("categories"))["category"]) == {"Müsli", "Café"}


def test_taobaos_downloads_untouched(tmp_path):
    sample = FRAME.select(
        "user",
        time_stamp="time",
        adgroup_id="item",
        pid=pl.lit("430548_1007"),
        nonclk=1 - pl.col("click"),
        clk="click",
    )
    ads = pl.DataFrame({"adgroup_id": range(30)}).with_columns(
        cate_id=pl.col("adgroup_id") % 3, brand=pl.lit("NULL")
    )
    tables = {"raw_sample.csv": sample.write_csv().encode(), "ad_feature.csv": ads.write_csv().encode()}
    tables |= {"user_profile.csv": b"\x1f\x8b unreadable", "behavior_log.csv": b"\x1f\x8b unreadable"}
    for folder in ("plain", "tianchi"):
        (tmp_path / folder).mkdir()
    for name, data in tables.items():
        (tmp_path / "plain" / name).write_bytes(data)
        (tmp_path / "tianchi" / f"{name}.tar.gz").write_bytes(tar_gz({name: data}))
    (tmp_path / "archive.zip").write_bytes(zipped(tables))
    clean = counted(tmp_path, FRAME.with_columns(category=pl.col("item") % 3)).essence
    for logs in (
        ["plain"],
        ["tianchi"],
        ["archive.zip"],
        ["tianchi/raw_sample.csv.tar.gz"],
        [f"tianchi/{name}.tar.gz" for name in tables],
        ["plain/*.csv"],
    ):
        assert counted(tmp_path, *(tmp_path / log for log in logs)).essence == clean


def test_partitioned_folders_give_their_columns(tmp_path):
    for (user,), rows in FRAME.group_by("user"):
        (tmp_path / "log" / f"user={user}").mkdir(parents=True)
        rows.drop("user").write_parquet(tmp_path / "log" / f"user={user}" / "part-0.parquet")
    (tmp_path / "log" / "_SUCCESS").touch()
    (tmp_path / "log" / "budget.csv").write_text("month,spend\n5,100\n")
    log = ingested(tmp_path, tmp_path / "log")
    assert stored_rows(log) == STORED
    assert ["budget.csv" in warning for warning in log.warnings] == [True]


def test_odd_ids_a_million_rows_in_stay_apart(tmp_path):
    rows = pl.select(user=pl.int_range(10**6) % 10, time=1_494_000_000 + pl.int_range(10**6), item=7, click=0)
    odd = ["007", "1.5", "2.50", "+7", "abc", "12345678901234567890", "12345678901234567891"]
    (tmp_path / "log.csv").write_text(
        rows.write_csv() + "".join(f"{name},1494000000,{name},1,\n".replace(",\n", "\n") for name in odd)
    )
    (tmp_path / "items.csv").write_text("item,category\n" + "".join(f"{name},c\n" for name in ["7", *odd]))
    found = counted(tmp_path, tmp_path / "log.csv", items=tmp_path / "items.csv")
    assert found.counts.users == 10 + len(odd)
    assert dict(found.catalogue.select("id", "impressions").rows()) == {"7": 10**6} | dict.fromkeys(odd, 1)


def test_a_stray_text_id_among_numbers_is_kept_and_mentioned(tmp_path):
    log = read(tmp_path, CLEAN + "01,1494000000,5,0\n")
    assert log.count("kept") == len(ROWS) + 1
    assert ["those of 1 rows are not, such as '01'" in warning for warning in log.warnings] == [True]


def test_long_numbers_in_json_are_not_rounded(tmp_path):
    text = "".join(
        f'{{"user": 1234567890123456789012{last}, "time": 1494000000, "item": 1, "click": true}}\n'
        for last in "01"
    )
    assert len({row[0] for row in stored_rows(read(tmp_path, text))}) == 2


def test_the_fast_path_agrees_with_the_general_reader(tmp_path, monkeypatch):
    rng = random.Random(0)
    text = each_line(lambda line, number: f"{line},note")
    for trial in range(60):
        at, junk = (
            rng.randrange(len(HEADER) + 200, len(text)),
            rng.choice(['"', ",", "0", "\r", "\n", " ", "-", "9" * 19, ""]),
        )
        changed = (text[:at] + junk + text[at + trial % 2 :]).replace("\n", "\r\n" if trial % 3 else "\n")
        results = []
        for threshold in (0, 10**9):
            monkeypatch.setattr(delimited, "_WORTH_COMPILING", threshold)
            log = read(tmp_path, changed, max_rejects=1)
            results.append((stored_rows(log), log.rejects().collect().rows()))
        assert results[0] == results[1]
