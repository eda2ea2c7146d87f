"""Order a page: the paper's Algorithm 1, then a short local search where that may not be optimal."""

from __future__ import annotations

import math
from functools import cache, lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .document import TINY, Fatigue, Page, value_at

_SEARCHED_SLOTS = 10  # the local search covers only this many slots at the top
# From this many slots on, the search takes longer than the rest of a request, so it runs only if there are at
# most `_FEW_CANDIDATES` for each slot.
_LONG_PAGE = 9
_FEW_CANDIDATES = 5  # for each slot
_SEARCH_BUDGET = 24  # slots times rounds
_SPARES = 2  # unplaced candidates that the search may swap in, on a page under `_SEARCHED_SLOTS`


class Request(NamedTuple):
    relevance: np.ndarray  # of each candidate; times its value, if there are values
    code: np.ndarray  # each candidate's category, as an index into `names`
    names: list[str]
    seen: list[int]  # the categories shown so far, as codes; -1 for one that no candidate has
    pinned: dict[int, int]  # by slot: the candidate that it must show
    click_value: float = 1.0  # of a click on a later page


def category_counts(names: list[str], seen: list[int]) -> list[int]:
    """How many items of each category the session has shown so far."""
    category_count = [0] * len(names)
    for code in seen:
        if code >= 0:
            category_count[code] += 1
    return category_count


def _greedy_order(
    request: Request, fatigue: Fatigue, examination: list[float], future_clicks: float, spares: int
) -> list[int]:
    """Fill the slots, most examined first, each with the candidate that adds the most expected clicks.

    The `spares` next best candidates are appended. `future_clicks` are the expected clicks lost if the user
    leaves.
    """
    names = request.names
    category_count = category_counts(names, request.seen)
    by_count = np.array(
        [fatigue.by_count(name, at) if at else 1.0 for name, at in zip(names, category_count, strict=True)]
    )
    loss = by_count
    if future_clicks:
        loss = np.array([-future_clicks * math.expm1(-fatigue.exit_rate * at) for at in category_count])
    code_at = dict(enumerate(request.seen, -len(request.seen)))  # by slot
    relevance = request.relevance.copy()
    order = [0] * len(examination)
    for slot, candidate in request.pinned.items():
        order[slot] = candidate
        relevance[candidate] = -np.inf
        code_at[slot] = int(request.code[candidate])
    for slot in sorted(range(len(examination)), key=examination.__getitem__, reverse=True):
        if slot not in request.pinned:
            discount = by_count.copy() if fatigue.recent else by_count
            for distance, factor in enumerate(fatigue.recent, 1):
                for neighbour in (code_at.get(slot - distance, -1), code_at.get(slot + distance, -1)):
                    if neighbour >= 0:
                        discount[neighbour] *= factor
            marginal_clicks = relevance * discount[request.code]
            if future_clicks:
                marginal_clicks -= (loss / examination[slot])[request.code]
            best = order[slot] = int(marginal_clicks.argmax())
            relevance[best] = -np.inf
            code_at[slot] = int(request.code[best])
        code = code_at[slot]
        category_count[code] += 1
        by_count[code] = fatigue.by_count(names[code], category_count[code])
        if future_clicks:
            loss[code] = -future_clicks * math.expm1(-fatigue.exit_rate * category_count[code])
    if spares:
        order += np.argsort(-relevance * by_count[request.code], kind="stable")[:spares].tolist()
    return order


@lru_cache(maxsize=1024)
def _neighbours(slots: int, spares: int, pinned: frozenset[int]) -> np.ndarray:
    """The permutations that one round tries: the identity, every swap and, on a short page, every move."""
    free = [at for at in range(slots + spares) if at not in pinned]
    found = [free]
    for one, other in combinations(range(len(free)), 2):
        if free[one] < slots:
            before, between, after = free[:one], free[one + 1 : other], free[other + 1 :]
            a, b = free[one], free[other]
            found.append([*before, b, *between, a, *after])
            if between and slots < _SEARCHED_SLOTS:
                found += [[*before, *between, b, a, *after], [*before, b, a, *between, *after]]
    permutations = np.tile(np.arange(slots + spares), (len(found), 1))
    permutations[:, free] = found
    return permutations


@cache
def _effects_of_earlier(slots: int, recent: tuple[float, ...]) -> np.ndarray:
    """A matrix (slots², 2 slots) that computes the fatigue from earlier slots of a page.

    It maps indicators of which pairs of slots share a category to each slot's same-category count and log
    recency discount.
    """
    distance = np.subtract.outer(np.arange(slots), np.arange(slots)).clip(0)
    logs = np.log([1.0, *recent, 1.0]).take(distance, mode="clip")
    own_slot = np.eye(slots).repeat(slots, axis=0)
    return np.hstack([own_slot * (distance > 0).reshape(-1, 1), own_slot * logs.reshape(-1, 1)])


