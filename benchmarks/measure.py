"""Time and peak memory of a command, and of several side by side."""

import os
import statistics
import subprocess
import sys
import time
from typing import NamedTuple

ROUNDS = 3
_CHECKOUT = os.environ.get("BASELINE")
AT_BASELINE = {"PYTHONPATH": f"{_CHECKOUT}/pipeline:{_CHECKOUT}/flows"} if _CHECKOUT else None
"""The environment that runs another commit, if the variable BASELINE names a checkout of it."""


class Cost(NamedTuple):
    seconds: float
    gigabytes: float


def measure(command, env=None):
    """GNU time reports the peak: a child of this process would count this one's memory too."""
    started = time.perf_counter()
    done = subprocess.run(
        ["time", "--format=%M", *command], capture_output=True, text=True, env=os.environ | (env or {})
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return Cost(time.perf_counter() - started, int(done.stderr.split()[-1]) * 1024 / 1e9)


def replay_cost(policies, world, env, runs):
    """Of the replay alone, once compiled, in a new process. `world` is an expression over tests.support.worlds."""
    program = f"""
import resource, time
from fadcm import compare
from tests.support.worlds import *
world = {world}
compare(world, {policies}, horizon=9, runs=1)
started = time.perf_counter()
compare(world, {policies}, runs={runs})
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9)
"""
    return Cost(
        *map(float, subprocess.check_output([sys.executable, "-c", program], env=os.environ | env).split())
    )


def spread(values, digits=2):
    """The median, and the range."""
    low, middle, high = (f"{pick(values):.{digits}f}" for pick in (min, statistics.median, max))
    return f"{middle} ({low} to {high})"


def side_by_side(one_round):
    """`one_round` gives costs by name. Each is set against the first of its own round, since machines drift."""
    rounds = [one_round() for _ in range(ROUNDS)]
    first = next(iter(rounds[0]))
    for name in rounds[0]:
        seconds = spread([costs[name].seconds for costs in rounds], 1)
        ratio = spread([costs[name].seconds / costs[first].seconds for costs in rounds])
        peak = max(costs[name].gigabytes for costs in rounds)
        print(f"{name:28} {seconds:>24} s, at most {peak:.2f} GB, ratio {ratio}", flush=True)
    return rounds
