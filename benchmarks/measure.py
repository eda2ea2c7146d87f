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
    """For Linux, where the peak is counted in KiB."""
    started = time.perf_counter()
    process = subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, env=os.environ | (env or {})
    )
    errors = process.stderr.read()
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, errors.decode()
    return Cost(time.perf_counter() - started, usage.ru_maxrss * 1024 / 1e9)


def median(costs):
    costs = sorted(costs)
    return costs[len(costs) // 2]._replace(gigabytes=max(cost.gigabytes for cost in costs))
