"""Time and peak memory of a command."""

import os
import subprocess
import time
from typing import NamedTuple


class Cost(NamedTuple):
    seconds: float
    gigabytes: float

    def __str__(self):
        return f"{self.seconds:6.1f} s {self.gigabytes:5.2f} GB"


def measure(command, env=None):
    """GNU time reports the peak: a child of this process would count this one's memory too."""
    started = time.perf_counter()
    done = subprocess.run(
        ["time", "--format=%M", *command], capture_output=True, text=True, env=os.environ | (env or {})
    )
    assert done.returncode == 0, done.stderr
    return Cost(time.perf_counter() - started, int(done.stderr.split()[-1]) * 1024 / 1e9)


def median(costs):
    costs = sorted(costs)
    return costs[len(costs) // 2]._replace(gigabytes=max(cost.gigabytes for cost in costs))
