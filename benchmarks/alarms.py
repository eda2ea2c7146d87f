"""Is a slow slide flagged, and how often is an unchanged stream? The streams are synthetic, of 21 days each."""

import tempfile
from collections import Counter
from unittest.mock import patch

import numpy as np

import fadcm
from tests.support.planted import daily_log

STREAMS = 5


def alarms(rates, window, seed):
    days = [daily_log(day, rate, 1500, seed) for day, rate in enumerate(rates)]
    with tempfile.TemporaryDirectory() as out, patch("fadcm.report.pages.render", lambda *_: "<svg/>"):
        runs = [
            fadcm.estimate(days[: day + 1], out=out, window=window, threads=1) for day in range(len(days))
        ]
        return [
            (day, change["estimate"]) for day, run in enumerate(runs, 1) for change in run.summary["changes"]
        ]


for window in (None, "3d"):
    print(f"window {window}, a slide from 0.09 to 0.07: {alarms(np.linspace(0.09, 0.07, 21), window, 2000)}")
    false = Counter(name for seed in range(STREAMS) for _, name in alarms([0.09] * 21, window, 2001 + seed))
    print(
        f"window {window}, unchanged: {false.total()} alarms in {20 * STREAMS} runs {dict(false)}", flush=True
    )