def _local_search(
    request: Request,
    order: list[int],
    fatigue: Fatigue,
    examination: list[float],
    leaves_within: bool,
    future_clicks: float,
) -> list[int]:
    """Move to the neighbouring order with the most expected clicks, for a few rounds.

    `order` holds the candidates in the slots, then the spares.
    """
    slots = len(examination)
    code = request.code[order]
    same_category = np.equal.outer(code, code).astype(float)
    count_before = np.array(category_counts(request.names, request.seen))[code]
    relevance = request.relevance[order]
    powers = np.array([fatigue.powers.get(request.names[each], 1.0) for each in code.tolist()])
    log_discount = np.log(fatigue.discount)
    after_seen = np.zeros((len(order), slots))  # the log discount from the last items seen, in each slot
    for back, seen in enumerate(request.seen[: -len(fatigue.recent) - 1 : -1]):
        logs = np.log(fatigue.recent[back : back + slots])
        after_seen[code == seen, : len(logs)] += logs
    permutation = np.arange(len(order))
    neighbours = _neighbours(slots, len(order) - slots, frozenset(request.pinned))
    for _ in range(_SEARCH_BUDGET // slots):
        tried = permutation[neighbours]
        page = tried[:, :slots]
        pairs = same_category.take((page * len(order))[:, :, None] + page[:, None, :]).reshape(len(page), -1)
        effects = pairs @ _effects_of_earlier(slots, fatigue.recent)
        category_count = effects[:, :slots].astype(np.intp) + count_before[page]
        logs = powers[page] * log_discount.take(category_count, mode="clip") + effects[:, slots:]
        logs += after_seen[page, np.arange(slots)]
        later = 0.0
        if fatigue.exit_rate:
            later = future_clicks * np.exp(-fatigue.exit_rate * category_count.sum(1))
            if leaves_within:
                logs -= fatigue.exit_rate * (category_count.cumsum(1) - category_count)
        clicks = (relevance[page] * np.exp(logs)) @ examination + later
        best = clicks.argmax()
        if clicks[best] <= clicks[0] * (1 + 1e-9):
            break
        permutation = tried[best]
    return [order[index] for index in permutation[:slots].tolist()]


def _can_skip_search(request: Request, order: list[int], fatigue: Fatigue, examination: list[float]) -> bool:
    """Whether a search has little to add: no category repeats soon, examination never rises, and nothing is pinned."""
    code = request.code[order].tolist()
    if len(set(code)) == len(code) and not (fatigue.recent and request.seen):
        return True
    shown = request.seen[-len(fatigue.recent) :] + code
    repeats_soon = any(
        each in shown[max(at - len(fatigue.recent), 0) : at]
        for at, each in enumerate(code, len(shown) - len(code))
    )
    rises = examination != sorted(examination, reverse=True) or bool(request.pinned)
    return not (repeats_soon or (rises and (fatigue.recent or len(fatigue.discount) > 1)))


@lru_cache(maxsize=256)
def _examination(attention: tuple[float, ...], continuation: float, length: int) -> list[float]:
    return [value_at(attention, slot) * max(continuation**slot, TINY) for slot in range(length)]


def given_order(ranked: list[int], pinned: dict[int, int], length: int) -> list[int]:
    """The candidates as they are `ranked`, around the pinned slots."""
    free = (candidate for candidate in ranked if candidate not in pinned.values())
    return [pinned[slot] if slot in pinned else next(free) for slot in range(length)]


def best_order(request: Request, fatigue: Fatigue, page: Page, continuation: float, length: int) -> list[int]:
    """The indices of the `length` candidates to show, in order."""
    examination = _examination(page.attention, continuation, length)
    candidates = len(request.code)
    # If all candidates are shown, their repeats cost later pages the same clicks in any order.
    future_clicks = (
        page.later_clicks * request.click_value if fatigue.exit_rate and length < candidates else 0.0
    )
    if length >= _LONG_PAGE and candidates > _FEW_CANDIDATES * length:
        return _greedy_order(request, fatigue, examination, future_clicks, 0)
    spares = min(_SPARES, candidates - length) if length < _SEARCHED_SLOTS else 0
    order = _greedy_order(request, fatigue, examination, future_clicks, spares)
    slots = min(length, _SEARCHED_SLOTS)
    leaves_within = continuation < 1
    if _can_skip_search(request, order[:slots], fatigue, examination[:slots]) and not (
        fatigue.exit_rate and leaves_within
    ):
        return order[:length]
    head = _local_search(
        request, order[: slots + spares], fatigue, examination[:slots], leaves_within, future_clicks
    )
    return head + order[slots:length]
