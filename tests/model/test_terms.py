"""Worlds with terms beyond the paper's, against a walk through every path that a user can take."""

import json
from collections import Counter
from itertools import permutations

import numpy as np
import pytest

from fadcm import InputError, Policy, World, compare
from fadcm.model.optimum import local_search
from fadcm.model.ranking import algorithm_1
from fadcm.model.reward import BATCH, rewards_of
from fadcm.replay.comparison import about_the_search
from tests.support.worlds import make_world, with_terms


def odds(probability, factor):
    return (
        1.0
        if probability == 1
        else 1 / (1 + (1 - probability) / (probability * factor))
        if probability
        else 0.0
    )


def paths(world, sequence):
    """The chance of each log that one user can leave: a tuple of click flags."""
    stored, logs = world.model_dump(), Counter()
    single = {"sizes": [{"size": 1, "share": 1, "stay": 1}], "attention": [1], "g_examined": None}
    pages = stored.get("pages", single | {"turn_after_click": [world.g], "turn_after_none": [world.q]})
    category = [world.items[item].category for item in sequence]

    def nth(values, index):
        return values[min(index, len(values) - 1)]

    def serve(kind, flags, number, probability):
        for size in pages["sizes"]:
            look(kind, flags, number, probability * size["share"], len(flags), size, 1.0)

    def look(kind, flags, number, probability, start, size, owed):
        place, end = len(flags), min(start + size["size"], len(sequence))
        if place == len(sequence):
            logs[flags] += probability
        elif place == end:
            turn = nth(pages["turn_after_click" if any(flags[start:]) else "turn_after_none"], number)
            turn = odds(turn, kind["stay"] * size["stay"]) * owed
            logs[flags] += probability * (1 - turn)
            serve(kind, flags, number + 1, probability * turn)
        else:
            category_count = category[:place].count(category[place])
            attention = nth(stored.get("attention", [1]), start) * nth(pages["attention"], place - start)
            z = min(1, world.items[sequence[place]].relevance * attention)
            z = odds(z, kind["clicks"]) * nth(world.discount, category_count)
            tired = np.exp(-world.exit_fatigue_rate * category_count)
            for click, after in ((True, probability * z), (False, probability * (1 - z))):
                if pages["g_examined"] is None:
                    look(kind, (*flags, click), number, after, start, size, owed * tired)
                else:
                    stays = odds(pages["g_examined" if click else "q_examined"], kind["stay"]) * tired
                    logs[(*flags, click, *[False] * (end - place - 1))] += after * (1 - stays)
                    look(kind, (*flags, click), number, after * stays, start, size, 1.0)

    for kind in stored.get("kinds", [{"share": 1, "clicks": 1, "stay": 1}]):
        serve(kind, (), 0, kind["share"])
    return logs


def random_world(seed, items=6, cap=None):
    """Each term is there half of the time."""
    rng = np.random.default_rng(seed)

    def some(low, high, most=3):
        return rng.uniform(low, high, rng.integers(1, most + 1)).tolist()

    def parts(name, values, *factors):
        shares = rng.dirichlet(np.ones(len(values))).tolist()
        return [
            {name: value, "share": share} | {factor: rng.lognormal(0, 0.7) for factor in factors}
            for value, share in zip(values, shares, strict=True)
        ]

    pages = {
        "sizes": parts("size", sorted(rng.choice(4, rng.integers(1, 4), replace=False) + 1), "stay"),
        "turn_after_click": some(0.2, 1),
        "turn_after_none": some(0.2, 1),
        "attention": some(0.4, 1.3),
    } | ({"g_examined": rng.random(), "q_examined": rng.uniform(0.5, 1)} if rng.random() < 0.5 else {})
    for size in pages["sizes"]:
        size["size"] = int(size["size"])
    terms = {"pages": pages, "kinds": parts("stay", some(0.3, 3), "clicks"), "attention": some(0.4, 1.3, 5)}
    terms |= {"exit_fatigue_rate": rng.uniform(0, 0.5)}
    discount = [1, *sorted(some(0.3, 1), reverse=True)]
    plain = make_world(rng.uniform(0, 0.8, items), rng.integers(1, 4), discount, *rng.random(2), cap)
    return with_terms(plain, **{name: term for name, term in terms.items() if rng.random() < 0.6})


def test_a_paged_reward_by_hand():
    pages = {"sizes": [{"size": 2, "share": 1}], "turn_after_click": [0.8], "turn_after_none": [0.3]}
    world = with_terms(make_world([0.5, 0.2, 0.4], 3), pages=pages | {"attention": [1, 0.5]})
    continued = 0.45 * 0.3 + 0.55 * 0.8
    assert world.click_probabilities([0, 1, 2]) == pytest.approx([0.5, 0.1, continued * 0.4])


def test_the_exact_reward_is_the_mean_over_all_paths():
    for seed in range(120):
        world, sequence = random_world(seed), np.random.default_rng(seed).permutation(6)[: 6 - seed % 3]
        logs, expected = paths(world, sequence), np.zeros(len(sequence))
        for flags, probability in logs.items():
            expected[: len(flags)] += probability * np.array(flags)
        assert logs.total() == pytest.approx(1)
        assert world.click_probabilities(sequence) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_simulated_users_leave_each_log_as_often_as_they_should(seed):
    from fadcm.model.user import simulate

    world, sequence, users = random_world(seed), np.array([3, 0, 4, 1], np.uint32), 8000
    arrays = world._arrays()
    found = Counter(tuple(simulate(arrays, sequence, np.uint64(1), user).tolist()) for user in range(users))
    expected = paths(world, sequence)
    assert set(found) <= set(+expected)
    for flags, probability in expected.items():
        assert abs(found[flags] - users * probability) <= 4 * np.sqrt(users * probability) + 1


