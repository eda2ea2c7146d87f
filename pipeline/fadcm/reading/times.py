"""Parses timestamps in many formats to microseconds since 1970 UTC. Unreadable ones become null."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import polars as pl

from fadcm.errors import InputError
from fadcm.reading.values import as_text

DAY = 86_400 * 10**6
_EARLIEST = -62_135_500_000 * 10**6  # in the year 1
_LATEST = 253_402_200_000 * 10**6  # in the year 9999
_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_BELOW = {"s": 10**11, "ms": 10**14, "us": 10**17}  # each unit is recognised from 1973 to 5138
_SERIAL_OF_1970 = 25_569
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]

_CLOCK = (
    r"(?:(?:t|,? +|_)(?P<hour>\d{1,2})[:时](?P<minute>\d\d)分?(?::?(?P<second>\d\d)秒?(?:[.,](?P<fraction>\d+))?)?"
    r" *(?P<half>[ap]m)?)? *(?P<utc>z|utc|gmt)? *(?:(?P<sign>[+-])(?P<east_hours>\d\d?)(?::?(?P<east_minutes>\d\d))?)?$"
)
_WEEKDAY = r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DATES = (
    r"^(?P<year>\d{4})[-/.年](?P<month>\d{1,2})[-/.月](?P<day>\d{1,2})日?",
    _WEEKDAY + r"(?P<day>\d{1,2})[-/. ]+(?P<month>[a-z]{3})[a-z]*[-/., ]+(?P<year>\d{4}|\d\d)",
    _WEEKDAY + r"(?P<month>[a-z]{3})[a-z]*\.? +(?P<day>\d{1,2}),? +(?P<year>\d{4})",
)
_AMBIGUOUS_DATE = r"^(?P<first>\d{1,2})(?P<mark>[-/.])(?P<other>\d{1,2})[-/.](?P<year>\d{4}|\d\d)"
_ISO = re.compile(r"[12]\d{3}-\d\d-\d\d([T ])\d\d:\d\d:\d\d(\.\d{1,6})?(Z|[+-]\d\d:\d\d)?")
_STAMP = r"^((?:19|20)\d\d)(0[1-9]|1[0-2])([0-2]\d|3[01])"
_COMPACT = _STAMP + r"[t_ -]?(\d\d):?(\d\d):?(\d\d)(?:\.?(\d{3}|\d{6})|\.(\d+))?( ?[a-z+-].*)?$"
_SHORT_COMPACT = _STAMP + r"(?:([01]\d|2[0-3])([0-5]\d)?)?$"  # these could be Unix times, so most must fit
_REWRITES = (
    (r"^\[(.*)\]$", "$1"),
    (r" m=[+-][\d.]+$| \([a-z ]+\)$", ""),  # Go's monotonic clock; JavaScript's name of the zone
    (r"([+-]\d\d:?\d\d|z)(?: (?:[a-z]+|[+-]\d+)| ?\[[\w/+-]+\])$", "$1"),  # an offset needs no name
    (r"^(\d{1,2}/[a-z]{3}/\d{4}):", "$1 "),  # web servers
    (
        r"^[a-z]{3} ([a-z]{3}) +(\d{1,2}) (\d\d:\d\d:\d\d(?:\.\d+)?)( \S+)? (\d{4})$",
        "$1 $2 $5 $3$4",
    ),  # date(1)
)
_ZONE = r"^(?P<rest>.*\d(?: ?[ap]m\b)?) ?\[?(?P<zone>[a-z]+(?:/[\w+-]+)+|[a-z]{2,4}t)\]?$"
_HOURS_EAST = {  # abbreviations with one meaning; any other must be that of --timezone
    **{"est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "cdt": -5, "gmt": 0},
    **{
        "cet": 1,
        "cest": 2,
        "eet": 2,
        "eest": 3,
        "jst": 9,
        "kst": 9,
        "hkt": 8,
        "sgt": 8,
        "aest": 10,
        "aedt": 11,
    },
}


@dataclass(frozen=True)
class Clock:
    """How to interpret a timestamp whose zone, date order or unit is ambiguous."""

    timezone: str = "UTC"
    date_order: str | None = None
    unit: str | None = None


class DateOrderError(Exception):
    """Dates like 01/02/2024 were found, and no date order is set."""


def microseconds(column: pl.Series, clock: Clock) -> tuple[pl.Series, int]:
    """Parse times, and count those in the ambiguous hour at the end of daylight saving time."""
    repeated = 0
    if column.dtype == pl.Time:
        raise InputError("holds times of day with no date. Add the date with --derive")
    if column.dtype == pl.Duration:
        return column.dt.total_microseconds(), 0
    if column.dtype in (pl.Datetime, pl.Date):
        moments = (
            column.cast(pl.Datetime("us")) if column.dtype == pl.Date else column.dt.cast_time_unit("us")
        )
        zoned = getattr(moments.dtype, "time_zone", None)
        if zoned:
            times = moments.cast(pl.Int64)
        else:
            times, repeated = _from_local(moments, clock)
    else:
        whole = (
            column.cast(pl.Int64, strict=False)
            if column.dtype == pl.String or column.dtype.is_integer()
            else None
        )
        unit = None if whole is None or whole.has_nulls() else _single_unit(whole, clock)
        if whole is not None and unit:
            return (whole // 1000 if unit == "ns" else whole * (_NANOSECONDS[unit] // 1000)), 0
        if (typed := _uniform_iso(column)) is not None:
            return microseconds(typed, clock)
        text = as_text(column.cast(pl.String) if column.dtype.is_numeric() else column)
        spellings = text.unique()
        parsed, repeated = _from_text(spellings.str.normalize("NFKC").str.to_lowercase(), clock)
        times = text.replace_strict(spellings, parsed, return_dtype=pl.Int64)
    return times.set(~times.is_between(_EARLIEST, _LATEST).fill_null(True), None), repeated


def _uniform_iso(column: pl.Series) -> pl.Series | None:
    """Fast path: parse times that are all ISO 8601 in the format of the first. Otherwise return None."""
    if column.dtype != pl.String or column.is_empty() or not (first := _ISO.fullmatch(column[0] or "")):
        return None
    spelling = f"%Y-%m-%d{first[1]}%H:%M:%S{'%.f' if first[2] else ''}{'%#z' if first[3] else ''}"
    moments = column.str.to_datetime(spelling, time_unit="us", strict=False, cache=False)
    return None if moments.has_nulls() or not column.str.contains(f"^{_ISO.pattern}$").all() else moments


def _single_unit(whole: pl.Series, clock: Clock) -> str | None:
    """Return the time unit that all these integers share, which allows a fast path, or None."""
    if whole.is_empty():
        return "s"
    low = int(whole.min())  # type: ignore[arg-type]
    high = int(whole.max())  # type: ignore[arg-type]
    units = [next((unit for unit, bound in _BELOW.items() if value < bound), "ns") for value in (low, high)]
    compact = clock.unit is None and any(
        high >= 19 * 10**digits and low < 21 * 10**digits for digits in (6, 8, 10, 12, 15)
    )
    same = low >= 0 and units[0] == units[1] and clock.unit in (None, units[0])
    return units[0] if same and not compact else None


def _unpacked(text: pl.Series) -> pl.Series:
    """Add punctuation to compact timestamps, from 20240301 to 20240301001848000."""
    if text.str.contains(_SHORT_COMPACT).sum() > 0.9 * text.count():
        filled = text.str.pad_end(14, "0")
        text = filled.zip_with(text.str.contains(_SHORT_COMPACT).fill_null(False), text)
    return text.str.replace(_COMPACT, "${1}-${2}-${3} ${4}:${5}:${6}.${7}${8}0${9}")


def _from_text(text: pl.Series, clock: Clock) -> tuple[pl.Series, int]:
    if clock.unit is None:
        text = _unpacked(text)
    number = (
        text.str.replace_all(r"^(\d{1,3}),(\d{3}),(\d{3}),(\d{3})(?:,(\d{3}))?", "$1$2$3$4$5")
        .str.replace(r"^(\d+),(\d+)$", "$1.$2")
        .cast(pl.Decimal(38, 12), strict=False)
    )
    if clock.unit == "excel":
        days = number.cast(pl.Float64) - _SERIAL_OF_1970
        local = ((days * 86_400_000).round().clip(-1e15, 1e15).cast(pl.Int64) * 1000).cast(pl.Datetime("us"))
        numeric, repeated = _from_local(local, clock)
    else:
        numeric = _from_number(number, clock)
        repeated = 0
    if not (number.is_null() & text.is_not_null()).any():
        return numeric, repeated
    dates, twice = _from_date_in_any_zone(text, clock)
    return numeric.fill_null(dates), repeated + twice


def _from_number(number: pl.Series, clock: Clock) -> pl.Series:
    """Convert Unix times to microseconds. Unless a unit is set, each value's magnitude decides it."""
    trillionths = pl.col("number").to_physical()
    divisor = pl.lit(10**15 // _NANOSECONDS[clock.unit or "ns"], pl.Int128)
    for unit, bound in reversed([*_BELOW.items()] if clock.unit is None else []):
        fits = trillionths.abs() < pl.lit(bound * 10**12, pl.Int128)
        divisor = pl.when(fits).then(pl.lit(10**15 // _NANOSECONDS[unit], pl.Int128)).otherwise(divisor)
    return number.to_frame("number").select((trillionths // divisor).cast(pl.Int64, strict=False)).to_series()


def _ambiguous_date_parts(text: pl.Series) -> pl.DataFrame:
    parts = text.str.extract_groups(_AMBIGUOUS_DATE + _CLOCK).struct.unnest()
    return parts.with_columns(pl.col("first", "other").cast(pl.Int32))


def date_order_evidence(column: pl.Series) -> tuple[int, int]:
    """How many values can only be day first, and how many only month first."""
    parts = _ambiguous_date_parts(_rewritten(as_text(column).str.to_lowercase())["rest"])
    return int((parts["first"] > 12).sum()), int((parts["other"] > 12).sum())


@cache
def _zones() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones() if "/" in name}


def _offset_of(abbreviation: str, clock: Clock) -> str:
    """Return a zone abbreviation's ISO 8601 offset, or the abbreviation itself if it is unknown."""
    seasons = (datetime(2024, month, 1, tzinfo=ZoneInfo(clock.timezone)) for month in (1, 7))
    own = {str(season.tzname()).lower(): f"{season:%z}" for season in seasons}
    usual = f"{_HOURS_EAST[abbreviation]:+03}00" if abbreviation in _HOURS_EAST else abbreviation
    return own.get(abbreviation, usual)


def _rewritten(text: pl.Series) -> pl.DataFrame:
    """Split times into `rest`, in a format that `_from_date` parses, and the name of any `zone`."""
    for pattern, replacement in _REWRITES:
        text = text.str.replace(pattern, replacement)
    parts = text.str.extract_groups(_ZONE).struct.unnest()
    return parts.with_columns(pl.col("rest").fill_null(text), pl.col("zone").fill_null(""))


def _from_date_in_any_zone(text: pl.Series, clock: Clock) -> tuple[pl.Series, int]:
    times = pl.repeat(None, len(text), dtype=pl.Int64, eager=True)
    repeated = 0
    for (zone,), rows in _rewritten(text).with_row_index().partition_by("zone", as_dict=True).items():
        if zone in _zones():
            found, twice = _from_date(rows["rest"], replace(clock, timezone=_zones()[zone]))
        else:
            offset = f" {_offset_of(zone, clock)}" if zone else ""
            found, twice = _from_date(rows["rest"] + offset, clock)
        times = times.scatter(rows["index"], found)
        repeated += twice
    return times, repeated


def _from_date(text: pl.Series, clock: Clock) -> tuple[pl.Series, int]:
    either = _ambiguous_date_parts(text)
    dotted = pl.col("mark") == "."  # nobody puts the month first between dots
    if clock.date_order is None and len(either.filter(~dotted, pl.col("first") != pl.col("other"))):
        raise DateOrderError
    meanings = {"first": "day", "other": "month"}
    if clock.date_order == "mdy":
        meanings = {"first": "month", "other": "day"}
    parts = either.rename(meanings).drop("mark").cast(pl.String)
    for date in _DATES:
        if (parts["year"].is_null() & text.is_not_null()).any():
            found = text.str.extract_groups(date + _CLOCK).struct.unnest()
            parts = pl.DataFrame(parts[name].fill_null(found[name]) for name in parts.columns)

    def number(name: str) -> pl.Expr:
        return pl.col(name).cast(pl.Int64, strict=False)

    month_number = pl.col("month").replace(_MONTHS, [str(number) for number in range(1, 13)])
    year = pl.when(pl.col("year").str.len_bytes() == 2).then(number("year") + 2000).otherwise(number("year"))
    midnight = pl.format("{}-{}-{}", year, month_number, "day").str.to_date("%Y-%m-%d", strict=False)
    hour = number("hour").fill_null(0)
    minute = number("minute").fill_null(0)
    second = number("second").fill_null(0)
    valid = (
        (hour <= pl.when(pl.col("half").is_null()).then(23).otherwise(12)) & (minute < 60) & (second <= 60)
    )
    hour = pl.when(pl.col("half").is_null()).then(hour).otherwise(hour % 12 + 12 * (pl.col("half") == "pm"))
    fraction = pl.col("fraction").str.pad_end(6, "0").str.head(6).cast(pl.Int64, strict=False).fill_null(0)
    east = (number("east_hours") * 60 + number("east_minutes").fill_null(0)) * 60 * 10**6
    times = parts.select(
        local=pl.when(valid).then(
            midnight.cast(pl.Int64) * DAY + ((hour * 60 + minute) * 60 + second) * 10**6 + fraction
        ),
        offset=pl.when(pl.col("sign") == "-")
        .then(-east)
        .when(pl.col("sign") == "+")
        .then(east)
        .when(pl.col("utc").is_not_null())
        .then(0),
    )
    bare = times["local"].set(times["offset"].is_not_null(), None)
    zoned, repeated = _from_local(bare.cast(pl.Datetime("us")), clock)
    return (times["local"] - times["offset"]).fill_null(zoned), repeated


def _from_local(local: pl.Series, clock: Clock) -> tuple[pl.Series, int]:
    """Convert local times to UTC. Nonexistent times become null; ambiguous ones take the earlier value."""
    if clock.timezone == "UTC":
        return local.cast(pl.Int64), 0
    early = local.dt.replace_time_zone(clock.timezone, ambiguous="earliest", non_existent="null")
    late = local.dt.replace_time_zone(clock.timezone, ambiguous="latest", non_existent="null")
    return early.cast(pl.Int64), int((early != late).sum())


def moment(text: str, clock: Clock) -> int:
    """Parse a single time, the value of --log-end."""
    try:
        time = microseconds(pl.Series("time", [text]), clock)[0][0]
    except DateOrderError:
        time = None
    if time is None:
        raise InputError(f"--log-end: cannot read {text!r}; write it like 2017-05-14T00:00:00+08:00")
    return int(time)


def iso(time: int, timezone: str = "UTC") -> str:
    instant = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=time)
    return instant.astimezone(ZoneInfo(timezone)).isoformat(sep=" ", timespec="seconds")
