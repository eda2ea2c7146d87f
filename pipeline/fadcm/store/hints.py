"""Warnings that a log's columns may be used wrongly or not at all, each with the flag that fixes it."""

from __future__ import annotations

import re
import shlex
from collections import Counter
from collections.abc import Iterator

from fadcm.reading import event_kinds
from fadcm.reading.columns import in_sql, plain, suggested
from fadcm.reading.expressions import Shaping
from fadcm.roles import ROLES
from fadcm.settings import Settings
from fadcm.store.stored_log import LogFile, StoredLog

_LIKELY_REQUEST_ID, _POSSIBLE_REQUEST_ID = ROLES["request"].likely_names
_ROW_ID = re.compile("(event|log|row|message|record)?(uu)?id")
_NOT_A_PERSON = re.compile(
    "(is)?(known|suspected)?(bot|robot|crawler|spider)(flag|traffic|user)?|is(fraud|invalid|internal)(traffic|user)?"
)
_OTHER_ID = re.compile("session|user|item|product|categor|anonym|visitor|customer|device|client|cookie")


def _unused(files: list[LogFile]) -> list[str]:
    names = (name for file in files for name in file.table.names if name not in file.table.roles.values())
    return [*dict.fromkeys(names)]


def _shared_ids(log: StoredLog) -> list[str]:
    """The log's unused columns that the tables of clicks have too, and that may be a page's id."""
    of_clicks = set(map(plain, _unused(log.of_kind("clicks"))))
    shared = [name for name in _unused(log.of_kind("log")) if plain(name) in of_clicks]
    ids = [
        name
        for name in shared
        if re.search(".(id|token)$", plain(name)) and not _ROW_ID.fullmatch(plain(name))
    ]
    return [
        *suggested(shared, "request"),
        *(name for name in ids if not _OTHER_ID.search(plain(name))),
    ]


def request_flag(log: StoredLog, is_row_a_request: bool = False) -> str:
    """Return the flag that sets the request role, naming the likeliest column if there is one."""
    of_rows = [
        name for name in _unused(log.of_kind("log")) if is_row_a_request and _ROW_ID.fullmatch(plain(name))
    ]
    name = next(iter([*_shared_ids(log), *log.likely_columns("request"), *of_rows]), "NAME")
    return f"--column {shlex.quote(f'request={name}')}"


def about_requests(log: StoredLog, settings: Settings) -> Iterator[str]:
    if log.has("request"):
        yield from _about_requests_in_use(log, settings)
    elif "request" in settings.columns:
        return
    elif shared := _shared_ids(log):
        yield (
            f"The log and the clicks both have the column {shared[0]}, but were joined by user and time, which "
            f"gives a click to the item's latest page. If it names the served page, use {request_flag(log)}; "
            "--column request= silences this."
        )
    elif likely := log.likely_columns("request"):
        patterns = [_LIKELY_REQUEST_ID, _POSSIBLE_REQUEST_ID] if log.attribution else [_LIKELY_REQUEST_ID]
        if re.search("|".join(patterns), plain(likely[0])):
            yield (
                f"The column {likely[0]} looks like the id of a served page. Pages, duplicates and clicks "
                f"are matched by user and time. {request_flag(log)} matches them by this id; "
                "--column request= silences this."
            )


def _about_requests_in_use(log: StoredLog, settings: Settings) -> Iterator[str]:
    counts = log.requests.counts
    if 100 * counts["long_requests"] > counts["requests"]:
        yield (
            f"{counts['long_requests']:,} of {counts['requests']:,} requests have rows more than {settings.gap} "
            "apart, and each was taken as one page. If their ids are reused, make them unique with --derive."
        )
    if counts["ambiguous"]:
        yield (
            f"{counts['ambiguous']:,} click events name a request that several users had, and no user of their "
            "own, so they match nothing. Name their user with --clicks-column user=NAME."
        )
    without = [file for file in log.of_kind("clicks") if "request" not in file.table.roles]
    if without and "request" not in settings.clicks_columns:
        name = next(iter(suggested(_unused(without), "request")), "NAME")
        yield (
            f"{without[0].name} has no column {settings.columns['request']}, so its clicks were joined by user and "
            f"time. Use --clicks-column {shlex.quote(f'request={name}')}; --clicks-column request= silences this."
        )


def _tally(files: list[LogFile]) -> Counter[str]:
    return sum((file.table.tally for file in files), Counter())


def about_kinds(log: StoredLog) -> Iterator[str]:
    for kind, counted, flag in (("log", "impressions", "--where"), ("clicks", "clicks", "--clicks-where")):
        files = [file for file in log.of_kind(kind) if file.table.event_column]
        if len(kinds := event_kinds.tallied(_tally(files))) > 1:
            column = files[0].table.event_column
            listed = ", ".join(map(repr, kinds[:8]))
            wanted = "the impressions and the clicks" if kind == "log" else "the clicks"
            yield (
                f"Several kinds of event were all counted as {counted}: {column} has {listed}. "
                f'Keep only {wanted}, with {flag} "{in_sql(column)} in (...)".'
            )


def about_click_lists(log: StoredLog) -> Iterator[str]:
    """Warn where the clicks of page-per-row logs could be either 0/1 flags or the item ids 0 and 1."""
    met = _tally(log.of_kind("log"))
    if met["likely flags"] and not met["certain flags"]:
        yield (
            "The lists of clicks were read as flags, one for each shown item, although they could be the ids of "
            'items called 0 and 1. For ids, use --derive "click=list_transform(item, lambda id: id in click)".'
        )
    elif met["one flag a page"] == met["one click a page"] > 0 and not met["certain flags"]:
        yield (
            "Each page's click is 0 or 1, and was read as the id of the clicked item. If these are flags, give one "
            "for each shown item, as a list."
        )


def about_groupings(log: StoredLog, settings: Settings) -> Iterator[str]:
    if not (settings.groupings or log.synthetic) and (likely := log.likely_groupings[:3]):
        flags = " ".join(f"--grouping {shlex.quote(name)}" for name in likely)
        yield (
            f"Users may tire of another grouping than the category, such as {likely[0]}. To find out, add {flags}; "
            "--grouping '' silences this."
        )


def about_bots(log: StoredLog, settings: Settings) -> Iterator[str]:
    used = Shaping(settings.derive, settings.where).columns()
    for name in _unused(log.of_kind("log")):
        if _NOT_A_PERSON.fullmatch(plain(name)) and name.lower() not in used:
            yield (
                f"The column {name} looks like a flag for bots or other traffic that is not your users', but all rows "
                f'are counted. Leave those out with --where "{in_sql(name)}::boolean is not true".'
            )


def likely_model(log: StoredLog) -> str | None:
    """An unused column that may name the model behind each row's score."""
    names = _unused(log.of_kind("log"))
    return next(
        (
            name
            for name in names
            if re.fullmatch("(model|ranker|algo(rithm)?)(id|name|version)?", plain(name))
        ),
        None,
    )
