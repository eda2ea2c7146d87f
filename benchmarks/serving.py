"""A request's time beside a bare NumPy loop for MMR, and how near its order comes to the best of all."""

import timeit
from functools import partial
from unittest.mock import patch

import numpy as np

import fadcm
from benchmarks.measure import ROUNDS, spread
from tests.support.requests import USERS, document, shortfalls

CANDIDATES = 100
LENGTH = 10


def mmr(scores, category):
    relevance = scores.copy()
    likeness = np.zeros(len(scores))
    order = []
    for _ in range(LENGTH):
        best = int(np.argmax(0.7 * relevance - 0.3 * likeness))
        order.append(best)
        relevance[best] = -np.inf
        likeness = np.maximum(likeness, category == category[best])
    return order


def microseconds(call):
    return min(timeit.repeat(call, number=200, repeat=5)) / 200 * 1e6


rng = np.random.default_rng(1000)
scores = 0.08 * rng.lognormal(0, 0.5, CANDIDATES)
category = rng.integers(8, size=CANDIDATES)
items = [f"item {number}" for number in rng.choice(5000, CANDIDATES, replace=False)]
names = category.astype(str).tolist()
bids = rng.lognormal(0, 0.5, CANDIDATES)
for name, user in USERS.items():
    typed = document(**user, corrections={f"item {number}": 1.0 for number in range(3000)})
    reranker = fadcm.Reranker(typed)
    request = partial(reranker.rerank, items, names, scores, names[:12], LENGTH)
    ours, theirs = np.array(
        [(microseconds(request), microseconds(partial(mmr, scores, category))) for _ in range(ROUNDS)]
    ).T
    with_bids = partial(request, values=bids, pinned={1: 17})
    ratios = [microseconds(with_bids) / microseconds(partial(mmr, scores, category)) for _ in range(ROUNDS)]
    behind = [shortfalls(reranker, typed, *shape, 200, 1000).mean() for shape in ((8, 4), (6, 6))]
    print(f"{name:32} {np.median(ours):.0f} µs, {spread(ours / theirs)} of MMR's;", end=" ")
    print(f"behind the best by {behind[0]:.2%} (4 of 8) and {behind[1]:.2%} (6 of 6)")
    print(f"    with values and a pin, {spread(ratios)} of MMR's")
    with patch("fadcm.serving.ordering._SEARCH_BUDGET", 0):
        print(
            f"    without the search, by {shortfalls(reranker, typed, 6, 6, 200, 1000).mean():.2%} (6 of 6)"
        )
