"""How often a claim is wrong, and an interval right, on synthetic logs that are made to mislead.

python -m benchmarks.claims [USERS [NAME...]]; the names are in tests/support/troubles.py.
"""

import sys
import tempfile
from collections import Counter
from pathlib import Path

from tests.support.running import estimated
from tests.support.troubles import TROUBLES

LOGS = 100


def measure(name, users):
    trouble, wrong, claims, covered = TROUBLES[name], Counter(), Counter(), Counter()
    truth = {"exit_fatigue_rate": 0, "frequency_rate": 0} | dict(trouble.planted)
    for seed in range(1000, 1000 + LOGS):
        with tempfile.TemporaryDirectory() as folder:
            found = estimated(Path(folder), trouble.log(users, seed), threads=1)
        wrong.update(mistakes := trouble.mistakes(found), any=bool(mistakes))
        claims.update([f"continuation {found.claims.continuation}", f"fatigue {found.claims.fatigue}"])
        covered.update({key: int(getattr(found.estimates, key).holds(value)) for key, value in truth.items()})
    print(f"{name} ({found.counts.impressions:,} rows): wrong {dict(wrong)}", flush=True)
    print(f"    claims {dict(sorted(claims.items()))}\n    covered {dict(covered)}", flush=True)


for name in sys.argv[2:] or TROUBLES:
    measure(name, int(sys.argv[1]) if len(sys.argv) > 1 else 6000)
