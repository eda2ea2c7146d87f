"""Built-in policies choose among a request's candidates."""

from itertools import permutations

import numpy as np
import pytest

import fadcm
from fadcm.policies._candidates import candidates_of
from fadcm.policies._compiled import propose
from fadcm.policies._fixed_ranking import fixed_ranking
from fadcm.policies.spec import parse

LEARNERS = [
    "fa-dcm:radius=0.3,alpha=0.05",
    "fa-dcm-p:radius=0.3",
    "explore-then-exploit",
    "dcm-kl-ucb",
    "thompson",
]


def test_the_order_of_the_candidates_is_the_best_by_brute_force():
    rng = np.random.default_rng(0)
    for _ in range(30):
        category, relevance = rng.integers(3, size=12), rng.uniform(0.05, 0.6, 12)
        discount = np.cumprod([1, *rng.uniform(0.3, 1, 3)])
        offered = rng.choice(12, 6, replace=False).astype(np.uint32)

        def clicks(page, category=category, relevance=relevance, discount=discount):
            total, reach = 0.0, 1.0
            for position, item in enumerate(page):
                click = (
                    relevance[item]
                    * discount[sum(category[above] == category[item] for above in page[:position])]
                )
                total, reach = total + reach * click, reach * (0.9 * click + 0.7 * (1 - click))
            return total

        sequence = np.zeros(6, np.uint32)
        candidates = candidates_of(fadcm.Problem(category, 4, 1, rng), offered)
        propose(fixed_ranking(relevance, discount), 0, candidates, sequence)
        assert clicks(sequence[:4]) == pytest.approx(max(map(clicks, permutations(offered, 4))))


@pytest.mark.parametrize("name", LEARNERS)
def test_a_policy_shows_only_candidates_and_learns_the_best_of_them(name):
    rng = np.random.default_rng(1)
    relevance = np.array([0.9, 0.05, 0.05, 0.6, 0.05, 0.05, 0.05, 0.05])
    policy = fadcm.make_policy(name, fadcm.Problem(np.arange(8) % 4, 2, 400, rng, np.ones(8)))
    for _ in range(400):
        offered = rng.choice(8, rng.integers(1, 6), replace=False)
        shown = policy.propose(offered)
        assert len(set(shown)) == min(2, len(offered))
        assert set(shown) <= set(offered)
        policy.learn(shown, rng.random(len(shown)) < relevance[shown])
    assert policy.propose([1, 2, 3, 5])[0] == 3


def test_a_policy_is_given_candidates_only_if_it_asks_for_them():
    def asks(propose):
        return parse(type("Own", (fadcm.Policy,), {"propose": propose, "learn": print})).takes_candidates

    assert asks(lambda self, candidates=None: [0])
    assert asks(lambda self, offered: [0])
    assert not asks(lambda self: [0])
    assert not asks(lambda self, greedy=True: [0])
    assert not asks(lambda self, *arguments: [0])


def test_in_a_simulator_all_items_are_candidates():
    class Last(fadcm.Policy):
        def propose(self, candidates):
            return candidates[::-1]

        def learn(self, shown, clicked):
            pass

    items = [fadcm.Item(id=str(u), category="a", relevance=u) for u in (0.1, 0.3, 0.6)]
    world = fadcm.World(g=0.8, q=0.5, discount=[1, 0.5], items=items)
    assert fadcm.compare(world, [Last], horizon=5, runs=1).regret["mean"][0] == pytest.approx(0)
