"""Validates a batch of rows: each is converted to the stored form or rejected with a reason."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Mapping
from typing import NamedTuple

import polars as pl

from fadcm.errors import InputError
from fadcm.reading import event_kinds, groupings, ids, values
from fadcm.reading.candidate_lists import with_parsed_lists
from fadcm.reading.clicks import read_clicks
from fadcm.reading.labels import read_labels
from fadcm.reading.opening import Reading
from fadcm.reading.pages import one_row_an_impression
from fadcm.reading.table import EXCERPT, Batch
from fadcm.reading.time_doubts import number_signs
from fadcm.reading.times import microseconds
from fadcm.roles import OPTIONAL_ROLES, ROLES, UNKNOWN_POSITION, Kind, roles_of_kind
from fadcm.serving.ids import MISSING_WORDS

# How an optional role of each kind is read. What cannot be read becomes null.
_READERS: dict[Kind, Callable[[pl.Series], pl.Series]] = {
    "id": lambda column: ids.keys(column)[0],
    "flag": values.flags,
}

_LARGEST_AMOUNT = 1e18  # a larger score or value is a placeholder, whose square would overflow a float32
_ROWS_FOR_PRECISION = 5_000
MISSING_USER = "a missing user"
NO_CLICK = "a row of --clicks that is no click"


class Checked(NamedTuple):
    rows: pl.DataFrame  # user, time, item, click, and the optional roles that are given
    categories: pl.DataFrame  # item, category, time (the latest with that category)
    names: pl.DataFrame  # of items whose id is text
    rejects: pl.DataFrame
    user_names: pl.DataFrame  # of the few users with a text id who may be outliers
    tally: Counter[str]  # other counts, for the warnings
    text_ids: Mapping[str, tuple[int, str]] = {}  # by role: count of rows with a text id, and the first id
    labels: Mapping[str, dict[int, str]] = {}  # by role: the name of each key that an impression has
    requested: pl.DataFrame = pl.DataFrame()  # the click events with a request, which are not among `rows`
    groups: pl.DataFrame = pl.DataFrame()  # see `groupings.groups_of`


def _excerpt(rows: pl.DataFrame) -> pl.Expr:
    shown = [name for name in rows.columns if name not in ("line", "stray")]
    cells = [
        pl.format(f"{name}={{}}", pl.col(name).cast(pl.String).fill_null(""))
        for name in shown
        if not (rows[name].dtype.is_nested() or rows[name].dtype == pl.Duration)
    ]
    return pl.concat_str(cells, separator=", ").str.head(EXCERPT)


def _reject_rows(
    batch: Batch, raw: pl.DataFrame, problems: dict[str, pl.Series]
) -> tuple[pl.Series | None, pl.DataFrame]:
    """Which rows to keep (None for all), and all the batch's rejects, each with its first problem."""
    found = {reason: rows.fill_null(False) for reason, rows in problems.items() if rows.any()}
    if not found:
        return None, batch.rejects
    reason = pl.select(
        pl.coalesce(pl.when(rows).then(pl.lit(why)) for why, rows in found.items())
    ).to_series()
    bad = raw.filter(reason.is_not_null())
    bad = bad.with_columns(values.as_text(bad[name]) for name in bad.columns if bad[name].dtype == pl.Binary)
    rejects = bad.select("line", reason=reason.drop_nulls(), text=_excerpt(bad))
    return reason.is_null(), pl.concat([batch.rejects, rejects]).sort("line", maintain_order=True)


def _probabilities(raw: pl.DataFrame, role: str, is_event: pl.Series) -> pl.Series:
    """Parse probabilities. An invalid one is fatal, since rejecting its row would bias every estimate."""
    probability = values.probabilities(raw[role])
    is_positive = ROLES[role].kind == "positive probability"
    is_allowed = probability.is_between(0, 1, "right" if is_positive else "both").fill_null(False)
    if len(bad := raw.filter(~(is_allowed | is_event))):
        allowed = "above 0 and at most 1" if is_positive else "from 0 to 1"
        raise InputError(
            f"line {bad['line'][0]}: the {role} is {bad[role][0]!r}, but must be a probability {allowed}"
        )
    return probability


