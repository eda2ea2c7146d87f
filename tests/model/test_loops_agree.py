"""The four loops over the model's step agree.

The exact reward and the simulated user are checked against the likelihood of every possible log, for every
combination of terms. The predictions for served pages are checked against the exact reward, with all the
terms that do not depend on a page's size, number or start.
"""

from itertools import combinations, product

import numpy as np
import pytest

from fadcm.estimation.fitting.likelihood import log_likelihood
from fadcm.estimation.fitting.observations import CONTINUED, LEFT, UNKNOWN, Observations, StepTables
from fadcm.model.arrays import arrays_of
from fadcm.model.behaviour import FORMAT_OF_KEY
from fadcm.model.history import category_counts_in
from fadcm.model.reward import click_probabilities
from fadcm.model.served_pages import ServedPages, read_pages
from fadcm.model.terms.pages import Pages
from fadcm.model.user import lengths_and_clicks
from tests.support.worlds import make_world, with_terms

LENGTH = 4
USERS = 10_000
OF_ANY_WORLD = ["discount", "attention", "exit_fatigue_rate", "kinds", "surfaces", "extra fatigue"]
OF_PAGES = ["sizes", "numbers", "slots", "leaving"]


def subsets(names):
    return [set(some) for count in range(len(names) + 1) for some in combinations(names, count)]


def world_with(terms, of_pages, rng):
    """`of_pages` is None for a world without pages."""

    def some(name, among, low, high):
        return rng.uniform(low, high, 3 if name in among else 1).tolist()

    share = rng.uniform(0.2, 0.8)
    optional = {
        "attention": rng.uniform(0.5, 1.2, 3).tolist(),
        "exit_fatigue_rate": rng.uniform(0.1, 0.5),
        "kinds": [
            {"share": share, "clicks": 0.4, "stay": 2.5},
            {"share": 1 - share, "clicks": 2, "stay": 0.5},
        ],
    }
    keys = {name: value for name, value in optional.items() if name in terms}
    if "extra fatigue" in terms:
        keys["recent"] = rng.uniform(0.5, 1, 3).tolist()
        keys["category_fatigue"] = [{"category": "c001", "power": rng.uniform(0, 3)}]
    if of_pages is not None:
        mixed = [{"size": 1, "share": share, "stay": 2}, {"size": 3, "share": 1 - share}]
        keys["pages"] = {
            "sizes": mixed if "sizes" in of_pages else [{"size": 2, "share": 1}],
            "turn_after_click": some("numbers", of_pages, 0.3, 0.95),
            "turn_after_none": some("numbers", of_pages, 0.3, 0.95),
            "attention": some("slots", of_pages, 0.5, 1.1),
        }
        if "leaving" in of_pages:
            keys["pages"] |= {"g_examined": rng.uniform(0.4, 0.95), "q_examined": rng.uniform(0.4, 0.95)}
    if "surfaces" in terms:
        sizes = [0.9, 0.1] if "sizes" in (of_pages or ()) else []
        keys["surfaces"] = [
            {"name": "feed", "share": 0.3, "clicks": 0.4, "stay": 3, "sizes": sizes},
            {"name": "search", "share": 0.7, "clicks": 1.05},
        ]
    discount = [1, *sorted(rng.uniform(0.3, 1, 2), reverse=True)] if "discount" in terms else [1]
    return with_terms(
        make_world(rng.uniform(0.1, 0.7, LENGTH), 2, discount, *rng.uniform(0.4, 0.95, 2)), **keys
    )


def pagings(user, kind, start=0):
    """Each way to split a prefix of the list into pages (start, end, size class), and its probability."""
    for size, share in enumerate(user.size_share[kind]):
        page = (start, min(start + user.sizes[size], LENGTH), size)
        yield [page], share
        if page[1] < LENGTH:
            for later, probability in pagings(user, kind, page[1]):
                yield [page, *later], share * probability


