"""Synthetic A/B tests that are read every day: false wins without a lift, and the power at the advised size.

The tests are simulated as each user's sums. The size comes from a log of the same users' rows.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from fadcm.decision.experiment import action_of, users_for_a_test
from fadcm.experiments.read_out import Design, read_out
from tests.support.ab_tests import ab_log, daily_moments
from tests.support.running import estimated

TESTS = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
DESIGN = Design(["control", "treatment"], "control", "treatment")
LIFT = 0.03
rng = np.random.default_rng(1000)


def play(tests, users, days, lift):
    """How many tests get `serve` on some day, and on the last; and an ordinary interval above 0 on some day."""
    counts = np.zeros(3, int)
    for _ in range(tests):
        daily = [read_out(each, DESIGN) for each in daily_moments(rng, users, days, lift)]
        served = [action_of(each) == "serve" for each in daily]
        lows = [each.arms["treatment"].lifts["clicks_per_session"].low for each in daily]
        counts += [any(served), served[-1], max(lows) > 0]
    print(
        f"{tests} tests of {users:,} users over {days} days, lift {lift:.0%}: serve on some day {counts[0]},",
        end=" ",
    )
    print(f"on the last {counts[1]}; ordinary interval above 0 on some day {counts[2]}", flush=True)


play(TESTS, 20_000, 14, 0.0)
with tempfile.TemporaryDirectory() as folder:
    recent = estimated(Path(folder), ab_log(12_000, 1000, days=8)).analysis.fit.evidence.recent
play(TESTS // 2, users_for_a_test(recent.baseline.user_variance, LIFT), recent.days, LIFT)
