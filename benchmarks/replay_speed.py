"""The replay engine beside a NumPy loop, on a synthetic Taobao-like world."""

import sys
import tempfile
import time

from benchmarks import numpy_baseline
from benchmarks.measure import measure
from fadcm import compare
from fadcm.policies.spec import BUILT_IN
from tests.support.worlds import taobao_like

WORLD = taobao_like()


def seconds(work):
    """The best of three."""
    times = []
    for _ in range(3):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def in_new_process(call, env=None):
    return measure(
        [sys.executable, "-c", f"from fadcm import *; from tests.support.worlds import *; {call}"], env
    )


with tempfile.TemporaryDirectory() as cache:
    cold, warm = (
        in_new_process("compare(taobao_like(), horizon=9, runs=1)", {"NUMBA_CACHE_DIR": cache}) for _ in "12"
    )
print(f"Compiling the standard contest: {cold.seconds - warm.seconds:.1f} s, once")

baseline = 10_000 / seconds(lambda: numpy_baseline.replay(WORLD, 10_000))
regrets = numpy_baseline.replay(WORLD, 10_000), compare(WORLD, ["fa-dcm"]).regret["mean"][0]
print(
    f"NumPy loop: {baseline:,.0f} users/s. Its regret is {regrets[0]:.0f}, and the engine's {regrets[1]:.0f}"
)
COLD = [name for name, policy in BUILT_IN.items() if not policy.warm_start]
for name in COLD:
    rate = 100 * 10_000 / seconds(lambda: compare(WORLD, [name], runs=100))  # noqa: B023
    print(f"{name:30} {rate:12,.0f} users/s {rate / baseline:5.0f} times the loop")

for name in COLD:

    def cost(world, horizon, runs, name=name):
        return seconds(lambda: compare(world, [name], horizon=horizon, runs=runs))

    longer = cost(WORLD, 10**6, 2) / cost(WORLD, 10**5, 2)
    wider = cost(taobao_like(1000), 10**4, 20) / cost(WORLD, 10**4, 20)
    print(f"{name:22} T = 10^6 over 10^5: {longer:4.1f}; 1,000 items over 100: {wider:4.1f}")
for horizon in (10**5, 10**6):
    peak = in_new_process(f"compare(taobao_like(), ['fa-dcm'], horizon={horizon}, runs=2)").gigabytes
    print(f"Peak memory at T = {horizon:,}: {1000 * peak:.0f} MB")
