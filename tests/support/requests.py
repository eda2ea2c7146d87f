"""Typed re-rankers, and the expected clicks of a page by brute force. No formula is fadcm's."""

from itertools import permutations

import numpy as np

FALLING = tuple(0.9 ** np.arange(10))
BY_COUNT = tuple(np.exp(-0.2 * np.arange(30)))
RECENT = (0.6, 0.75, 0.9)
USERS = {
    "count fatigue": {"discount": BY_COUNT},
    "recent fatigue": {"recent": RECENT},
    "recent fatigue, even attention": {"recent": RECENT, "attention": (1,)},
    "both, and leaving": {"discount": BY_COUNT, "recent": RECENT, "going_on": 0.85},
    "a rate for each category": {"discount": BY_COUNT, "powers": {"0": 0, "1": 2.5}},
    "attention that rises": {"discount": BY_COUNT, "attention": (0.7, 1, 0.6, 0.9)},
    "the same, with recent fatigue": {"recent": RECENT, "attention": (0.7, 1, 0.6, 0.9)},
    "exit fatigue": {"discount": BY_COUNT, "exit_rate": 0.05},
    "exit fatigue within a page": {"exit_rate": 0.05, "going_on": 0.9},
}


def document(attention=FALLING, going_on=1, corrections=(), **fatigue):
    """Of a re-ranker whose scores are chances."""
    knots = np.geomspace(1e-3, 1, 200)
    return {
        "format": 1,
        "fatigue": {"discount": [1], "powers": {}, "recent": [], "exit_rate": 0} | fatigue,
        "going_on": going_on,
        "page": {"attention": attention, "later_clicks": 0.6},
        "surfaces": {"rail": {"attention": [0.2, 0.5], "later_clicks": 0}},
        "calibration": {
            "scores": knots.tolist(),
            "log_chances": np.log(knots).tolist(),
            "corrections": {"default": 1, "categories": {}, "items": dict(corrections)},
        },
        "relevance": {"default": 0.01, "categories": {"shoes": 0.05}, "items": {"boot": 0.04, "lamp": 0.2}},
    }


def expected_clicks(typed, orders, relevance, category, seen):
    """Of each order, with what the later pages then bring."""
    fatigue = typed["fatigue"]
    powers = np.array([fatigue["powers"].get(str(each), 1) for each in range(category.max() + 1)])
    shown = np.hstack([np.tile(seen, (len(orders), 1)), category[orders]])
    clicks, looking, staying = 0.0, 1.0, 1.0
    for slot in range(orders.shape[1]):
        place = len(seen) + slot
        is_alike = shown[:, :place] == shown[:, [place]]
        discount = np.take(fatigue["discount"], is_alike.sum(1), mode="clip") ** powers[shown[:, place]]
        for back, factor in enumerate(fatigue["recent"][:place], 1):
            discount = discount * np.where(is_alike[:, -back], factor, 1)
        attention = np.take(typed["page"]["attention"], slot, mode="clip")
        clicks = clicks + looking * attention * relevance[orders[:, slot]] * discount
        patience = np.exp(-fatigue["exit_rate"] * is_alike.sum(1))
        staying = staying * patience
        if typed["going_on"] < 1:
            looking = looking * typed["going_on"] * patience
    return clicks + staying * typed["page"]["later_clicks"] * bool(fatigue["exit_rate"])


def shortfalls(reranker, typed, candidates, length, requests, seed, has_bids=False):
    """Behind the best of all orders, on random requests with three categories; `has_bids` adds values and a pin."""
    rng = np.random.default_rng(seed)
    every_order = np.array(list(permutations(range(candidates), length)))
    found = []
    for _ in range(requests):
        relevance = 0.08 * rng.lognormal(0, 0.5, candidates)
        category = rng.integers(3, size=candidates)
        seen = rng.integers(3, size=rng.choice([0, 4]))
        values, pinned, orders = None, None, every_order
        if has_bids:
            values, slot = rng.lognormal(0, 0.3, candidates), rng.integers(length)
            pinned, orders = {slot: 0}, every_order[every_order[:, slot] == 0]
        request = np.arange(candidates).astype(str), category.astype(str), relevance, seen.astype(str), length
        order = reranker.rerank(*request, values=values, pinned=pinned)
        worth = relevance * values if has_bids else relevance
        clicks = expected_clicks(typed, np.vstack([orders, order]), worth, category, seen)
        found.append(1 - clicks[-1] / clicks.max())
    return np.array(found)
