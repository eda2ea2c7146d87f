"""Fit the radius, α and β to the paper's seven figures, on seeds that no report uses."""

import numpy as np

from fadcm.policies.spec import parse
from fadcm.published import HORIZON
from fadcm.replay.engine import Purpose, make_runs, play_all
from fadcm.replay.experiments import CASES
from fadcm.runner import Runner

RUNS = 200


def ratios(policy, cases):
    """Regret over the published figure, for each case."""
    found = []
    for case in cases:
        runs = make_runs(case.truths(RUNS, 0, Purpose.FITTING), 0, Purpose.FITTING)
        found.append(play_all([parse(policy)], runs, HORIZON, Runner())[0, :, -1].mean() / case.published)
    print(f"{policy:36}", *(f"{ratio:.3f}" for ratio in found), flush=True)
    return np.array(found)


def best(policies, cases):
    """The policy whose worst miss is least."""
    return min(policies, key=lambda policy: np.abs(np.log(ratios(policy, cases))).max())


known = best([f"fa-dcm-p:radius={radius}" for radius in (0.2, 0.225, 0.25, 0.275, 0.3)], CASES[:3])
radius = known.partition(":")[2]
unknown = best([f"fa-dcm:{radius},alpha={alpha}" for alpha in (0.02, 0.05, 0.1, 0.15, 0.2)], CASES[3:6])
benchmark = best([f"explore-then-exploit:beta={beta}" for beta in (9, 10, 11, 12, 13, 15)], CASES[6:])
print("fitted:", known, unknown, benchmark)
