"""Replay a policy on a world, user by user, and add up its regret."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from fadcm._jit import entry_point
from fadcm.model.optimum import optimal_sequence
from fadcm.model.reward import Tally, checked, expected_reward, find_depths, new_tally, rewards_of
from fadcm.model.truth import Truth
from fadcm.model.user import simulate, visit
from fadcm.policies._compiled import CompiledPolicy, learn, propose
from fadcm.policies.interface import Experience, Policy, Problem
from fadcm.policies.spec import Spec, blame
from fadcm.runner import Runner

_CURVE_POINTS = 100
_USERS_PER_JOB = 50_000
_STRIDE = 7  # exact rewards with pages are dear, so runs that are not reported score only every so many users
Teacher = Callable[[np.random.Generator], Experience]
"""Gives a run's warm policies their start."""


class Purpose(IntEnum):
    """Runs for different purposes never share random numbers, whatever the seed."""

    REPORT = 0
    TUNING = 1
    UNCERTAINTY = 2
    FITTING = 3


class Run(NamedTuple):
    """A world and its users. Policies that are given the same Run meet the same users."""

    truth: Truth
    best: float  # the optimal reward
    seed: tuple[int, Purpose, int]
    teacher: Teacher | None = None


class _Scratch(NamedTuple):
    sequence: np.ndarray
    depth: np.ndarray
    clicked: np.ndarray
    tally: Tally
    stride: int


def _scratch(truth: Truth, purpose: Purpose) -> _Scratch:
    items = len(truth.relevance)
    sequence, depth = np.zeros(items, np.uint32), np.zeros(items, np.uint32)
    stride = 1 if purpose == Purpose.REPORT or truth.is_papers else _STRIDE
    return _Scratch(sequence, depth, np.zeros(items, np.bool_), new_tally(truth), stride)


def make_runs(
    truths: Sequence[Truth], seed: int, purpose: Purpose, repeats: int = 1, teacher: Teacher | None = None
) -> list[Run]:
    """`repeats` runs on each world, one after another."""
    solved = [(truth, _optimal_reward(truth)) for truth in truths]
    runs = (world for world in solved for _ in range(repeats))
    return [Run(truth, best, (seed, purpose, number), teacher) for number, (truth, best) in enumerate(runs)]


def for_purpose(runs: Sequence[Run], purpose: Purpose) -> list[Run]:
    """The same worlds with other users."""
    return [run._replace(seed=(run.seed[0], purpose, run.seed[2])) for run in runs]


def checkpoints(horizon: int) -> np.ndarray:
    """The user counts at which a regret curve is recorded. The last is the horizon."""
    return np.unique(-(-horizon * np.arange(1, _CURVE_POINTS + 1) // _CURVE_POINTS))


def _optimal_reward(truth: Truth) -> float:
    return float(rewards_of(truth, optimal_sequence(truth)[None], new_tally(truth))[0])


@entry_point
def _serve_compiled(
    state: Any,
    truth: Truth,
    best: float,
    key: np.uint64,
    first: int,
    last: int,
    regret: float,
    scratch: _Scratch,
) -> float:
    sequence, depth, clicked, tally, stride = scratch
    offered, counters = sequence[: truth.length], tally.counters
    for user in range(first, last):
        propose(state, user, sequence)
        if user % stride == 0:
            regret += stride * max(0.0, best - expected_reward(truth, offered, tally))
        counters[:] = 0
        seen = visit(truth, offered, key, user, counters, clicked)
        find_depths(truth.category, offered[:seen], counters, depth)
        learn(state, offered[:seen], depth[:seen], clicked[:seen])
    return regret


def _serve_python(
    policy: Policy,
    truth: Truth,
    best: float,
    key: np.uint64,
    first: int,
    last: int,
    regret: float,
    scratch: _Scratch,
) -> float:
    for user in range(first, last):
        offered = checked(policy.propose(), len(truth.relevance), truth.length)
        if user % scratch.stride == 0:
            regret += scratch.stride * max(0.0, best - rewards_of(truth, offered[None], scratch.tally)[0])
        clicked = simulate(truth, offered, key, user)
        policy.learn(offered[: len(clicked)].astype(np.int64), clicked)
    return regret


def play(spec: Spec, run: Run, horizon: int) -> np.ndarray:
    """The cumulative regret at each checkpoint of one run."""
    truth, best, (seed, purpose, number), teacher = run
    for_users, for_policy, for_log = np.random.SeedSequence(seed, spawn_key=(purpose, number)).spawn(3)
    key = for_users.generate_state(1, np.uint64)[0]
    discount = truth.discount.copy() if spec.knows_discount else None
    rng = np.random.default_rng(for_policy)
    experience = teacher(np.random.default_rng(for_log)) if teacher and spec.warm_start else None
    policy = spec.build(Problem(truth.category.copy(), truth.length, horizon, rng, discount, experience))
    scratch = _scratch(truth, purpose)
    curve, served, regret = [], 0, 0.0
    for users in checkpoints(horizon).tolist():
        if spec.built_in and isinstance(policy, CompiledPolicy):
            regret = _serve_compiled(policy._state, truth, best, key, served, users, regret, scratch)
        else:
            with blame(f"policy {spec.typed}"):
                regret = _serve_python(policy, truth, best, key, served, users, regret, scratch)
        curve.append(regret)
        served = users
    return np.array(curve)


@dataclass(frozen=True)
class _Job:
    spec: Spec
    runs: Sequence[Run]
    horizon: int


def _play_job(job: _Job) -> list[np.ndarray]:
    return [play(job.spec, run, job.horizon) for run in job.runs]


def play_all(
    specs: Sequence[Spec], runs: Sequence[Run], horizon: int, runner: Runner, label: str = "Replaying"
) -> np.ndarray:
    """Regret curves of shape (policies, runs, checkpoints)."""
    batch = max(1, _USERS_PER_JOB // horizon)
    curves = np.zeros((len(specs), len(runs), len(checkpoints(horizon))))
    for built_in in (True, False):
        places = [
            (index, slice(first, first + batch))
            for index, spec in enumerate(specs)
            if spec.built_in == built_in
            for first in range(0, len(runs), batch)
        ]
        jobs = [_Job(specs[index], runs[part], horizon) for index, part in places]
        at_once = None if built_in else 1  # users' code holds the GIL, and need not be thread-safe
        for place, result in zip(places, runner.map(label, _play_job, jobs, at_once), strict=True):
            curves[place] = result
    return curves
