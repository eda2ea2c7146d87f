"""Do planted parameters come back, and do the intervals cover them? All logs here are synthetic."""

import tempfile
from pathlib import Path

import numpy as np

import fadcm
from tests.support.planted import RELEVANCE, exponential, planted_log, varied_truth
from tests.support.running import estimated

LOGS = 200
MILLION_ROWS = 235_000  # sessions


def estimate(log):
    with tempfile.TemporaryDirectory() as folder:
        if isinstance(log, dict):
            fadcm.synthesize(Path(folder) / "log", 10**6, **log)
        return estimated(Path(folder), Path(folder) / "log" if isinstance(log, dict) else log)


def coverage():
    g, q = varied_truth(0.85, 0.75)
    covered, passed = [], []
    for seed in range(1000, 1000 + LOGS):
        found = estimate(planted_log(6000, seed, varied=True, sessions_per_user=10))
        staying, fatigue = found.calibration.continuation, found.calibration.fatigue
        pairs = [(staying.g, g), (staying.q, q), (staying.difference, g - q), (fatigue.rate, 0)]
        items = found.tables["catalogue"].select("id", "low", "high").rows()
        covered.append(
            [estimate.low <= truth <= estimate.high for estimate, truth in pairs]
            + [np.mean([low <= RELEVANCE[int(item)] <= high for item, low, high in items])]
        )
        passed.append(estimate(planted_log(6000, seed, discount=exponential(0.1))).check.passed)
    names = ["g", "q", "g - q", "fatigue rate", "item click rates"]
    print(
        f"Coverage over {LOGS} logs:",
        *(f"{name} {share:.1%};" for name, share in zip(names, np.mean(covered, 0), strict=True)),
    )
    print(f"The check passes {sum(passed)} of {LOGS} logs drawn from the model")


def fatigue():
    logs = {
        f"{kind}, rate {rate}": {"kind": kind, "fatigue_rate": rate, "seed": 1000}
        for kind in ("sequential", "taobao")
        for rate in (0, 0.1, 0.3)
    }
    logs |= {
        "long stayers click half as often": planted_log(110_000, 1000, long_stayers=True),
        "and see two categories only": planted_log(110_000, 1000, long_stayers=True, narrow=True),
        "clicks fall 7% with each place": planted_log(MILLION_ROWS, 1000, by_place=lambda place: 0.93**place),
    }
    for name, log in logs.items():
        found = estimate(log)
        rate, naive = found.calibration.fatigue.rate, found.tables["fatigue_controls"]["rate"][0]
        print(
            f"{name:34} {found.counts.impressions:>9,} rows: {rate.value:.3f} "
            f"({rate.low:.3f} to {rate.high:.3f}); uncontrolled {naive:.3f}"
        )


def worlds():
    found = estimate(planted_log(MILLION_ROWS, 1000, discount=exponential(0.1)))
    scores = found.tables["check_scores"].filter(split="held-out users")
    for name, world in found.calibration.worlds().items():
        error = np.mean([abs(item.relevance - RELEVANCE[int(item.id)]) for item in world.items])
        loss = scores.filter(model=f"{name} world")["click_log_loss"][0]
        print(f"{name} world at rate 0.1: mean relevance error {error:.4f}, held-out log-loss {loss:.5f}")


fatigue()
worlds()
coverage()
