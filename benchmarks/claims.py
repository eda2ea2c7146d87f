"""How often a claim is wrong, and an interval right, on synthetic logs that are made to mislead.

python -m benchmarks.claims [USERS [NAME...]]; the names are in tests/support/troubles.py.
"""

import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

from tests.support.running import estimated
from tests.support.troubles import TROUBLES

LOGS = 100


def measure(name, users):
    trouble, wrong, claims, covered = TROUBLES[name], Counter(), Counter(), Counter()
    truth = {"exit_fatigue_rate": 0, "frequency_rate": 0} | dict(trouble.planted)
    for seed in range(1000, 1000 + LOGS):
        with tempfile.TemporaryDirectory() as folder:
            found = estimated(Path(folder), trouble.log(users, seed))
        wrong.update(mistakes := trouble.mistakes(found), any=bool(mistakes))
        claims.update([f"continuation {found.claims.continuation}", f"fatigue {found.claims.fatigue}"])
        covered.update({key: int(getattr(found.estimates, key).holds(value)) for key, value in truth.items()})
    return [
        f"{name} ({found.counts.impressions:,} rows): wrong {dict(wrong)}",
        f"claims {dict(sorted(claims.items()))}",
        f"covered {dict(covered)}",
    ]


if __name__ == "__main__":
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        of_size = partial(measure, users=int(sys.argv[1]) if len(sys.argv) > 1 else 6000)
        for lines in pool.map(of_size, sys.argv[2:] or TROUBLES):
            print(*lines, sep="\n    ", flush=True)
