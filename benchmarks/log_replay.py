"""Replay on synthetic shuffled logs, against the truth: python -m benchmarks.log_replay [LOGS [FIRST_SEED]].

There are two truths: the exact value of the pages that a policy proposed in the replay, and its value when live.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import combinations
from multiprocessing import get_context
from unittest.mock import patch

import numba
import numpy as np
import polars as pl

from fadcm.model.history import new_history
from fadcm.policies._candidates import Candidates
from fadcm.policies._compiled import learn, propose
from fadcm.policies.interface import Problem
from fadcm.policies.spec import parse
from fadcm.replay.on_log import engine
from fadcm.replay.on_log.comparison import compare_on_log
from fadcm.replay.on_log.pages import FOLDS, Pages
from fadcm.runner import Runner
from tests.support.shuffled import TASTE, Shuffled

PAGES = 3000
TOP = 4
LIVE_RUNS = 20
POLICIES = [
    "random",
    "fa-dcm",
    "fa-dcm:radius=0.25,alpha=0.15",
    "explore-then-exploit",
    "dcm-kl-ucb",
    "thompson",
]
KINDS = {
    "no fatigue": Shuffled(),
    "fatigue": Shuffled(fatigue=0.3),
    "fatigue and leaving": Shuffled(fatigue=0.3, after_click=0.5, after_skip=0.93),
    "fatigue that differs by category": Shuffled(fatigue=(0.5, 0.1, 0.1, 0.1)),
}
REPLAY = engine._replay


@numba.njit
def recorded(state, run, users, served, proposed):
    """The product's loop, called for one page at a time so that each proposal can be read."""
    pages = run.pages
    for user in users:
        first, end = pages.users[user], pages.users[user + 1]
        for page in range(first, end):
            pages.users[user], pages.users[user + 1] = page, page + 1
            served = REPLAY(state, run, np.array([user]), served)
            proposed[served - 1] = run.sequence[:TOP]
        pages.users[user], pages.users[user + 1] = first, end
    return served


@numba.njit
def live(state, offered, appeal, rate, position_bias, stays, category, history, draws):
    """Serve simulated users, and return the proposed pages. `appeal` is each offered item's relevance to its user."""
    proposed = np.zeros((len(offered), TOP), np.uint32)
    sequence = np.zeros(offered.shape[1], np.uint32)
    for page in range(len(offered)):
        propose(
            state, page, Candidates(offered[page], TOP, category, history, np.zeros(TOP, np.uint32)), sequence
        )
        proposed[page] = shown = sequence[:TOP]
        count = np.zeros(TOP, np.uint32)
        clicked = np.zeros(TOP, np.bool_)
        is_there = True
        for slot in range(TOP):
            count[slot] = (category[shown[:slot]] == category[shown[slot]]).sum()
            factor = np.exp(-rate[category[shown[slot]]] * count[slot]) * position_bias**slot
            relevance = appeal[page, np.argmax(offered[page] == shown[slot])]
            clicked[slot] = is_there and draws[page, slot, 0] < relevance * factor
            is_there = is_there and draws[page, slot, 1] < stays[int(clicked[slot])]
        learn(state, shown, count, clicked)
    return proposed


def live_value(world, spec):
    category = world.category.astype(np.uint32)
    rate = np.broadcast_to(world.fatigue, world.categories).astype(float)
    values = []
    for number in range(LIVE_RUNS):
        rng = np.random.default_rng([world.seed, 2, number])
        offered, level, liked = world.requests(PAGES, rng)
        appeal = world.relevance[offered] * level * np.where(category[offered] == liked, TASTE, 1)
        state = spec.build(Problem(category, TOP, PAGES, rng))._state
        stays = world.after_skip, world.after_click
        model = appeal, rate, world.position_bias, stays, category, new_history(world.categories)
        proposed = live(state, offered.astype(np.uint32), *model, rng.random((PAGES, TOP, 2)))
        values.append(world.value(proposed[number % 5 :: 5]).mean())
    return np.mean(values)


def measure(kind, seed):
    world = replace(KINDS[kind], seed=seed)
    specs = [parse(name) for name in POLICIES]
    runs = []

    def recording(state, run, users, served):
        proposed = np.zeros((PAGES, TOP), np.uint32)
        served = recorded(state, run, users, served, proposed)
        runs.append(world.value(proposed[len(runs) % 3 : served : 3]).mean())
        return served

    with patch.object(engine, "_replay", recording):
        found = compare_on_log(Pages(**world.arrays(PAGES)), specs, POLICIES, TOP, 0, Runner(1))
    best = np.mean(runs[FOLDS : 2 * FOLDS])
    of_proposals = dict(zip(POLICIES, np.reshape(runs[2 * FOLDS :], (len(specs), -1)).mean(1), strict=True))
    when_live = {spec.typed: live_value(world, spec) for spec in specs}
    policies = [
        {
            "policy": row["policy"],
            "covers": row["low"] <= of_proposals[row["policy"]] <= row["high"],
            "covers_live": row["low"] <= when_live[row["policy"]] <= row["high"],
            "covers_regret": row["regret_low"] <= best - of_proposals[row["policy"]] <= row["regret_high"],
            "bias": row["value"] / of_proposals[row["policy"]] - 1,
            "bias_live": row["value"] / when_live[row["policy"]] - 1,
            "margin": (row["high"] - row["value"]) / row["value"],
        }
        for row in found.values.to_dicts()
    ]
    pairs = []
    for one, other in combinations(POLICIES, 2):
        lead = found.differences.filter(policy=one, against=other).row(0, named=True)
        is_called = not lead["low"] <= 0 <= lead["high"]
        pairs.append(
            {
                "pair": f"{one} - {other}",
                "covers": lead["low"] <= of_proposals[one] - of_proposals[other] <= lead["high"],
                "called": is_called,
                "wrong": bool(is_called and lead["value"] * (when_live[one] - when_live[other]) < 0),
                "live_gap": when_live[one] - when_live[other],
                "gap": lead["value"],
            }
        )
    return policies, pairs


def main():
    logs = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    first = int(sys.argv[2]) if len(sys.argv) > 2 else 1000
    pl.Config(tbl_rows=-1, tbl_cols=-1, tbl_width_chars=160, fmt_str_lengths=70, float_precision=3)
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for kind in KINDS:
            print(f"{kind}, {logs} synthetic logs")
            for rows in zip(*pool.map(partial(measure, kind), range(first, first + logs)), strict=True):
                table = pl.DataFrame([row for log in rows for row in log])
                summed = table.group_by(table.columns[0]).agg(
                    pl.col(pl.Boolean).sum(), pl.col(pl.Float64).mean()
                )
                print(summed.sort(table.columns[0]), flush=True)


if __name__ == "__main__":
    main()
