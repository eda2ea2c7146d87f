"""Validates the arguments of `Reranker.rerank`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from ..errors import InputError
from .ids import spelled

_WHOLE = (int, Integral)  # int comes first because it is far quicker to check


def as_list(values: Any, what: str) -> list[Any]:
    if type(values) is list:
        return values
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        raise InputError(f"{what} must be a list, not {values!r:.60}")
    return values.tolist() if isinstance(values, np.ndarray) else list(values)


def as_categories(categories: Any, items: list[str]) -> list[Any]:
    found = as_list(categories, "categories")
    if len(found) != len(items):
        raise InputError(
            f"there are {len(items)} items but {len(found)} categories; their lengths must be equal"
        )
    return found


def as_length(length: Any, items: list[str]) -> int:
    if length is None:
        return len(items)
    if not isinstance(length, _WHOLE) or length < 0:
        raise InputError(f"length must be a whole number from 0 up, not {length!r}")
    return min(int(length), len(items))


def as_pins(pinned: Any, length: int, items: list[str]) -> dict[int, int]:
    if not isinstance(pinned, (dict, Mapping)):
        raise InputError(
            f"pinned must map slots to indices of candidates, as in {{0: 17}}, not {pinned!r:.60}"
        )
    for slot, candidate in pinned.items():
        if not (isinstance(slot, _WHOLE) and 0 <= int(slot) < length):
            raise InputError(f"pinned has the slot {slot!r}, but the page has {length} slots, counted from 0")
        if not (isinstance(candidate, _WHOLE) and 0 <= int(candidate) < len(items)):
            raise InputError(
                f"pinned has {candidate!r} in slot {slot}, which is not an index into the {len(items)} candidates"
            )
    if len(set(pinned.values())) < len(pinned):
        raise InputError(f"pinned has one candidate in two slots: {pinned!r:.60}")
    return dict(pinned)


def _as_numbers(numbers: Any, what: str, items: list[str]) -> np.ndarray:
    try:
        found = np.asarray(numbers, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a list of numbers, not {numbers!r:.60}") from None
    if found.shape != (len(items),):
        given = f"{len(found)} {what}" if found.ndim == 1 else f"{what} of shape {found.shape}"
        raise InputError(f"there are {len(items)} items but {given}; their lengths must be equal")
    return found


def _filled_where_pinned(numbers: np.ndarray, pins: dict[int, int], default: float) -> np.ndarray:
    filled = numbers.copy()
    filled[[at for at in pins.values() if np.isnan(numbers[at])]] = default
    return filled


def as_scores(scores: Any, items: list[str], pins: dict[int, int]) -> np.ndarray:
    found = _as_numbers(scores, "scores", items)
    if np.count_nonzero(np.isnan(found)):
        found = _filled_where_pinned(found, pins, -np.inf)
        for at in np.flatnonzero(np.isnan(found)):
            raise InputError(f"the score of item {items[at]!r}, at index {at}, is NaN")
    return found


def as_values(values: Any, items: list[str], pins: dict[int, int]) -> np.ndarray:
    found = _as_numbers(values, "values", items)
    if items and not 0 <= found[found.argmin()] <= found[found.argmax()] < np.inf:  # argmin finds a NaN too
        found = _filled_where_pinned(found, pins, 0.0)
        for at in np.flatnonzero(~np.isfinite(found) | (found < 0)):
            raise InputError(
                f"the value of item {items[at]!r}, at index {at}, is {found[at]}, but must be finite and 0 or more"
            )
    return found


def coded(categories: list[Any], seen: Any) -> tuple[np.ndarray, list[str], list[int]]:
    """Encode the categories as integers: the candidates' codes, the codes' names, and the codes of `seen`.

    An item without a category gets a category of its own.
    """
    keys = categories
    try:
        distinct = dict.fromkeys(keys)
        is_spelled = all(type(name) is str and name and spelled(name) == name for name in distinct)
    except TypeError:  # lists of tags
        is_spelled = False
    if not is_spelled:
        keys = [spelled(name) or at for at, name in enumerate(categories)]
        distinct = dict.fromkeys(keys)
    codes = {key: code for code, key in enumerate(distinct)}
    names = [key if isinstance(key, str) else "" for key in codes]
    history = [] if seen is None else [codes.get(spelled(name), -1) for name in as_list(seen, "seen")]
    return np.fromiter(map(codes.__getitem__, keys), np.intp, len(keys)), names, history
