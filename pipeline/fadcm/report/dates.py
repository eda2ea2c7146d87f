"""Readable dates and durations, from the values that a summary stores."""

from __future__ import annotations

from datetime import datetime

_MONTHS = "January February March April May June July August September October November December".split()  # noqa: SIM905


def _date(moment: datetime) -> str:
    return f"{moment.day} {_MONTHS[moment.month - 1]} {moment.year}"


def when(stored: str) -> str:
    """Such as 6 May 2017, 14:05 UTC+08:00."""
    moment = datetime.fromisoformat(stored)
    return f"{_date(moment)}, {moment:%H:%M} {moment.tzname() or 'UTC'}"


def period(first: str, last: str) -> str:
    """Such as from 6 to 13 May 2017, in the time zone of `first`."""
    start = datetime.fromisoformat(first)
    end = datetime.fromisoformat(last).astimezone(start.tzinfo)
    if start.date() == end.date():
        return f"on {_date(start)}, from {start:%H:%M} to {end:%H:%M} {start.tzname()}"
    if start.year != end.year:
        return f"from {_date(start)} to {_date(end)}"
    month = "" if start.month == end.month else f" {_MONTHS[start.month - 1]}"
    return f"from {start.day}{month} to {_date(end)}"


def days(count: float) -> str:
    """A length of time, to the nearest day."""
    if count < 1:
        return "less than a day"
    return "a day" if round(count) == 1 else f"{round(count):,} days"
