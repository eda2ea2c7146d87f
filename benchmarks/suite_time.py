"""`make test` beside that of the checkout that BASELINE names, each in its own environment.

The first round may also compile. A test that fails ends the benchmark.
"""

import os
import subprocess

from benchmarks.measure import AT_BASELINE, measure, side_by_side

assert AT_BASELINE, "set BASELINE to a checkout of another commit"
CHECKOUTS = {"BASELINE": os.environ["BASELINE"], "this commit": "."}


def run_tests(name):
    before = os.times()
    cost = measure(["make", "-C", CHECKOUTS[name], "test"], {"PYTHONPATH": ""})
    after = os.times()
    busy = after.children_user + after.children_system - before.children_user - before.children_system
    print(f"{name}: {cost.seconds:.0f} s of waiting, {busy:.0f} s of CPU", flush=True)
    return cost


for checkout in CHECKOUTS.values():
    subprocess.run(["make", "-s", "-C", checkout, ".venv/installed-dev"], check=True, capture_output=True)
side_by_side(lambda: {name: run_tests(name) for name in CHECKOUTS})
