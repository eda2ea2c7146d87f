"""How often the intervals of `evaluate` cover the truth on synthetic logs, and how far its estimates are from it.

python -m benchmarks.estimators [--simulator] [--first-seed 1000] [--logs 100]
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from fadcm.off_policy.estimates import estimate_in_memory
from fadcm.off_policy.weights import EVERY_PLACE, reranked
from fadcm.workflow.evaluating import _predicted
from tests.off_policy.planted import Pages, bandit_log, weighed
from tests.support.decisions import shuffled_log, weighted_log
from tests.support.running import estimated

NEIGHBOURS = (0.6, 0.75, 0.9)
LEAVING = {"stay_after_click": 0.4, "stay_after_skip": 0.95}
PAGES = {  # and the pages in a log
    "pages of 6, no interaction": (Pages(6, 6), 2000),
    "pages of 6, fatigue": (Pages(6, 6, NEIGHBOURS), 2000),
    "pages of 6, leaving, first 3": (Pages(6, 3, **LEAVING), 2000),
    "pages of 12, both, personal scores, first 5": (Pages(12, 5, NEIGHBOURS, taste=1.6, **LEAVING), 2000),
    "pages of 24, fatigue, first 5": (Pages(24, 5, NEIGHBOURS), 2000),
    "pages of 24, leaving, first 5": (Pages(24, 5, **LEAVING), 2000),
}
PROPENSITIES = {
    "propensities, weights up to 10": partial(weighted_log, 1000),
    "heavy weights, 0.5% clicks": partial(bandit_log, 10_000),
    "heavy weights, 5% clicks": partial(bandit_log, 10_000, rate=0.05),
    "heavy weights, rare items earn a fifth": partial(bandit_log, 10_000, rate=0.05, rare_items_earn=0.2),
    "heavy weights, rare items earn five times": partial(bandit_log, 10_000, rate=0.05, rare_items_earn=5),
}


def report(name, estimates, truth):
    """`estimates` has, for each log, the estimates by name."""
    print(f"{name}: truth {truth:.4g}")
    for estimator in estimates[0]:
        found = [each[estimator] for each in estimates if each[estimator].value is not None]
        if found:
            errors = np.array([estimate.value for estimate in found]) / truth - 1
            widths = [
                (estimate.high - estimate.low) / truth for estimate in found if estimate.low is not None
            ]
            print(
                f"  {estimator:14} covered {sum(estimate.holds(truth) for estimate in found):3} of {len(found)}, "
                f"bias {errors.mean():+6.1%}, RMSE {np.sqrt(np.mean(errors**2)):6.1%}, "
                f"median width {np.median(widths):6.1%}",
                flush=True,
            )


def with_headline(rows, top):
    found = estimate_in_memory(rows, top)
    return found.estimates | {"headline": found.estimates[found.trusted]}


def off_policy(seeds):
    estimates = []
    for seed in seeds:
        log, ranking, truth = shuffled_log(400, seed)
        pages = log.with_columns(pl.col("category") + 1, page=pl.int_range(pl.len()) // 8)
        estimates.append(with_headline(reranked(pages.join(ranking, on="item"), 3), 3))
    report("pages of 8, no interaction, first 3", estimates, truth)
    for name, (world, pages) in PAGES.items():
        estimates = [with_headline(reranked(world.log(pages, seed), world.top), world.top) for seed in seeds]
        report(name, estimates, world.truth())
    for name, draw in PROPENSITIES.items():
        estimates = []
        for seed in seeds:
            log, truth = draw(seed)
            estimates.append(with_headline(weighed(log), EVERY_PLACE))
        report(name, estimates, truth)


def simulator(seeds):
    """It is fitted to each log, which takes far longer."""
    estimates = []
    with tempfile.TemporaryDirectory() as scratch:
        for seed in seeds:
            log, ranking, truth = shuffled_log(400, seed)
            estimation = estimated(Path(scratch), log, randomized=True)
            estimates.append({"simulator": _predicted(estimation.analysis, ranking, 3)})
    report("pages of 8, no interaction, first 3", estimates, truth)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulator", action="store_true", help="the simulator's figure instead")
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--logs", type=int, default=100)
    given = parser.parse_args()
    (simulator if given.simulator else off_policy)(range(given.first_seed, given.first_seed + given.logs))
