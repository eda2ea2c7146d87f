"""How often a change is advised and would lose, behind synthetic real rankers; and whether the list's gain holds.

python -m benchmarks.advice [LOGS [NAME...]]; the names are in tests/support/rankers.py and below.
"""

import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from fadcm import Reranker
from tests.support.rankers import PAGE, PAGES, SITES, Site
from tests.support.running import estimated


class Exploring(Site):
    """The last slot of each page goes to a random item from further down the ranking."""

    def visitors(self, count, first_day, days, rng):
        user, day, surface, appeal, lists = super().visitors(count, first_day, days, rng)
        lot = rng.random(appeal.shape, np.float32)
        np.put_along_axis(lot, lists, 2, axis=1)
        lists[:, PAGE - 1 :: PAGE] = np.argpartition(lot, range(PAGES), axis=1)[:, :PAGES]
        return user, day, surface, appeal, lists


class KeenAndIdle(Site):
    """A fifth of the users click five times as much as the rest. The ranker treats all alike."""

    def visitors(self, count, first_day, days, rng):
        user, day, surface, appeal, lists = super().visitors(count, first_day, days, rng)
        keenness = rng.choice([2.5, 0.5], user[-1] + 1, p=[0.2, 0.8])[user]
        return user, day, surface, appeal * keenness[:, None], lists


# No threshold was chosen with these two in view.
UNFORESEEN = {"a slot that explores": Exploring, "keen and idle users": KeenAndIdle}
KINDS = {name: partial(Site, **traits) for name, traits in SITES.items()} | UNFORESEEN


def measure(name, seed):
    """These logs have neither scores nor shuffles, so the re-ranker can take over only from a list that falls short."""
    site = KINDS[name](seed)
    with tempfile.TemporaryDirectory() as folder:
        analyse = partial(estimated, Path(folder), site.log(), seed=seed, columns=site.columns)
        found = analyse(subjects=["list"])
        if not found.grounds.list_withheld and found.claims.subject is None:
            found = analyse(subjects=["list", "reranker"])
    advice = found.claims
    lift = found.analysis.recommended.proposal.lift
    truth = of_subject = site.true_gain(found.tables["recommendation"]["item"].to_list())
    if advice.subject == "reranker":
        of_subject = site.true_gain_of_reordering(Reranker(found.analysis.reranker.document))
    counts = {
        f"{advice.action} {advice.subject or ''}".strip(): 1,
        f"ranker {found.claims.ranker}": 1,
        "advised and loses": int(advice.subject is not None and of_subject < -0.01),
        "gain given": int(lift.value is not None),
        "covered": int(lift.holds(truth)),
    }
    return counts, lift.value, truth


def main():
    seeds = range(1000, 1000 + (int(sys.argv[1]) if len(sys.argv) > 1 else 100))
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for name in sys.argv[2:] or KINDS:
            counts, gains, truths = zip(*pool.map(partial(measure, name), seeds), strict=True)
            total = sum(map(Counter, counts), Counter())
            given = [(gain, truth) for gain, truth in zip(gains, truths, strict=True) if gain is not None]
            means = np.mean(given, 0).round(3) if given else "-"
            print(f"{name}: {dict(sorted(total.items()))}", flush=True)
            print(f"    mean true gain {np.mean(truths):.3f}; found and true where given {means}", flush=True)


if __name__ == "__main__":
    main()
