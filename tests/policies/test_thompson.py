import numpy as np
import pytest

from fadcm import Problem, compare, make_policy
from tests.support.transcriptions import algorithm_1
from tests.support.worlds import make_world, one_strong_category, taobao_like, thirty_items


@pytest.mark.parametrize("discount", [[1, 1, 1, 1], [1, 1, 0.3, 0.3], [1, 0.7, 0.5, 0.35]])
def test_it_learns_f_and_relevance_without_being_told(discount):
    relevance = np.linspace(0.2, 0.6, 8)
    world, rng = make_world(relevance, 2, discount, g=0.95, q=0.95), np.random.default_rng(0)
    policy = make_policy("thompson", Problem.of(world))
    for user in range(4000):
        policy.propose()
        shown = rng.permutation(8)
        clicked = world.simulate(shown, user=user)
        policy.learn(shown[: len(clicked)], clicked)
    assert policy._state.beliefs.discount == pytest.approx(discount, abs=0.05)
    assert policy._state.beliefs.mean == pytest.approx(relevance, abs=0.04)


def test_large_categories_are_ranked_by_algorithm_1_on_the_draws():
    world = make_world(np.random.default_rng(0).uniform(0, 0.5, 101), 2)
    policy = make_policy("thompson", Problem.of(world))
    for user in range(200):
        sequence, state = policy.propose().tolist(), policy._state
        assert sequence == algorithm_1(
            state.draw, state.drawn_discount, [j % 2 for j in range(101)], state.ranker.priority
        )
        clicked = world.simulate(sequence, user=user)
        policy.learn(sequence[: len(clicked)], clicked)


@pytest.mark.parametrize("world", [taobao_like(), thirty_items([1]), thirty_items([1, 1, 0.3])])
def test_it_beats_the_papers_policies(world):
    result = compare(
        world, ["thompson", "fa-dcm:radius=0.25,alpha=0.15", "explore-then-exploit:beta=60"], runs=8
    )
    assert (result.differences.filter(against="thompson")["low"] > 0).all()


@pytest.mark.parametrize("relevance", [[0.0] * 6, [1.0] * 6, [0.3]])
def test_every_policy_copes_where_order_cannot_matter(relevance):
    result = compare(make_world(relevance, 1, g=1, q=1), horizon=300, runs=2)
    assert result.regret["mean"].to_list() == pytest.approx([0] * 10, abs=1e-9)
    assert "no clear difference" in result.verdict


def test_an_early_low_estimate_of_f_does_not_lock_it_in():
    regret = compare(one_strong_category(), ["thompson", "dcm-kl-ucb"], horizon=60_000, runs=10).regret
    assert regret["policy"][0] == "thompson"
    assert regret["worst"][0] < regret["mean"][1]
