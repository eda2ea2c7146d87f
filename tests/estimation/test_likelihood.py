"""The likelihood that is fitted must be that of the simulator, and its gradient must be right."""

import numpy as np
import polars as pl
import pytest

from fadcm import Item, World
from fadcm.estimation.discounts import Discounts
from fadcm.estimation.fitting.arrangement import arrange
from fadcm.estimation.fitting.form import Form
from fadcm.estimation.fitting.objective import Objective, likelihood_by_user
from fadcm.estimation.fitting.parameters import Parameters
from fadcm.estimation.fitting.preconditioner import Point
from fadcm.estimation.fitting.user_fit import UserFit
from fadcm.model.terms.exit_fatigue import EXIT_FATIGUE
from fadcm.model.terms.fatigue import FATIGUE
from fadcm.model.terms.leaving import LEAVING
from fadcm.model.terms.pages import NEXT_PAGE_BY_CLICK, NEXT_PAGE_BY_NUMBER, PAGES
from fadcm.model.terms.position_bias import POSITION_BIAS_BY_SLOT, POSITION_BIAS_BY_START
from tests.model.test_terms import paths
from tests.support.likelihood import user_chance
from tests.support.planted import START
from tests.support.running import estimated
from tests.support.traffic import traffic

RICH = frozenset(
    {
        PAGES,
        NEXT_PAGE_BY_CLICK,
        NEXT_PAGE_BY_NUMBER,
        POSITION_BIAS_BY_SLOT,
        POSITION_BIAS_BY_START,
        FATIGUE,
        EXIT_FATIGUE,
    }
)
FORMS = [
    Form(RICH, 3),
    Form(RICH | {LEAVING}, 2),
    Form(frozenset({NEXT_PAGE_BY_CLICK, FATIGUE, EXIT_FATIGUE})),
]


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    log = traffic(3000, 0, sessions=1, sizes=(3,), turn=(0.6, 0.5), length=24, position=True)
    return estimated(tmp_path_factory.mktemp("log"), log, log_end=START + 10**7).sample


def somewhere(sample, form, discount=None):
    data, rng = arrange(sample, PAGES in form.terms), np.random.default_rng(1)
    parameters = Parameters(data.design, form, discount)
    theta = rng.normal(0, 0.15, parameters.size) + parameters.packed(
        {"level": [-2, 0.1, 0][: data.design.item_columns.shape[1]], LEAVING.name: [2, 1]}
    )
    theta[parameters.blocks[EXIT_FATIGUE.name]] = 0.03
    return Objective(data, parameters, 2.0), Point(theta, rng.normal(0, 0.3, data.design.items))


@pytest.mark.parametrize("form", FORMS)
def test_the_gradient_equals_finite_differences(sample, form):
    objective, at = somewhere(sample, form)
    steps = 1e-5 * np.eye(len(at.theta) + 5, len(at.theta) + len(at.items))

    def value(step):
        return objective(Point(*np.split(np.concatenate(at) + step, [len(at.theta)])))[0]

    differences = [(value(step) - value(-step)) / 2e-5 for step in steps]
    assert np.concatenate(objective(at)[1])[: len(steps)] == pytest.approx(differences, rel=1e-4, abs=1e-3)


@pytest.mark.parametrize("form", FORMS)
def test_a_sessions_chance_is_its_chance_in_the_world_read_off_the_fit(sample, form):
    discount = Discounts(np.exp(-0.2 * np.arange(510)))
    objective, at = somewhere(sample, form, discount)
    fit = UserFit(objective, *at, converged=True)
    fit.__dict__["session_shares"] = fit.tables.class_share
    behaviour, log = fit.behaviour(0.5, 0.5, discount, 10), fit.data.observations
    rows = pl.DataFrame(
        {"user": sample.user, "category": sample.category, "item": log.item, "click": log.click}
    )
    short = [rows for _, rows in rows.group_by("user", maintain_order=True) if len(rows) <= 6][:15]
    assert {len(rows) for rows in short} == {3, 6}
    found = np.exp(likelihood_by_user(fit.data, fit.tables)[0])
    for rows in short:
        shown = [*zip(rows["category"], fit.relevance[rows["item"]].tolist(), strict=True), (0, 0.1)]
        items = [Item(id=at, category=category, relevance=u) for at, (category, u) in enumerate(shown)]
        probabilities = paths(World(**dict(behaviour), items=items), range(len(items)))
        assert found[rows["user"][0]] == pytest.approx(probabilities[tuple(rows["click"])], rel=1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_it_equals_the_plain_sum_over_all_that_is_hidden(tmp_path, form):
    log = traffic(300, 0, sessions=3, sizes=(2, 5), turn=(0.6, 0.5), position=True)
    objective, at = somewhere(estimated(tmp_path, log, gap="6h").sample, form)
    tables = objective.parameters.tables(*at)
    observations = objective.data.observations
    assert set(observations.ending) == {0, 1, 2}
    plain = [user_chance(observations, tables, user) for user in range(300)]
    assert likelihood_by_user(objective.data, tables)[0] == pytest.approx(np.log(plain))