def test_the_search_beats_algorithm_1_and_comes_close_to_brute_force():
    searches, plains = [], []
    for seed in range(80):
        world = random_world(seed, cap=[None, 3][seed % 2])
        arrays = world._arrays()
        best = rewards_of(arrays, np.array([*permutations(range(6), arrays.length)])).max()
        assert world.expected_reward(world.optimal_sequence()) == pytest.approx(best, abs=1e-12)
        searches.append(world.expected_reward(local_search(arrays)[: arrays.length]) / best)
        plains.append(world.expected_reward(algorithm_1(arrays)[: arrays.length]) / best)
    assert np.all(np.array(searches) >= np.array(plains) - 1e-12)
    assert min(plains) < 0.95
    assert min(searches) > 0.99
    assert np.mean(np.array(searches) > 1 - 1e-6) >= 0.9


def test_fatigue_that_only_makes_people_leave_is_worth_modelling():
    plain = make_world([0.3, 0.28] * 6, 2, [1], g=0.9, q=0.9)
    assert compare(plain, ["random"], horizon=1, runs=1).blind_loss == pytest.approx(0)
    tiring = with_terms(plain, exit_fatigue_rate=0.1)
    assert compare(tiring, ["random"], horizon=1, runs=1).blind_loss > 0.05


def test_a_policy_gets_whole_pages_and_its_regret_is_exact():
    pages = {"sizes": [{"size": 3, "share": 1}], "turn_after_click": [1], "turn_after_none": [1]}
    world = with_terms(make_world([0.5] * 7, 2), pages=pages | {"g_examined": 0.0, "q_examined": 0.9})
    feedback = []

    class Fixed(Policy):
        def propose(self):
            return [0, 2, 4, 6, 1, 3, 5]

        def learn(self, shown, clicked):
            feedback.append((len(shown), int(clicked.sum())))

    found = compare(world, [Fixed], horizon=2000, runs=1)
    assert set(feedback) == {(length, clicks) for length in (3, 6, 7) for clicks in (0, 1)}
    loss = found.optimal_reward - world.expected_reward([0, 2, 4, 6, 1, 3, 5])
    assert found.regret["mean"][0] == pytest.approx(2000 * loss)


def test_only_a_world_with_new_terms_is_saved_as_format_2(tmp_path):
    formats = set()
    for seed in range(60):
        (world := random_world(seed)).save(tmp_path / "world.json")
        stored = json.loads((tmp_path / "world.json").read_text())
        assert World.load(tmp_path / "world.json") == world
        assert (stored["format"] == 1) == (len(stored) == 7)
        formats.add(stored["format"])
    assert formats == {1, 2}


PAGES = {"sizes": [{"size": 2, "share": 1}], "turn_after_click": [1], "turn_after_none": [1]}


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"kinds": [{"share": 0.5}]}, "kinds: the shares must add up to 1"),
        ({"attention": [1, -1]}, r"attention\[1\]"),
        ({"exit_fatigue_rate": -0.1}, "exit_fatigue_rate"),
        ({"pages": PAGES | {"g_examined": 0.5}}, "pages: give both"),
        ({"pages": PAGES | {"sizes": [{"size": 2, "share": 0.5}] * 2}}, "pages.sizes: must be listed once"),
    ],
)
def test_a_malformed_term_is_named(tmp_path, terms, message):
    (tmp_path / "world.json").write_text(json.dumps(make_world([0.1], 1).model_dump() | terms))
    with pytest.raises(InputError, match=message):
        World.load(tmp_path / "world.json")


@pytest.mark.parametrize("seed", range(5))
def test_a_reward_does_not_depend_on_its_batch(seed):
    world, rng = random_world(seed), np.random.default_rng(seed)
    lists, arrays = np.array([rng.permutation(6) for _ in range(2 * BATCH + 5)]), world._arrays()
    alone = [world.expected_reward(order.tolist()) for order in lists]
    assert rewards_of(arrays, lists) == pytest.approx(alone, rel=1e-14)


def test_a_policy_that_beats_the_search_has_a_negative_regret_and_is_named(monkeypatch):
    world = with_terms(make_world([0.1, 0.5], 2), exit_fatigue_rate=0.1)

    class Best(Policy):
        def propose(self):
            return [1, 0]

        def learn(self, shown, clicked):
            pass

    assert not list(about_the_search("shop", compare(world, [Best], horizon=10, runs=1), 10))
    monkeypatch.setattr("fadcm.replay.engine.optimal_sequence", lambda world: np.arange(2))
    found = compare(world, [Best], horizon=10, runs=1)
    assert found.regret["mean"][0] == pytest.approx(
        10 * (world.expected_reward([0, 1]) - world.expected_reward([1, 0]))
    )
    (warning,) = about_the_search("shop", found, 10)
    assert "Best beat the best order that the search found" in warning
