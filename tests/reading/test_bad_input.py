import gzip

import polars as pl
import pytest

from fadcm import InputError
from fadcm.reading.times import iso
from tests.reading.test_formats import (
    CLEAN,
    FRAME,
    HEADER,
    LINES,
    PAGES,
    STORED,
    parquet,
    read,
    tar_gz,
    zipped,
)
from tests.support.running import ingested, stored_rows, write_rows

BAD_ROWS = {
    "1,1494000000,5,0,-1": "a click that is neither 0 nor 1",
    "1,1494000000,5,0,2": "a click that is neither 0 nor 1",
    "1,1494000000,5,0,0.5": "a click that is neither 0 nor 1",
    "1,1494000000,5,1,1": "clk contradicts nonclk",
    ",1494000000,5,0,1": "a missing user",
    "NULL,1494000000,5,0,1": "a missing user",
    "1,1494000000, ,0,1": "a missing item",
    "1,yesterday,5,0,1": "an unreadable time",
    "1,2017-02-30 10:00,5,0,1": "an unreadable time",
    "1,,5,0,1": "an unreadable time",
    "1,1494000000,5": "a short line: 3 fields where the header has 5",
    "1,1494000000,5,0,1,9": "a long line: 6 fields where the header has 5",
    '1,1494000000,"5,0,1': "a quote is never closed",
    '1,1494000000,5,0,"1': "a quote is never closed",
}


def test_bad_rows_are_set_aside_with_file_line_and_reason(tmp_path):
    lines = [
        "A title",
        *FRAME.select("user", "time", "item", nonclk=1 - pl.col("click"), clk="click")
        .write_csv()
        .splitlines(),
    ]
    for number, bad in enumerate(BAD_ROWS):
        lines[5 + 6 * number : 5 + 6 * number] = ["", bad]
    log = read(tmp_path, "\n".join(lines), max_rejects=0.2)
    expected = [(str(tmp_path / "log.csv"), lines.index(bad) + 1, reason) for bad, reason in BAD_ROWS.items()]
    assert log.rejects().collect().drop("text").rows() == expected
    assert stored_rows(log) == STORED
    assert log.count("kept") + log.count("rejected") + log.count("skipped") + 2 == len(lines)


def test_line_numbers_hold_across_blocks_and_quoted_line_breaks(tmp_path):
    lines = [
        f'{number},1494000000,5,{2 if number % 70_001 == 0 else 1},"a\nb"' for number in range(1, 220_000)
    ]
    log = read(tmp_path, "\n".join([HEADER + ",note", *lines]), memory_limit="256MB")
    assert len(log.parts) > 1
    assert log.rejects().collect()["line"].to_list() == [140_002, 280_004, 420_006]
    assert log.count("kept") == len(lines) - 3


def test_too_many_stop_the_run_and_show_the_first(tmp_path):
    with pytest.raises(
        InputError, match=r"(?s)1 of 97 rows.*log.csv, line 98: a missing user.*--max-rejects"
    ):
        read(tmp_path, CLEAN + ",1494000000,5,0\n", out=tmp_path / "out")
    assert pl.read_csv(tmp_path / "out" / "rejects.csv")["line"].to_list() == [98]


def test_bad_json_lines_and_clicks_on_what_was_not_shown(tmp_path):
    more = [
        '{"user": 9, "time": 14',
        '{"user": 9, "time": 1494000000, "item": [1], "click": [2]}',
        '{"user": 9, "time": 1494000000, "item": null, "click": []}',
    ]
    log = read(tmp_path, PAGES.write_ndjson() + "\n".join(more), max_rejects=0.1)
    reasons = [(49, "not a JSON object"), (50, "a clicked item that was not shown"), (51, "a missing item")]
    assert log.rejects().collect().select("line", "reason").rows() == reasons
    assert log.count("kept") == len(STORED) + 1


def test_wild_timestamps_are_reported_and_do_not_move_the_end(tmp_path):
    log = read(tmp_path, CLEAN + "1,-2145916800,5,0\n1,2082758400,5,0\n")
    assert (iso(log.span.first), iso(log.end)) == ("2017-05-05 16:00:00+00:00", "2017-05-14 10:00:00+00:00")
    assert ["2 rows have wild timestamps, such as 2036" in warning for warning in log.warnings] == [True]


