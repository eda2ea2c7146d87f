"""How often the intervals of the recommendation's gain, and of `evaluate`, cover the truth on synthetic logs."""

import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

import fadcm
from tests.support.decisions import GAINS, gain_and_truth, shuffled_log, weighted_log

SEEDS = range(1000, 1100)


def gains(folder):
    for name in GAINS:
        found = [gain_and_truth(folder, name, 12_000, seed) for seed in SEEDS]
        covered, clear = (
            sum(gain.holds(truth) for gain, truth in found),
            sum(gain.low > 0 for gain, _ in found),
        )
        said, true = np.mean([(gain.value, truth) for gain, truth in found], 0)
        print(
            f"{name}: covered {covered}, above zero {clear}; mean gain {said:.3f}, true {true:.3f}",
            flush=True,
        )


def estimators(folder):
    covered = {"ranking": Counter(), "propensities": Counter()}
    for seed in SEEDS:
        (pages, ranking, of_ranking), (rows, of_target) = shuffled_log(400, seed), weighted_log(1000, seed)
        ranking.write_csv(folder / "ranking.csv")
        ranked = {"randomized": True, "ranking": folder / "ranking.csv", "top": 3}
        for name, log, truth, flags in (
            ("ranking", pages, of_ranking, ranked),
            ("propensities", rows, of_target, {}),
        ):
            log.write_parquet(folder / "log.parquet")
            found = fadcm.evaluate(
                folder / "log.parquet", out=folder / "out", keep=1, **flags
            )._summary.evaluation
            covered[name].update(
                {
                    key: int(getattr(found, key).holds(truth))
                    for key in ("ips", "snips", "doubly_robust", "simulator")
                }
            )
    print(*(f"{name}: covered {dict(counts)}" for name, counts in covered.items()), sep="\n")


with tempfile.TemporaryDirectory() as scratch:
    gains(Path(scratch))
    estimators(Path(scratch))
