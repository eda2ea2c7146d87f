"""The re-ranker on synthetic feeds with bids, pins, filters and diversity rules, and on its own pages.

python -m benchmarks.real_feeds [LOGS [NAME...]]; the names are in tests/support/real_feeds.py, and "generations".
"""

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import product
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import polars as pl

import fadcm
from fadcm._memory import reuse_freed
from tests.support.decisions import shipped
from tests.support.real_feeds import REAL_FEEDS, RealFeed

SESSIONS = 2000  # on which a true lift is worked out
GENERATIONS = 5
OWN_PAGES = "its own pages"


def learned(feed):
    reuse_freed()
    with tempfile.TemporaryDirectory() as folder:
        found, document = shipped(Path(folder), *feed.tables, columns=feed.columns)
    return found, fadcm.Reranker(document)


def tuned_mmr(feed):
    """Its lift in value. It is tuned on the truth, and on other users than it is then measured on."""
    settings = product((0, 0.1, 0.2, 0.35, 0.6), (None, 1, 3))
    rules = (feed.with_mmr(*setting) for setting in settings)
    return feed.true_lifts(max(rules, key=lambda rule: feed.earnings(rule, 200, purpose=5)[1]), SESSIONS)[1]


def measure(name, seed):
    """A feed's objective is value, which equals clicks where it has no bids."""
    feed = RealFeed(seed, **REAL_FEEDS.get(name, {}))
    if name == OWN_PAGES:
        feed = replace(feed, rule=learned(feed)[1], generation=1)
    found, reranker = learned(feed)
    clicks, value = feed.true_lifts(feed.served_by(reranker), SESSIONS)
    has_values = "value" in feed.roles
    lift, truth = found.reranker.objective, value if has_values else clicks
    is_advised = found.claims.action in ("test", "serve")
    over_sorting = earned = np.nan
    if found.reranker.over_sorting:
        plain = replace(feed, rule=None, score_fatigue=0)
        over_sorting = found.reranker.over_sorting.value
        earned = feed.earnings(feed.ranker, SESSIONS)[1] / plain.earnings(plain.ranker, SESSIONS)[1] - 1
    return {
        "reported": lift.value is not None,
        "covered": bool(lift.holds(truth)),
        "advised": is_advised,
        "harmful": bool(is_advised and value < -0.005),
        "missed": bool(not is_advised and value >= 0.03),
        "behind_mmr": bool(has_values and value < tuned_mmr(feed)),
        "estimate": np.nan if lift.value is None else lift.value,
        "clicks": clicks,
        "value": value,
        "over_sorting": over_sorting,
        "true_over_sorting": earned,
    }


def generations(seed):
    """Each generation's true lift over the first ranker. It learns from the pages of the one before."""
    first = feed = RealFeed(seed)
    lifts = []
    for generation in range(1, GENERATIONS + 1):
        reranker = learned(feed)[1]
        lifts.append(first.true_lifts(first.served_by(reranker), SESSIONS)[0])
        feed = replace(first, rule=reranker, generation=generation)
    return lifts


def main():
    seeds = range(1000, 1000 + (int(sys.argv[1]) if len(sys.argv) > 1 else 50))
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for name in sys.argv[2:] or [*REAL_FEEDS, OWN_PAGES, "generations"]:
            if name == "generations":
                lifts = np.array([*pool.map(generations, seeds[-max(len(seeds) // 8, 1) :])])
                print(f"{lifts.round(4)}\n    means {lifts.mean(0).round(4)}", flush=True)
                continue
            logs = pl.DataFrame(list(pool.map(partial(measure, name), seeds))).fill_nan(None)
            counts = logs.select(pl.col(pl.Boolean).sum()).row(0, named=True)
            means = logs.select(pl.col(pl.Float64).mean().round(4)).row(0, named=True)
            print(f"{name}: of {len(logs)} logs, {counts}\n    means {means}", flush=True)


if __name__ == "__main__":
    main()
