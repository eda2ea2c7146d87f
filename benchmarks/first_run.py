"""`fadcm run --no-prefect` on the default log, with and without compiled code on disk.

Given the word `prefect`, it runs with Prefect's temporary server. With BASELINE set to a checkout of
another commit, that is measured too.
"""

import sys
import tempfile

from benchmarks.measure import AT_BASELINE, measure, side_by_side, spread
from tests.support.running import command_line

FLAGS = [] if sys.argv[1:] == ["prefect"] else ["--no-prefect"]
VERSIONS = ({"BASELINE": AT_BASELINE} if AT_BASELINE else {}) | {"this commit": {}}


def run(env):
    with tempfile.TemporaryDirectory() as out:
        return measure(command_line("run", *FLAGS, "--out", out), env)


def one_round():
    costs = {}
    for name, env in VERSIONS.items():
        with tempfile.TemporaryDirectory() as cache:
            first, second = (run(env | {"NUMBA_CACHE_DIR": cache}) for _ in range(2))
        costs |= {f"{name}, compiled": second, f"{name}, first use": first}
    return costs


rounds = side_by_side(one_round)
for name in VERSIONS:
    extra = [costs[f"{name}, first use"].seconds - costs[f"{name}, compiled"].seconds for costs in rounds]
    print(f"{name}: compiling adds {spread(extra, 1)} s")
