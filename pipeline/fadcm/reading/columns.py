"""Matches column names to roles (user, item, click, ...)."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence

from fadcm.errors import InputError
from fadcm.roles import ITEM_ROLES, ROLES, Purpose, roles_read_for

MAX_COLUMNS = 10_000
VAGUE_EVENT_TYPES = ("action", "type", "kind")  # in a table of impressions, these may mean anything
EVENT_TYPES = (
    *("eventtype", "event", "eventname", "eventkind", "eventaction", "actiontype", "actionname"),
    *("interactiontype", "interaction", "activitytype", "activity", "engagementtype", "feedbacktype"),
    *("behavior", "behaviortype", "behaviour", "behaviourtype", *VAGUE_EVENT_TYPES),
)
_ANONYMOUS = ("anonymous|anonid|pseudo", "(visitor|distinct|cookie|client|device|browser|install)(id|uuid)")
_RECBOLE_TYPE = re.compile(r":(token|float)(_seq)?$")
_DATUM = re.compile(r"-?\d+(\.\d+)?|\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}.*")


def plain(name: str) -> str:
    """Normalize a column name by removing case, spacing and punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", _RECBOLE_TYPE.sub("", name)).casefold()))


def without_types(names: list[str]) -> list[str]:
    """Strip RecBole's type suffixes, as in user_id:token."""
    return [_RECBOLE_TYPE.sub("", name) for name in names]


def are_values(names: Sequence[str]) -> bool:
    """Whether the supposed header is a data row: it has a date, a long number or several numbers."""
    data = [name for name in names if _DATUM.fullmatch(name)]
    return len(data) > 1 or any(len(name) > 5 for name in data)


def match(
    names: Sequence[str], chosen: Mapping[str, str], strict: bool = True, purpose: Purpose = "estimate"
) -> dict[str, int]:
    """Return each role's column index. `chosen` holds --column, where an empty name disables a role."""
    if len(names) > MAX_COLUMNS:
        raise InputError(f"has {len(names):,} columns; the limit is {MAX_COLUMNS:,}")
    simple = [plain(name) for name in names]
    indexes = defaultdict(list)
    for index, name in enumerate(simple):
        indexes[name].append(index)
    found: dict[str, int] = {}
    for role in sorted(roles_read_for(purpose), key=lambda role: role not in chosen):
        if role in chosen:
            exact = [index for index, name in enumerate(names) if name == chosen[role] and name]
            loose = [index for index, name in enumerate(simple) if name == plain(chosen[role]) and name]
            candidates = exact or loose
        else:
            taken = [at for other, at in found.items() if (role, other) != ("placement", "surface")]
            options = ([at for at in indexes[usual] if at not in taken] for usual in ROLES[role].usual_names)
            candidates = next(filter(None, options), [])
        if len(candidates) > 1 and strict:
            duplicates = " and ".join(repr(names[index]) for index in candidates)
            raise InputError(f"has more than one {role} column: {duplicates}. Rename or remove one")
        if candidates:
            found[role] = candidates[0]
    if "click" not in found or simple[found["click"]] not in ROLES["click"].usual_names:
        found.pop("skip", None)
    is_taobaos = "placement" in found and "adgroupid" in simple
    if is_taobaos and "surface" not in chosen and purpose in ROLES["surface"].read_for:
        found["surface"] = found["placement"]
    return found


def alternative_columns(names: Sequence[str], found: Mapping[str, int], role: str) -> list[str]:
    """The unused columns that also have one of the role's usual names."""
    unused = [name for at, name in enumerate(names) if at not in found.values()]
    alike = [name for name in unused if plain(name) in ROLES[role].usual_names]
    if role == "propensity":  # per slate, per item and position, and so on
        alike += [name for name in unused if re.search("propensity|pscore", plain(name))]
    return alike


def suggested(names: Sequence[str], role: str) -> list[str]:
    """Return the column names that could fit the role, the likeliest first."""
    patterns = ROLES[role].likely_names or (role,)
    return [*dict.fromkeys(name for pattern in patterns for name in names if re.search(pattern, plain(name)))]


def event_column(names: Sequence[str]) -> str | None:
    return next((name for usual in EVENT_TYPES for name in names if plain(name) == usual), None)


def anonymous_id(names: Sequence[str]) -> str | None:
    """Find a column that may identify visitors who are not logged in."""
    return next((name for pattern in _ANONYMOUS for name in names if re.search(pattern, plain(name))), None)


def in_sql(column: str) -> str:
    """Quote a column name for SQL inside a double-quoted shell argument."""
    return column if column.isidentifier() else f'\\"{column}\\"'


def about_events(column: str, names: Sequence[str] = ()) -> str:
    shown, click = (
        ("view_item_list", "select_item") if "user_pseudo_id" in names else ("view", "click")
    )  # GA4
    name = in_sql(column)
    return (
        f"If {column} separates clicks from impressions, "
        f"use --derive \"click={name} = '{click}'\" --attribution 30m, "
        f"and leave other events out with --where \"{name} in ('{shown}', '{click}')\""
    )


def chosen_roles(names: Sequence[str], chosen: Mapping[str, str]) -> list[str]:
    """The roles whose column from --column is among these."""
    present = set(map(plain, names))
    return [role for role, name in chosen.items() if name and plain(name) in present]


def match_where_present(
    names: Sequence[str], chosen: Mapping[str, str], purpose: Purpose = "estimate"
) -> dict[str, int]:
    """Like `match`. Where a chosen column is absent, the role gets its usual one, or the one named as the role."""
    present = chosen_roles(names, chosen)
    given = {role: name for role, name in chosen.items() if role in present or not name}
    given |= {role: role for role in chosen if role not in given and not ROLES[role].usual_names}
    return match(names, given, purpose=purpose)


def match_item_table(names: Sequence[str], chosen: Mapping[str, str], strict: bool = True) -> dict[str, int]:
    """Match an item table's columns, by the log's --column names or by the usual names."""
    found = match(names, {}, strict) | match(names, chosen, strict)
    return {role: found[role] for role in ITEM_ROLES if role in found}


def missing_message(
    names: Sequence[str],
    missing: Sequence[str],
    chosen: Mapping[str, str],
    used: Sequence[int] = (),
    flag: str = "--column",
) -> str:
    wanted = ", ".join(f"{role} (no column {chosen[role]!r})" if role in chosen else role for role in missing)
    listed = ", ".join(name[:40] for name in names[:60]) + (", ..." if len(names) > 60 else "")
    if are_values(names):
        return f"has no header: its first line is {listed}. Name its {len(names)} columns with --header a,b,c"
    free = [name for at, name in enumerate(names) if at not in used]
    flags = []
    for role in missing:
        likely = next(iter(suggested(free, role)), "NAME")
        flags.append(f"{flag} {role}={likely}")
        free = [name for name in free if name != likely]
    message = (
        f"has no column for {wanted}. Its columns are: {listed}. Say which to use with {' '.join(flags)}"
    )
    if "click" in missing and (events := event_column(names)):
        return f"{message}. {about_events(events, names)}"
    if "--column click=NAME" in flags:
        return f"{message}, or give a table of clicks with --clicks"
    return message
