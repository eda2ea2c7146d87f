"""A fair search: the same number of settings and runs for every policy, on seeds of its own."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

import polars as pl

from fadcm.policies.spec import TUNED, Spec
from fadcm.replay.engine import Purpose, Run, for_purpose, play_all
from fadcm.runner import Runner

CANDIDATES = 16
MOST_RUNS = 20
_LATTICE = (1, 7, 5, 3, 9, 11, 13, 15)  # coprime with CANDIDATES, so each axis gets every level once


def candidates(spec: Spec) -> list[dict[str, Any]]:
    """A lattice over the ranges of the parameters marked `tuned`, on a log scale."""
    ranges = {name: spec.search[name] for name, value in spec.parameters.items() if value == TUNED}
    points = []
    for number in range(CANDIDATES if ranges else 0):
        point = {}
        for axis, (name, (low, high)) in enumerate(ranges.items()):
            level = (number * _LATTICE[axis % len(_LATTICE)] + axis * 3) % CANDIDATES / (CANDIDATES - 1)
            value = low * (high / low) ** level
            whole = isinstance(low, int) and isinstance(high, int)
            point[name] = round(value) if whole else float(f"{value:.2g}")
        points.append(point)
    return points


def tune(
    specs: Sequence[Spec], runs: Sequence[Run], horizon: int, runner: Runner
) -> tuple[list[Spec], pl.DataFrame]:
    """The specs with their best settings filled in, and every trial's mean regret."""
    trials = [(index, point) for index, spec in enumerate(specs) for point in candidates(spec)]
    runs = for_purpose(runs[:MOST_RUNS], Purpose.TUNING)
    tried = [specs[index].with_parameters(point) for index, point in trials]
    regret = play_all(tried, runs, horizon, runner, "Tuning")[:, :, -1].mean(1).tolist()
    best = {trials[at][0]: at for at in sorted(range(len(trials)), key=lambda at: (-regret[at], -at))}
    rows = [
        (specs[index].typed, json.dumps(point), regret[at], best[index] == at)
        for at, (index, point) in enumerate(trials)
    ]
    schema = {"policy": pl.String, "parameters": pl.String, "regret": pl.Float64, "chosen": pl.Boolean}
    settled = [tried[best[index]] if index in best else spec for index, spec in enumerate(specs)]
    return settled, pl.DataFrame(rows, schema, orient="row")
