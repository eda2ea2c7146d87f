"""The re-ranker behind a synthetic personal ranker: its gain's interval, its true gain, and the fatigue behind it.

python -m benchmarks.reranker [LOGS [NAME...]]; the names are in tests/support/feeds.py.
"""

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from multiprocessing import get_context
from pathlib import Path

import polars as pl

import fadcm
from tests.support.decisions import shipped
from tests.support.feeds import FEEDS, Feed

SESSIONS = 3000  # on which a true gain is worked out; with fewer, its own noise would spoil the coverage


def tuned_mmr(feed):
    """Tuned on the truth, and on other users than it is then measured on."""
    settings = product((0, 0.1, 0.2, 0.35, 0.6), (None, 1, 3))
    return max(
        (feed.mmr(*setting) for setting in settings), key=lambda choose: feed.clicks(choose, 200, purpose=5)
    )


def measure(name, seed):
    feed = Feed(seed, **FEEDS[name])
    with tempfile.TemporaryDirectory() as folder:
        found, document = shipped(Path(folder), *feed.tables, columns=feed.columns)
    gain = found.reranker.gain
    truth = feed.true_gain(feed.served_by(fadcm.Reranker(document)), SESSIONS)
    mmr = feed.true_gain(tuned_mmr(feed), SESSIONS)
    right, wrong = ("association", "absent") if feed.rate or feed.recent else ("absent", "association")
    discounts = found.calibration.fatigue.discounts
    return {
        "gain": gain.value,
        "true": truth,
        "oracle": feed.true_gain(feed.oracle, SESSIONS),
        "best_learner": feed.true_gain(feed.best_learner, SESSIONS),
        "mmr": mmr,
        "rate": found.estimates.fatigue_rate.value,
        "width": gain.high - gain.low if gain.value is not None else None,
        "covered": gain.holds(truth),
        "behind_mmr": truth < mmr - 0.003,
        "rate_near": abs(found.estimates.fatigue_rate.value - feed.rate) <= 0.03,
        "claim_right": found.claims.fatigue == right,
        "claim_wrong": found.claims.fatigue == wrong,
        "recent_taken": bool(discounts.recent),
        "categories_taken": bool(discounts.powers),
    }


def main():
    seeds = range(1000, 1000 + (int(sys.argv[1]) if len(sys.argv) > 1 else 100))
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for name in sys.argv[2:] or FEEDS:
            logs = pl.DataFrame(list(pool.map(partial(measure, name), seeds)))
            print(f"{name}: of {len(logs)} logs, {logs.select(pl.col(pl.Boolean).sum()).row(0, named=True)}")
            print(f"    means {logs.select(pl.col(pl.Float64).mean().round(4)).row(0, named=True)}")
            print(f"    least true gain {logs['true'].min():.4f}", flush=True)


if __name__ == "__main__":
    main()
