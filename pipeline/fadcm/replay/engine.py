"""Replay a policy in a simulator, user by user, and accumulate its regret."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from fadcm._jit import entry_point
from fadcm.model.arrays import WorldArrays
from fadcm.model.history import History, find_counts, restore
from fadcm.model.optimum import optimal_sequence
from fadcm.model.request import history_for
from fadcm.model.reward import BATCH, buffers_for, checked, rewards_of
from fadcm.model.user import simulate, visit
from fadcm.policies._compiled import CompiledPolicy, learn, propose
from fadcm.policies.interface import Experience, Policy, Problem
from fadcm.policies.spec import Spec, as_input_error
from fadcm.runner import Runner

_CURVE_POINTS = 100
_USERS_PER_JOB = 50_000
_ITEMS_PER_BLOCK = 500_000  # the size of the buffer of sequences that wait to be scored
_STRIDE = 7  # exact rewards beyond the paper's model are slow, so unreported runs score every 7th user
ExperienceFactory = Callable[[np.random.Generator], Experience]
"""Makes the `Experience` that warm-start policies begin a run with."""


class Purpose(IntEnum):
    """What a run is for. Runs for different purposes never share random numbers, whatever the seed."""

    REPORT = 0
    TUNING = 1
    UNCERTAINTY = 2
    FITTING = 3


class Run(NamedTuple):
    """A simulator and a seed. Policies that are given the same Run serve the same simulated users."""

    world: WorldArrays
    best: float  # the optimal reward
    seed: tuple[int, Purpose, int]
    make_experience: ExperienceFactory | None = None


class _Scratch(NamedTuple):
    history: History
    category_count: np.ndarray
    clicked: np.ndarray


def make_runs(
    worlds: Sequence[WorldArrays],
    seed: int,
    purpose: Purpose,
    repeats: int = 1,
    make_experience: ExperienceFactory | None = None,
) -> list[Run]:
    """`repeats` consecutive runs for each simulator."""
    solved = [(world, _optimal_reward(world)) for world in worlds]
    runs = (world for world in solved for _ in range(repeats))
    return [
        Run(world, best, (seed, purpose, number), make_experience)
        for number, (world, best) in enumerate(runs)
    ]


def for_purpose(runs: Sequence[Run], purpose: Purpose) -> list[Run]:
    """The same runs with the random numbers of another purpose, and so with other users."""
    return [run._replace(seed=(run.seed[0], purpose, run.seed[2])) for run in runs]


def checkpoints(horizon: int) -> np.ndarray:
    """The user counts at which a regret curve is recorded. The last is the horizon."""
    return np.unique(-(-horizon * np.arange(1, _CURVE_POINTS + 1) // _CURVE_POINTS))


def _optimal_reward(world: WorldArrays) -> float:
    return float(rewards_of(world, optimal_sequence(world)[None])[0])


@entry_point
def _serve(
    state: Any, world: WorldArrays, key: np.uint64, first: int, sequences: np.ndarray, scratch: _Scratch
) -> None:
    """Serve one user for each row of `sequences`, and write the proposed list into that row."""
    history, category_count, clicked = scratch
    for row in range(len(sequences)):
        propose(state, first + row, None, sequences[row])
        offered = sequences[row][: world.length]
        seen = visit(world, offered, key, first + row, history, clicked)
        restore(history, world.request.shown)
        find_counts(world.request.category, offered[:seen], history, category_count)
        learn(state, offered[:seen], category_count[:seen], clicked[:seen])


def _compiled_rewards(
    policy: CompiledPolicy, world: WorldArrays, key: np.uint64, horizon: int, stride: int
) -> Iterator[np.ndarray]:
    """The expected reward of the list proposed to every `stride`-th user, in blocks."""
    items = world.items
    buffers = buffers_for(world)
    scratch = _Scratch(history_for(world.request), np.zeros(items, np.uint32), np.zeros(items, np.bool_))
    batches = max(1, min(_ITEMS_PER_BLOCK // items, horizon + stride * BATCH) // (stride * BATCH))
    sequences = np.empty((stride * BATCH * batches, items), np.uint32)
    for first in range(0, horizon, len(sequences)):
        block = sequences[: horizon - first]
        _serve(policy._state, world, key, first, block, scratch)
        yield rewards_of(world, block[::stride], buffers)


def _python_rewards(
    spec: Spec, policy: Policy, world: WorldArrays, key: np.uint64, horizon: int, stride: int
) -> Iterator[np.ndarray]:
    buffers = buffers_for(world)
    takes_candidates = spec.takes_candidates
    for user in range(horizon):
        proposed = policy.propose(np.arange(world.items)) if takes_candidates else policy.propose()
        offered = checked(proposed, world.items, world.length)
        clicked = simulate(world, offered, key, user)
        policy.learn(offered[: len(clicked)].astype(np.int64), clicked)
        if user % stride == 0:
            yield rewards_of(world, offered[None], buffers)


def _curve(rewards: Iterable[np.ndarray], best: float, horizon: int, stride: int) -> np.ndarray:
    """The cumulative regret at each checkpoint, summed block by block so that memory use stays constant.

    It is not clipped at zero: if the optimal order came from local search, a policy may find a better one.
    """
    due = ((checkpoints(horizon) - 1) // stride).tolist()  # each checkpoint's last scored user
    curve: list[float] = []
    scored = 0
    regret = 0.0
    for block in rewards:
        sums = np.cumsum(np.append(regret, stride * (best - block)))[1:]
        curve += [sums[at - scored] for at in due[len(curve) : bisect_left(due, scored + len(block))]]
        scored = scored + len(block)
        regret = sums[-1]
    return np.array(curve)


def play(spec: Spec, run: Run, horizon: int) -> np.ndarray:
    """The cumulative regret at each checkpoint of one run."""
    world, best, (seed, purpose, number), make_experience = run
    for_users, for_policy, for_log = np.random.SeedSequence(seed, spawn_key=(purpose, number)).spawn(3)
    key = for_users.generate_state(1, np.uint64)[0]
    discount = world.user.discount.copy() if spec.knows_discount else None
    rng = np.random.default_rng(for_policy)
    experience = (
        make_experience(np.random.default_rng(for_log)) if make_experience and spec.warm_start else None
    )
    policy = spec.build(
        Problem(world.request.category.copy(), world.length, horizon, rng, discount, experience)
    )
    stride = 1 if purpose == Purpose.REPORT or world.is_papers else _STRIDE
    if spec.built_in and isinstance(policy, CompiledPolicy):
        return _curve(_compiled_rewards(policy, world, key, horizon, stride), best, horizon, stride)
    with as_input_error(f"policy {spec.typed}"):
        return _curve(_python_rewards(spec, policy, world, key, horizon, stride), best, horizon, stride)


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
        targets = [
            (index, slice(first, first + batch))
            for index, spec in enumerate(specs)
            if spec.built_in == built_in
            for first in range(0, len(runs), batch)
        ]
        jobs = [_Job(specs[index], runs[part], horizon) for index, part in targets]
        at_once = None if built_in else 1  # custom policies hold the GIL, and may not be thread-safe
        for target, result in zip(targets, runner.map(label, _play_job, jobs, at_once), strict=True):
            curves[target] = result
    return curves


@dataclass(frozen=True)
class Trials:
    """Runs in a simulator, as `tuning.tune` takes them."""

    runs: Sequence[Run]
    horizon: int
    runner: Runner

    def regrets(self, specs: Sequence[Spec], runs: slice, label: str) -> np.ndarray:
        return play_all(specs, self.runs[runs], self.horizon, self.runner, label)[:, :, -1]

    def try_out(self, spec: Spec) -> None:
        play(spec, self.runs[0], horizon=100)