def _amounts(raw: pl.DataFrame, role: str, is_event: pl.Series) -> pl.Series:
    """Parse amounts such as rewards, with null where empty. An invalid one is fatal, as for probabilities."""
    column = raw[role].cast(pl.Int8) if raw[role].dtype == pl.Boolean else raw[role]
    amount = values.numbers(column)
    is_bad = (amount.abs() > _LARGEST_AMOUNT).fill_null(False)
    if amount.has_nulls():
        is_bad |= amount.is_null() & _is_given(column)
    if len(bad := raw.filter(is_bad)):
        raise InputError(
            f"line {bad['line'][0]}: the {role} is {bad[role][0]!r}, but must be empty, or a number between "
            f"-{_LARGEST_AMOUNT:g} and {_LARGEST_AMOUNT:g}"
        )
    if len(bad := raw.filter(is_event & (amount != 0))):
        raise InputError(
            f"line {bad['line'][0]}: a click event has the {role} {bad[role][0]!r}, which would be ignored. "
            f"Put each {role} on the row of its impression"
        )
    return amount


def _numbers(column: pl.Series, is_event: pl.Series, reading: Reading, tally: Counter[str]) -> pl.Series:
    """Parse a position, score or value. The row of an unusable one is kept without it, and counted in `tally`."""
    role = column.name
    number = values.numbers(column)
    if role in ("score", "value") and reading.purpose == "estimate":
        if (is_huge := number.abs() > _LARGEST_AMOUNT).any():
            number = number.set(is_huge.fill_null(False), None)
        some = number.head(_ROWS_FOR_PRECISION).drop_nulls()
        tally[f"distinct {role}"] = some.n_unique()
        tally[f"distinct rounded {role}"] = some.cast(pl.Float32).n_unique()
    if not number.has_nulls():
        return number
    unusable = column.filter(number.is_null() & ~is_event)
    unusable = values.as_text(unusable) if column.dtype == pl.Binary else unusable.cast(pl.String)
    if role != "position":
        unusable = values.as_text(unusable).drop_nulls()
    if len(unusable):
        tally[f"unusable {role} {unusable.fill_null('').str.head(20).min()!s}"] = len(unusable)
    if role == "position":
        return number.set(number.is_null() & is_event, math.nan).fill_null(UNKNOWN_POSITION)
    return number.fill_null(ROLES[role].absent)


def _require_an_amount_for_each_item(pages: pl.DataFrame) -> None:
    for role in roles_of_kind("amount"):
        if role in pages and pages[role].dtype not in (pl.List, pl.Array):
            raise InputError(
                f"has a list of items in each row but one {role}, which would count once for each item. "
                f"Give a list with the {role} of each"
            )


def _may_have_words(column: pl.Series) -> bool:
    if isinstance(column.dtype, pl.Enum):
        return column.dtype.categories.is_in(MISSING_WORDS).any()
    return column.dtype == pl.String


def _missing_words(raw: pl.DataFrame) -> Counter[str]:
    met: Counter[str] = Counter()
    for role in roles_of_kind("id", "category"):
        if role in raw and _may_have_words(raw[role]):
            text = raw[role].cast(pl.String)
            words = text.filter(text.is_in(MISSING_WORDS))
            met.update({f"word {role} {word}": count for word, count in words.value_counts().rows()})
    return met


def _with_defaults(rows: pl.DataFrame, reading: Reading) -> pl.DataFrame:
    """Fill in omitted columns: user, time or item for `evaluate`, and click for rewards or a click table."""
    defaults = {
        "user": pl.col("line"),  # so that the rows still spread over the buckets
        "time": pl.lit(ROLES["time"].absent),
        "item": pl.lit(ROLES["item"].absent),
        "click": pl.lit(reading.given_as == "clicks"),
    }
    if "request" in rows:  # a page's rows share a bucket
        defaults["user"] = pl.col("request")
    if reading.given_as == "clicks":
        defaults |= dict.fromkeys(["user", "time"], pl.lit(None, pl.Int64))
    return rows.with_columns(**{role: value for role, value in defaults.items() if role not in rows})