def test_a_few_rows_in_the_future_do_not_move_the_window(tmp_path):
    def rows(times):
        return [
            {"user": at, "time": 1_700_000_000 + time, "item": 1, "click": at % 2}
            for at, time in enumerate(times)
        ]

    def end(*more):
        path = write_rows(tmp_path / "log.csv", rows([*range(0, 4 * 86_400, 600), *more]))
        return (ingested(tmp_path, path, window="2d").end // 10**6 - 1_700_000_000) / 86_400

    assert end(14 * 86_400, 6 * 86_400) == end() < 4
    assert end(4 * 86_400 + 3600) > 4, "a lull"
    assert end(*range(14 * 86_400, 14 * 86_400 + 6000, 100)) > 14, "logging resumed"


def test_a_long_hole_between_two_real_stretches_is_not_wild(tmp_path):
    later = FRAME.with_columns(pl.col("time") + 90 * 86_400).write_csv(include_header=False)
    assert read(tmp_path, CLEAN + later).span.wild_rows == 0


REFUSED = {
    "is empty": lambda: b"",
    "has a header but no rows": lambda: HEADER,
    "Git LFS pointer": lambda: "version https://git-lfs.github.com/spec/v1\noid sha256:ab\nsize 12\n",
    "HTML page": lambda: "\n<!DOCTYPE html>\n<html><title>403, Forbidden</title>",
    "Excel workbook": lambda: zipped({"xl/workbook.xml": b"<x/>"}),
    "binary data": lambda: bytes(range(8)) * 99,
    "cut off.*end-of-stream": lambda: gzip.compress(CLEAN.encode())[:-20],
    "cut off.*Download": lambda: tar_gz({"log.csv": CLEAN.encode()})[:-6],
    "cut off.*zip": lambda: zipped({"log.csv": CLEAN})[:-30],
    "cut off.*Parquet": lambda: parquet(FRAME)[:-30],
    "Its columns are: user, when, item, click. Say which to use with --column time=NAME": lambda: (
        CLEAN.replace("time", "when")
    ),
    "Its columns are: a, b, c, d.*--column user=NAME": lambda: CLEAN.replace(HEADER, "a,b,c,d"),
    "more than one user column": lambda: CLEAN.replace(HEADER, HEADER + ",User"),
    "line 4 is a header with the columns in another order": lambda: "\n".join(
        [HEADER, *LINES[:2], "item,time,user,click", *LINES]
    ),
    "line 98 is longer than 4 MiB": lambda: CLEAN + "x" * 5 * 2**20,
    "the limit is 10,000": lambda: HEADER + ",x" * 10_000 + "\n",
    "unpacks to more than": lambda: zipped({"log.csv": CLEAN + "\n" * (10**8 + 1)}),
    "floating point, which has rounded": lambda: parquet(FRAME.with_columns(user=1e19)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_read_is_named(tmp_path, message):
    content = REFUSED[message]()
    with pytest.raises(InputError, match=f"log.csv.*{message}"):
        read(tmp_path, content)
    assert (tmp_path / "log.csv").read_bytes() == (content.encode() if isinstance(content, str) else content)


@pytest.mark.parametrize("role", ["user", "category", "position", "session"])
def test_a_named_column_that_is_absent_lists_those_found(tmp_path, role):
    with pytest.raises(InputError, match=f"'nope'.*user, time, item, click.*--column {role}="):
        read(tmp_path, CLEAN, columns={role: "nope"})


def test_a_log_with_other_names_is_not_taken_for_an_item_table(tmp_path):
    (tmp_path / "monday.csv").write_text(CLEAN)
    (tmp_path / "tuesday.csv").write_text("uid,time,item,tapped,category\n1,1494000000,5,1,shoes\n")
    assert ["Passed over" in warning for warning in ingested(tmp_path, tmp_path).warnings] == [True]


def test_a_broken_day_among_good_ones_stops_the_run(tmp_path):
    (tmp_path / "monday.csv").write_text(CLEAN)
    (tmp_path / "tuesday.csv").write_text(CLEAN.replace("click", "tapped"))
    with pytest.raises(InputError, match=r"tuesday\.csv: has no column for click"):
        ingested(tmp_path, tmp_path)
