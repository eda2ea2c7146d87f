"""Each compiled policy beside its literal transcription, user by user."""

import math
from collections import Counter

import numpy as np
import pytest

from fadcm import Problem, make_policy
from tests.support import transcriptions as paper
from tests.support.worlds import make_world

USERS = 400
WORLD = make_world([0.7, 0.1, 0.5, 0.45, 0.0, 0.3, 0.6, 0.2, 0.9], 2, [1, 0.6, 0.4, 0.3, 0], g=0.9, q=0.8)
ITEMS, CATEGORY, COUNT_RANGE = 9, [j % 2 for j in range(9)], 5


def steps(name, world=WORLD):
    """Yields the policy's state, its sequence, the users served and the history so far."""
    policy, history = make_policy(name, Problem.of(world, USERS, seed=5, knows_discount=True)), []
    for served in range(USERS):
        sequence = policy.propose().tolist()
        yield policy._state, sequence, served, history
        clicked = world.simulate(sequence, seed=1, user=served)
        policy.learn(np.array(sequence[: len(clicked)]), clicked)
        for place, click in enumerate(clicked):
            category_count = sum(CATEGORY[other] == CATEGORY[sequence[place]] for other in sequence[:place])
            history.append((category_count, sequence[place], int(click)))


def check_bounds(seen, u, f):
    """The compiled bounds, once they are shown to be the paper's. Their last bits decide near-ties."""
    assert seen.relevance_bound == pytest.approx(u, abs=1e-12)
    assert seen.discount_bound == pytest.approx(f, abs=1e-9)
    return seen.relevance_bound.tolist(), seen.discount_bound.tolist()


@pytest.mark.parametrize("radius", [1, 0.25])
def test_fa_dcm_p(radius):
    for state, sequence, served, history in steps(f"fa-dcm-p:radius={radius}"):
        assert state.relevance_bound == pytest.approx(
            paper.equation_2(history, ITEMS, WORLD.discount, served, radius)
        )
        assert sequence == paper.algorithm_1(
            state.relevance_bound, WORLD.discount, CATEGORY, state.ranker.priority
        )


@pytest.mark.parametrize(
    ("radius", "alpha", "anytime", "m", "cap"),
    [
        (1, 0.3, False, None, None),
        (0.25, 0.1, False, None, None),
        (0.5, 0.4, True, 2, None),
        (0.25, 0.1, False, None, 4),
    ],
)
def test_fa_dcm(radius, alpha, anytime, m, cap):
    name = f"fa-dcm:radius={radius},alpha={alpha},anytime={anytime}" + f",m={m}" * bool(m)
    for state, sequence, served, history in steps(name, WORLD.model_copy(update={"max_length": cap})):
        u, f = check_bounds(state.seen, *paper.equation_3(history, ITEMS, COUNT_RANGE, served, radius, m))
        quota, priority = alpha * (served + 1 if anytime else USERS) ** (2 / 3), state.ranker.priority
        assert (
            sequence
            == paper.force_exploration(paper.algorithm_1(u, f, CATEGORY, priority), history, quota, priority)[
                :cap
            ]
        )
    assert radius == 1 or f[-1] < 0.9, "f was never learned, so its bound went untested"


def test_explore_then_exploit():
    explored = 0
    for state, sequence, served, history in steps("explore-then-exploit:beta=8"):
        if explored < 8 * math.log(served + 1):
            explored += 1
            assert sorted(sequence) == list(range(ITEMS))
        else:
            u, f = check_bounds(state.seen, *paper.equation_3(history, ITEMS, COUNT_RANGE, served, radius=0))
            assert sequence == paper.algorithm_1(u, f, CATEGORY, state.ranker.priority)
        assert state.explored[0] == explored
    assert explored == 48


@pytest.mark.parametrize("radius", [1, 0.2])
def test_dcm_kl_ucb(radius):
    for state, sequence, served, history in steps(f"dcm-kl-ucb:radius={radius}"):
        assert state.relevance_bound == pytest.approx(
            paper.kl_bounds(history, ITEMS, served, radius), abs=1e-8
        )
        assert sorted(sequence) == list(range(ITEMS))
        steps_up = np.diff(state.relevance_bound[sequence])
        assert steps_up.max() < 1e-12
        assert (np.diff(state.ranker.priority[sequence])[steps_up == 0] > 0).all()


def test_random_order_is_uniform():
    policy = make_policy("random", Problem.of(make_world([0.1] * 3, 1)))
    orders = Counter()
    for _ in range(3000):
        orders[tuple(policy.propose())] += 1
        policy.learn([0], [False])
    assert len(orders) == 6
    assert all(420 < count < 580 for count in orders.values())


@pytest.mark.parametrize("name", ["fa-dcm", "fa-dcm-p", "dcm-kl-ucb", "explore-then-exploit"])
def test_ties_go_by_the_seed_and_not_by_the_index(name):
    firsts = {
        make_policy(name, Problem.of(WORLD, seed=seed, knows_discount=True)).propose()[0]
        for seed in range(80)
    }
    assert firsts == set(range(ITEMS))