def _is_given(column: pl.Series) -> pl.Series:
    if column.dtype.is_temporal():
        return column.is_not_null()
    if column.dtype.is_numeric():
        return column.cast(pl.Float64).fill_nan(None).is_not_null()
    return values.as_text(column).is_not_null()


def _contradicts(skip: pl.Series, click: pl.Series) -> pl.Series:
    """Flag the rows whose skip and click columns conflict. An unreadable skip flag always conflicts."""
    is_skip = values.flags(skip)
    if is_skip.has_nulls():
        return (is_skip == click).fill_null(values.as_text(skip).is_not_null())
    return (is_skip == click).fill_null(False)


def _given_requests(
    problems: dict[str, pl.Series], request: pl.Series, is_event: pl.Series, roles: list[str], time: pl.Series
) -> dict[str, pl.Series]:
    """Adjust reject reasons for request ids.

    A click event with a request may leave its user and time empty, and in a table without those columns the
    request is required.
    """
    is_missing = request == ROLES["request"].absent
    is_excused = is_event & ~is_missing
    problems = dict(problems)
    if MISSING_USER in problems:
        problems[MISSING_USER] &= ~is_excused
    if problems[ROLES["time"].reject_reason].any():
        problems[ROLES["time"].reject_reason] &= ~is_excused | _is_given(time)
    if "user" in roles and "time" in roles:
        return problems
    problems.pop(ROLES["request"].reject_reason, None)
    return {ROLES["request"].reject_reason: is_missing} | problems


def check_log(batch: Batch, reading: Reading) -> Checked:
    """Validate a batch of impressions, clicks or candidates.

    A click event needs only an item, and either a request or a user and time.
    """
    raw = _with_defaults(batch.rows, reading)
    tally: Counter[str] = Counter()
    if reading.given_as == "candidates":
        raw = with_parsed_lists(raw)
    if raw["item"].dtype in (pl.List, pl.Array):
        _require_an_amount_for_each_item(raw)
        has_one_flag = reading.clicks_are_events or reading.given_as == "candidates"
        has_one_flag |= "reward" in raw and "click" not in batch.rows
        raw, tally = one_row_an_impression(raw, has_one_flag)
    user, user_names = ids.keys(raw["user"])
    item, names = ids.keys(raw["item"])
    time, tally["repeated hour"] = microseconds(raw["time"], reading.clock)
    click, spellings = read_clicks(raw["click"], reading.click_spellings)
    is_event = click.fill_null(False) & reading.clicks_are_events
    problems = ids.faults(raw["user"], user) | ids.faults(raw["item"], item)
    problems[ROLES["time"].reject_reason] = time.is_null()
    problems[ROLES["click"].reject_reason] = click.is_null()
    if reading.given_as == "clicks":
        problems[NO_CLICK] = ~click
    if "stray" in raw.columns:
        problems["a clicked item that was not shown"] = raw["stray"]
    if "skip" in raw.columns:
        problems[ROLES["skip"].reject_reason] = _contradicts(raw["skip"], click)
    columns = {"user": user, "time": time, "item": item, "click": click}
    labels = {}
    for name in OPTIONAL_ROLES:
        if name in raw:
            role = ROLES[name]
            if role.is_label:
                column, labels[name] = read_labels(raw[name], role)
            elif role.kind == "amount":
                column = _amounts(raw, name, is_event)
                tally[f"no {name}"] = int((column.is_null() & ~is_event).sum())
                column = column.fill_null(role.absent)
            elif role.kind == "number":
                column = _numbers(raw[name], is_event, reading, tally)
            else:
                column = _READERS[role.kind](raw[name])
            if column.has_nulls():
                problems[role.reject_reason] = column.is_null() & ~is_event
                if role.may_be_empty:
                    problems[role.reject_reason] &= _is_given(raw[name])
                column = column.fill_null(role.absent)
            columns[name] = column
    if "position" in raw and reading.clicks_are_events and reading.derives_the_logs_position:
        columns["position"] = columns["position"].set(is_event, math.nan)
    if "request" in raw and reading.clicks_are_events:
        problems = _given_requests(problems, columns["request"], is_event, batch.rows.columns, raw["time"])
    for name in roles_of_kind("probability", "positive probability"):
        if name in raw:
            columns[name] = _probabilities(raw, name, is_event)
    rows = pl.DataFrame(columns)
    tally += spellings + _missing_words(raw)
    if "time" in batch.rows:
        tally += number_signs(raw["time"], time)
    tally["bare lists"] = ids.are_bare_lists(names["name"])
    keep, rejects = _reject_rows(batch, raw, problems)
    if keep is not None:
        tally["rejected clicks"] = int(click.filter(~keep).fill_null(True).sum())
        rows = rows.filter(keep)
        raw = raw.filter(keep)
        is_event = is_event.filter(keep)
    tally["events"] = int(is_event.sum())
    if event_kinds.KEY in raw:
        tally += event_kinds.tally(raw[event_kinds.KEY].filter(is_event == (reading.given_as == "clicks")))
    if keep is not None or tally["events"]:
        labels = {name: _in_use(known, rows[name].filter(~is_event)) for name, known in labels.items()}
    categories = pl.DataFrame(schema={"item": pl.Int64, "category": pl.String, "time": pl.Int64})
    if "category" in raw.columns:
        tally["category lists"] = int(raw["category"].dtype == pl.List)
        shown = rows.select("item", "time", category=raw["category"]).filter(~is_event)
        pairs = shown.group_by("item", "category").max()
        categories = pairs.with_columns(ids.as_category(pairs["category"])).drop_nulls()
    text_ids = {
        role: (int((rows[role] < 0).sum()), str(found["name"].min()))
        for role, found in (("user", user_names), ("item", names))
        if len(found)
    }
    checked = Checked(
        rows, categories, names, rejects, _heavy_user_names(rows, user_names), +tally, text_ids, labels
    )
    if reading.groupings:
        checked = checked._replace(groups=groupings.groups_of(rows.filter(~is_event), raw.filter(~is_event)))
    return _split_requested_clicks(checked) if "request" in rows and tally["events"] else checked