def discounts_by_hand(stored):
    """The discount at each position. Two categories alternate, so an item repeats the one two back."""
    powers = {each.category: each.power for each in stored.category_fatigue}
    by_count = np.take(stored.discount, np.arange(LENGTH) // 2, mode="clip")
    recent = np.where(np.arange(LENGTH) >= 2, stored.recent[1] if stored.recent else 1, 1)
    return by_count ** np.array([powers.get(item.category, 1) for item in stored.items]) * recent


def all_logs(world, kinds, discounts):
    """Every possible log of one user, as click flags, and its probability under the likelihood.

    A cell is (page start, position). `kinds` are the latent user classes of one surface, which a log would
    name.
    """
    user = world.user
    logs = []
    size_probabilities = []
    pages = []
    for paging, probability in pagings(user, kinds[0]):
        for clicks in product([False, True], repeat=paging[-1][1]):
            logs.append(clicks)
            size_probabilities.append(probability)
            for number, (start, end, size) in enumerate(paging):
                ending = UNKNOWN if end == LENGTH else LEFT if end == len(clicks) else CONTINUED
                next_page_cell = (size, min(number, user.next_page.shape[2] - 1), int(any(clicks[start:end])))
                pages.append(
                    (
                        number,
                        start,
                        end,
                        ending,
                        np.ravel_multi_index(next_page_cell, user.next_page.shape[1:]),
                    )
                )
    number, start, end, ending, page_cell = np.array(pages).T
    position = np.concatenate([np.arange(len(clicks)) for clicks in logs])
    observations = Observations(
        pages=np.append(np.flatnonzero(number == 0), len(number)).astype(np.int32),
        rows=np.append(0, np.cumsum(end - start)).astype(np.int32),
        ending=ending.astype(np.int8),
        page_cell=page_cell.astype(np.uint32),
        item=position.astype(np.uint32),
        cell=(np.repeat(start, end - start) * LENGTH + position).astype(np.uint32),
        click=np.concatenate(logs),
    )
    cell_start, cell_position = np.divmod(np.arange(LENGTH**2), LENGTH)
    category_count = category_counts_in(world.request.category)[cell_position]
    by_slot = user.bias_by_slot.take(cell_position - cell_start, mode="clip")
    tables = StepTables(
        class_share=user.class_share[kinds],
        click_odds=user.click_odds[kinds],
        relevance=world.request.relevance,
        position_bias=user.surface_bias[kinds[0]] * user.bias_by_start[cell_start] * by_slot,
        discount=discounts[cell_position],
        exit_discount=user.exit_discount[category_count],
        within=user.within[kinds],
        next_page=user.next_page.reshape(len(user.next_page), -1)[kinds],
        leaves_within=user.leaves_within,
        has_exit_fatigue_between_pages=not user.leaves_within,
    )
    return logs, np.exp(log_likelihood(observations, tables, 0, len(logs))[0]) * size_probabilities


def test_the_combinations_cover_every_key_of_a_world():
    richest = world_with(OF_ANY_WORLD, OF_PAGES, np.random.default_rng(0)).model_dump()
    assert set(FORMAT_OF_KEY) <= set(richest)
    assert all(richest["pages"][key] for key in Pages.model_fields)


@pytest.mark.parametrize("seed", range(2 ** len(OF_ANY_WORLD)))
def test_reward_simulation_and_likelihood_agree(seed):
    rng = np.random.default_rng(seed)
    sequence = np.arange(LENGTH)
    for of_pages in (None, *subsets(OF_PAGES)):
        stored = world_with(subsets(OF_ANY_WORLD)[seed], of_pages, rng)
        world = stored._arrays()
        kinds = np.arange(len(world.user.class_share)).reshape(len(stored.surfaces) or 1, -1)
        by_surface = [all_logs(world, some, discounts_by_hand(stored)) for some in kinds]
        logs = [log for some, _ in by_surface for log in some]
        probabilities = np.concatenate([some for _, some in by_surface])
        assert probabilities.sum() == pytest.approx(1)

        clicks = np.array([(*log, *[False] * (LENGTH - len(log))) for log in logs])
        assert click_probabilities(world, sequence) == pytest.approx(probabilities @ clicks, abs=1e-9)

        expected = np.zeros((LENGTH + 1, LENGTH + 1))  # users, by their session's length and clicks
        np.add.at(expected, ([len(log) for log in logs], clicks.sum(1)), USERS * probabilities)
        simulated = np.zeros_like(expected)
        np.add.at(
            simulated, tuple(lengths_and_clicks(world, sequence[None], seed * USERS + np.arange(USERS))), 1
        )
        assert (np.abs(simulated - expected) <= 4.5 * np.sqrt(expected) + (expected > 0)).all()


@pytest.mark.parametrize("of_pages", [{"slots"}, {"slots", "leaving"}])
def test_served_pages_agree_with_the_exact_reward_given_the_same_history(of_pages):
    world = world_with(OF_ANY_WORLD, of_pages, np.random.default_rng(0))
    request = world._arrays().request
    request.shown.counts[:] = [1, 0]
    request.shown.recent[0] = 0
    arrays = arrays_of(world.model_copy(update={"attention": ()}), request, LENGTH, ["c000", "c001"])
    page = np.array([2, 1])  # after item 0, of the category of item 2
    session = np.array([0, *page])
    served = ServedPages(np.array([0, 2]), np.array([0, 1, 3]), request.relevance[session], session % 2 + 1)
    read = read_pages(world.model_copy(update={"attention": ()}), served, ["", "c000", "c001"])
    assert arrays.user.class_share @ read.clicks[:, 1:] == pytest.approx(click_probabilities(arrays, page))
    assert (
        click_probabilities(arrays, page)[0] < 0.99 * world.click_probabilities(page)[0] / world.attention[0]
    )
