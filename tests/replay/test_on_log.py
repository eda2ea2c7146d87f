"""Replay on a log's shuffled pages, against the exact values of synthetic ones."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest

import fadcm
from fadcm.policies._fixed_ranking import fixed_ranking
from fadcm.policies.spec import parse
from fadcm.replay.on_log import comparison
from fadcm.replay.on_log.checks import may_be_cut, why_no_replay
from fadcm.replay.on_log.comparison import compare_on_log
from fadcm.replay.on_log.engine import Replay
from fadcm.replay.on_log.pages import Pages
from fadcm.replay.on_log.slot_fit import fit_slots
from fadcm.runner import Runner
from tests.support.shuffled import Shuffled

TIRING = Shuffled(fatigue=0.4, after_click=0.5, after_skip=0.93)
KEY = np.ones(1, np.uint64)
SEED = np.random.SeedSequence(0)


def replay_of(world, pages, top=4):
    arrays = Pages(**world.arrays(pages))
    return Replay(arrays, fit_slots(arrays), top, np.ones(arrays.n_users, bool))


def everyone(replay):
    return np.arange(replay.pages.n_users)


def compared(world, pages, *policies, threads=1):
    specs = [parse(policy) for policy in policies]
    names = [spec.typed for spec in specs]
    return compare_on_log(Pages(**world.arrays(pages)), specs, names, 4, 0, Runner(threads))


def spy(order):
    """A policy that sorts candidates by `order`, and the list in which it notes what it is told."""
    notes = []

    class Spy(fadcm.Policy):
        def propose(self, candidates):
            assert (np.diff(candidates) > 0).all()  # nothing gives away the logged order
            return candidates[np.argsort(order[candidates])][: self.problem.max_length]

        def learn(self, shown, clicked):
            notes.append((shown, clicked))

    return Spy, notes


def test_the_score_is_unbiased_over_all_shuffles_of_a_page_whatever_the_slot_model():
    """Each row is clicked alone in every order of the page, and weighted by its probability there."""
    category = np.array([0, 0, 1, 0], np.uint32)
    relevance = np.array([0.4, 0.3, 0.2, 0.1])
    orders = np.repeat([*permutations(range(4))], 4, axis=0)
    clicked = np.tile(np.eye(4, dtype=bool), (24, 1))
    pages = Pages(
        np.arange(97), 4 * np.arange(97), orders.ravel().astype(np.uint32), clicked.ravel(), category
    )
    fit = fit_slots(pages)
    model = fit.model
    model.coefficients[:] = 0
    model.coefficients[model.of_position] = np.log([1, 0.8, 0.5, 0.6])
    model.coefficients[model.of_count] = np.log([1, 0.7, 0.2, 0.1])
    model.coefficients[model.of_recent : model.of_recent + 2] = np.log([0.9, 0.6])
    model.coefficients[model.of_leaving] = -1
    model.click_rate[:] = relevance

    def probability(page, position):
        alike = [category[item] == category[page[position]] for item in page[:position]][::-1]
        recent = np.prod([factor for factor, same in zip((0.9, 0.6), alike, strict=False) if same])
        slot = [1, 0.8, 0.5, 0.6][position] * [1, 0.7, 0.2][sum(alike)] * recent
        return relevance[page[position]] * slot * np.exp(-relevance[list(page[:position])].sum())

    replay = Replay(pages, fit, 3, np.ones(96, bool))
    scores = replay.of_state(fixed_ranking(relevance, np.ones(1)), everyone(replay), KEY).clicks
    weights = [probability(page, row % 4) / 24 for row, page in enumerate(orders)]
    assert scores @ weights == pytest.approx(sum(probability((0, 1, 2), slot) for slot in range(3)))


def test_the_gradient_behind_the_interval_is_that_of_the_score():
    replay = replay_of(TIRING, 400)
    state = fixed_ranking(TIRING.relevance, np.ones(1))
    before = replay.of_state(state, everyone(replay), KEY)
    step = 1e-6 * np.append(0, np.random.default_rng(0).normal(size=len(before.gradient) - 1))
    replay.fit.model.coefficients[:] += step
    change = replay.of_state(state, everyone(replay), KEY).clicks.sum() - before.clicks.sum()
    assert change == pytest.approx(before.gradient @ step, rel=1e-3)


def test_fatigue_comes_back_though_users_differ_in_taste():
    world = Shuffled(fatigue=0.3)
    fit = replay_of(world, 30_000).fit
    assert fit.discount(3) == pytest.approx(np.exp(-0.3 * np.arange(3)), abs=0.07)
    assert np.exp(fit.model.coefficients[fit.model.of_position[:4]]) == pytest.approx(
        0.95 ** np.arange(4), abs=0.05
    )


@pytest.mark.parametrize(
    "world", [Shuffled(), Shuffled(fatigue=0.4), TIRING], ids=["plain", "fatigue", "leaving"]
)
def test_the_interval_covers_the_value_of_a_fixed_order(world):
    """Sorting by relevance puts one category at the top, so fatigue and leaving matter."""
    offered = world.requests(5000, np.random.default_rng(9))[0]
    covered = []
    for seed in range(20):
        own = replace(world, seed=seed)
        replay = replay_of(own, 1200)
        tally = replay.of_state(fixed_ranking(own.relevance, np.ones(1)), everyone(replay), KEY)
        found = comparison._per_page(comparison._Earnings(tally.clicks, tally.gradient, np.zeros(2)), replay)
        best_first = np.take_along_axis(offered, np.argsort(-own.relevance[offered], axis=1), 1)
        covered.append(found.holds(own.value(best_first[:, :4]).mean()))
        assert found.high - found.low < 0.3 * found.value
    assert sum(covered) >= 17


def test_a_policy_sees_clicks_as_often_as_its_own_slots_would_give_them_and_each_page_once():
    replay = replay_of(TIRING, 9000)
    policy, notes = spy(-TIRING.relevance)
    replay.of_policy(parse(policy), everyone(replay), SEED)
    shown, clicked = map(np.array, zip(*notes, strict=True))
    assert len(shown) == 9000
    for slots in (1, 4):
        assert clicked[:, :slots].sum(1).mean() == pytest.approx(
            TIRING.value(shown[:, :slots]).mean(), rel=0.06
        )
    logged_rate = replay.pages.click.mean()
    assert clicked[:, 0].mean() > 3 * logged_rate


def test_an_item_that_nobody_clicked_gets_no_click():
    replay = replay_of(TIRING, 600)
    replay.pages.click[replay.pages.item == 7] = False
    policy, notes = spy(np.arange(80) != 7)
    replay.of_policy(parse(policy), everyone(replay), SEED)
    feedback = [clicked[0] for shown, clicked in notes if shown[0] == 7]
    assert len(feedback) > 50
    assert not any(feedback)


def test_a_built_in_policy_does_the_same_from_python_as_compiled():
    class Wrapped(fadcm.Policy):
        def __init__(self, problem):
            self.inner = fadcm.make_policy("thompson", problem)

        def propose(self, candidates):
            return self.inner.propose(candidates)

        def learn(self, shown, clicked):
            self.inner.learn(shown, clicked)

    replay = replay_of(TIRING, 400)
    wrapped, compiled = (
        replay.of_policy(parse(each), everyone(replay), SEED) for each in (Wrapped, "thompson")
    )
    assert wrapped.clicks.tolist() == compiled.clicks.tolist()


def test_a_policy_without_candidates_orders_each_page_by_its_list():
    class Released(fadcm.Policy):
        def propose(self):
            return np.argsort(-TIRING.relevance)[: self.problem.max_length]

        def learn(self, shown, clicked):
            pass

    class Short(Released):
        def propose(self):
            return [3]

    replay = replay_of(TIRING, 400)
    released, short = (replay.of_policy(parse(each), everyone(replay), SEED) for each in (Released, Short))
    same = replay.of_state(fixed_ranking(TIRING.relevance, np.ones(1)), everyone(replay), KEY)
    assert released.clicks.tolist() == same.clicks.tolist()
    assert short.feedback[0] == 4 * 400


def test_a_policy_that_shows_something_else_is_stopped():
    class Stubborn(fadcm.Policy):
        def propose(self, candidates):
            return [0]

        def learn(self, shown, clicked):
            pass

    with pytest.raises(
        fadcm.InputError, match=r"policy Stubborn: .* item 0, which is not among the candidates"
    ):
        compared(TIRING, 400, Stubborn)


def test_learners_approach_the_best_fixed_ranking_and_threads_change_nothing():
    world = Shuffled(fatigue=0.4)
    found, again = (compared(world, 3000, "random", "thompson", threads=threads) for threads in (1, 2))
    assert found.values.equals(again.values)
    assert found.curves.equals(again.curves)
    thompson, random = found.values.to_dicts()
    assert thompson["policy"] == "thompson"
    assert 0 < thompson["regret"] < random["regret"] / 3
    assert (
        random["low"]
        < world.value(world.requests(5000, np.random.default_rng(0))[0][:, :4]).mean()
        < random["high"]
    )
    curve = found.curves.filter(policy="thompson")["value"]
    assert curve[0] < curve[-5:].mean() - 0.1
    assert curve.mean() == pytest.approx(thompson["value"], abs=0.005)


def test_the_best_fixed_ranking_gains_nothing_from_its_own_users_luck():
    """With 1,500 equally good items, a ranking that saw the scored clicks would seem far better than chance."""
    world = Shuffled(items=1500, position_bias=1.0)
    world.__dict__["relevance"] = np.full(1500, 0.15)
    assert compared(world, 1500, "random").best_fixed.holds(4 * 0.15 * 1.125)


def test_tuning_never_meets_a_scored_user(monkeypatch):
    runs = []
    original = Replay.of_policy

    def noted(replay, spec, users, seed):
        runs.append((replay.is_scored[users].sum(), len(users), spec.parameters["radius"]))
        return original(replay, spec, users, seed)

    monkeypatch.setattr(Replay, "of_policy", noted)
    found = compared(TIRING, 900, "dcm-kl-ucb:radius=tuned")
    assert {scored for scored, _, _ in runs[: -found.orders]} == {0}
    chosen = found.tuning.filter("chosen")["parameters"].item()
    assert {run[:2] for run in runs[-found.orders :]} == {(150, 300)}
    assert str(runs[-1][2]) in chosen
    assert found.scored_pages == 450


def test_pages_in_a_rankers_order_are_refused_and_shuffled_ones_are_not():
    for seed in range(10):
        world = Shuffled(seed, items=[20, 2000][seed % 2])
        pages = Pages(**world.arrays(600))
        assert why_no_replay(pages) is None
        items = pages.item.reshape(600, -1)
        noisy = world.relevance[items] + np.random.default_rng(seed).normal(0, 0.2, items.shape)
        ranked = pages._replace(item=np.take_along_axis(items, np.argsort(-noisy, axis=1), 1).ravel())
        assert "not in random order" in why_no_replay(ranked)


def test_pages_that_end_where_users_left_are_noticed():
    pages = Pages(**TIRING.arrays(600))
    assert not may_be_cut(pages)
    sizes = np.random.default_rng(0).geometric(0.2, 600).clip(max=12)
    assert may_be_cut(pages._replace(rows=np.append(0, sizes.cumsum())))