def _split_requested_clicks(checked: Checked) -> Checked:
    """Split off click events with a request.

    They may lack a user and time until `store.requests` joins them.
    """
    rows = checked.rows
    has_request = pl.col("click") & (pl.col("request") != ROLES["request"].absent)
    position = pl.col("position") if "position" in rows else pl.lit(math.nan)
    requested = rows.filter(has_request).select("user", "time", "item", "request", position=position)
    return checked._replace(rows=rows.filter(~has_request), requested=requested)


def _in_use(names: Mapping[int, str], keys: pl.Series) -> dict[int, str]:
    return {key: names[key] for key in keys.unique()}


def _heavy_user_names(rows: pl.DataFrame, names: pl.DataFrame) -> pl.DataFrame:
    """Keep the names of this batch's heaviest users. Anyone heavy in the whole log is heavy in some batch."""
    if names.is_empty():
        return names
    users = rows.group_by(key="user").agg(rows=pl.len(), clicks=pl.col("click").sum())
    is_heavy = pl.any_horizontal(pl.col(name) > pl.col(name).sum() / 500 for name in ("rows", "clicks"))
    return names.join(users.filter(is_heavy), on="key", how="semi").sort("key")


def check_items(batch: Batch) -> Checked:
    item, names = ids.keys(batch.rows["item"])
    keep, rejects = _reject_rows(batch, batch.rows, ids.faults(batch.rows["item"], item))
    rows = pl.DataFrame({"item": item, "category": ids.as_category(batch.rows["category"])})
    if keep is not None:
        rows = rows.filter(keep)
    timed = rows.with_columns(time=pl.lit(0, pl.Int64))
    groups = groupings.groups_of(timed, batch.rows if keep is None else batch.rows.filter(keep))
    tally = _missing_words(batch.rows) + Counter(
        {"category lists": int(batch.rows["category"].dtype == pl.List)}
    )
    return Checked(rows, timed.drop_nulls(), names, rejects, names.clear(), tally, groups=groups)
