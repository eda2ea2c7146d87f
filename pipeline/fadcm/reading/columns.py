"""Which column plays which role."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping, Sequence

from fadcm.errors import InputError

MAX_COLUMNS = 10_000
LOG_ROLES = ("user", "time", "item", "click")
SHUFFLED_ROLES = ("user", "item", "click", "position")  # what `evaluate` needs with a ranking
WEIGHTED_ROLES = ("click", "propensity", "target")  # and without
OPTIONAL_ROLES = ("position", "session", "randomized")
ITEM_ROLES = ("item", "category")
_USUAL_NAMES = {
    "user": ("user", "userid"),
    "time": ("time", "timestamp"),
    "item": ("item", "adgroupid", "itemid"),
    "click": ("click", "clk"),
    "category": ("category", "cateid", "categoryid"),
    "position": ("position",),
    "session": ("session",),
    "randomized": (),  # only by --column: a column of that name may mean anything
    "propensity": ("propensity", "propensityscore", "pscore"),
    "target": ("target",),
    "skip": ("nonclk", "noclk"),  # Taobao's check on clk
    "placement": ("pid",),  # where `fadcm synth` signs its rows
}


def plain(name: str) -> str:
    """A column name without its case, spacing and punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold()))


def match(
    names: Sequence[str], chosen: Mapping[str, str], strict: bool = True, needs: Sequence[str] = LOG_ROLES
) -> dict[str, int]:
    """The index of each role's column. `chosen` is --column; an empty name there switches a role off."""
    if len(names) > MAX_COLUMNS:
        raise InputError(f"has {len(names):,} columns; the limit is {MAX_COLUMNS:,}")
    simple = [plain(name) for name in names]
    found: dict[str, int] = {}
    unread = {"category", "session", "randomized"} if "target" in needs else {"propensity", "target"}
    for role in sorted(
        (role for role in _USUAL_NAMES if role not in unread), key=lambda role: role not in chosen
    ):
        if role in chosen:
            exact = [index for index, name in enumerate(names) if name == chosen[role] and name]
            loose = [index for index, name in enumerate(simple) if name == plain(chosen[role]) and name]
            candidates = exact or loose
        else:
            free = [(index, name) for index, name in enumerate(simple) if index not in found.values()]
            options = ([index for index, name in free if name == usual] for usual in _USUAL_NAMES[role])
            candidates = next(filter(None, options), [])
        if len(candidates) > 1 and strict:
            twins = " and ".join(repr(names[index]) for index in candidates)
            raise InputError(f"has more than one {role} column: {twins}. Rename or remove one")
        if candidates:
            found[role] = candidates[0]
    if "click" not in found or simple[found["click"]] not in _USUAL_NAMES["click"]:
        found.pop("skip", None)
    return found


def match_item_table(names: Sequence[str], chosen: Mapping[str, str], strict: bool = True) -> dict[str, int]:
    """An item table may use the log's names or the usual ones."""
    found = match(names, {}, strict) | match(names, chosen, strict)
    return {role: found[role] for role in ITEM_ROLES if role in found}


def missing_message(names: Sequence[str], missing: Sequence[str], chosen: Mapping[str, str]) -> str:
    wanted = ", ".join(f"{role} (no column {chosen[role]!r})" if role in chosen else role for role in missing)
    listed = ", ".join(name[:40] for name in names[:60]) + (", ..." if len(names) > 60 else "")
    flags = " ".join(f"--column {role}=NAME" for role in missing)
    return f"has no column for {wanted}. Its columns are: {listed}. Say which to use with {flags}"
