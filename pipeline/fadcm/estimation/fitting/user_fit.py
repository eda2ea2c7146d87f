"""Fit one specification of the click model by maximum likelihood, and convert the result to a `Behaviour`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import logit

from fadcm.decision.thresholds import STRICT
from fadcm.estimation.discounts import Discounts
from fadcm.estimation.fitting.arrangement import Arranged, cutting_loss
from fadcm.estimation.fitting.form import Form
from fadcm.estimation.fitting.objective import Objective, likelihood_by_user
from fadcm.estimation.fitting.observations import CONTINUED, UNKNOWN, StepTables
from fadcm.estimation.fitting.parameters import LEVEL, Blocks, Parameters
from fadcm.estimation.fitting.preconditioner import Point
from fadcm.estimation.fitting.prediction import Predictions, predict
from fadcm.estimation.item_learning import Exposed
from fadcm.model.behaviour import TERMS, Behaviour
from fadcm.model.terms.pages import CONTINUATION, LARGEST_PAGE, PAGES
from fadcm.model.terms.surfaces import CLICKS_BY_SURFACE, click_levels
from fadcm.model.terms.term import Fitted, Input
from fadcm.model.terms.user_classes import USER_CLASSES, ClassBlocks
from fadcm.sessions.sample import Sample
from fadcm.sessions.visits import bounds, spread, totals
from fadcm.stats.clustered import cluster_variance


@dataclass(frozen=True)
class UserFit:
    objective: Objective
    theta: np.ndarray
    items: np.ndarray
    converged: bool
    is_typical: np.ndarray | None = None  # the pages that the simulator should resemble; None for all
    next_page_shift: float = 0.0  # added to the log-odds of loading the next page, to match those pages

    @property
    def parameters(self) -> Parameters:
        return self.objective.parameters

    @property
    def form(self) -> Form:
        return self.parameters.form

    @property
    def data(self) -> Arranged:
        return self.objective.data

    @property
    def blocks(self) -> Blocks:
        return self.parameters.unpacked(self.theta)

    @cached_property
    def tables(self) -> StepTables:
        return self.parameters.tables(self.theta, self.items)

    def predictions(self, data: Arranged) -> Predictions:
        return predict(data.observations, self.tables)

    def losses(self, test: Arranged) -> np.ndarray:
        """Each test user's negative log-likelihood, of their clicks, exits and page boundaries."""
        cutting = cutting_loss(self.data, test, PAGES in self.form.terms)
        return (
            np.add.reduceat(cutting, test.observations.pages[:-1]) - likelihood_by_user(test, self.tables)[0]
        )

    @cached_property
    def session_shares(self) -> np.ndarray:
        """Each latent class's share of sessions. A simulated user is one session, so users are weighted by sessions."""
        if self.form.classes == 1:
            return np.ones(1)
        sessions = totals(self.data.number == 0, self.data.observations.pages)
        return sessions @ self.predictions(self.data).user_class / sessions.sum()

    @property
    def page_shares(self) -> np.ndarray:
        """Each latent class's share of pages, in the order of `Behaviour.kinds`."""
        pages = np.diff(self.data.observations.pages)
        return (pages @ self.predictions(self.data).user_class / pages.sum())[
            np.argsort(self.tables.click_odds)
        ]

    @property
    def relevance(self) -> np.ndarray:
        """Each item's relevance, indexed by the arrangement's item numbers."""
        return self.tables.relevance

    @property
    def surface_levels(self) -> np.ndarray:
        if CLICKS_BY_SURFACE.name not in self.blocks:
            return np.ones(len(self.data.design.cells.surfaces))
        return click_levels(self.data.design.cells, self.blocks[CLICKS_BY_SURFACE.name])

    def exposure(self, data: Arranged) -> np.ndarray:
        """Each row's click probability, divided by its item's relevance."""
        return self.predictions(data).click / self.relevance[data.observations.item]

    def exposed(self, data: Arranged, sample: Sample) -> Exposed:
        return Exposed(
            sample.item[data.row], sample.day[data.row], data.observations.click, self.exposure(data)
        )

    def factor(self, theta: np.ndarray, discount: Discounts) -> np.ndarray:
        """Each cell's position bias times its fatigue discount, like `tables.factor` but for another θ and discount."""
        return self.parameters.position_bias(theta) * self.data.design.mean_discount(discount)

    @cached_property
    def covariance(self) -> np.ndarray:
        """The cluster-robust covariance of θ."""
        return self.objective.covariance(Point(self.theta, self.items))

    def behaviour(
        self,
        g: float,
        q: float,
        discount: Discounts,
        category_counts: int | None = None,
        theta: np.ndarray | None = None,
    ) -> Behaviour:
        """The simulator's user model. The paper's estimates `g` and `q` are used unless a fitted term replaces them."""
        fitted = self._fitted(self.theta if theta is None else theta)
        world = {"g": g, "q": q} | discount.keys(category_counts, self.data.design.categories)
        for term in TERMS:
            if term in fitted.terms:
                term.write(fitted, world)
        return Behaviour.model_validate(world)

    def _fitted(self, theta: np.ndarray) -> Fitted:
        design = self.data.design
        classes = self.parameters.classes(theta)
        stay = classes.stay_log_odds()
        mean_stay = self.session_shares @ stay
        return Fitted(
            terms=self.form.terms
            | ({CONTINUATION, USER_CLASSES} if self.form.classes > 1 else {CONTINUATION}),
            blocks=self.parameters.unpacked(theta),
            cells=design.cells,
            next_page=self.parameters.linear(Input.NEXT_PAGE, theta) + mean_stay + self.next_page_shift,
            has_changed=bool(self.next_page_shift),
            mean_stay=mean_stay,
            classes=np.column_stack([self.session_shares, classes.click_log_odds(design.click_rate), stay]),
            surface_shares=self._surface_shares,
            page_sizes=self._page_sizes,
        )

    @property
    def _surface(self) -> np.ndarray:
        """Each page's surface."""
        return self.data.design.cells.pages.surface[self.data.observations.page_cell]

    @property
    def _typical(self) -> np.ndarray:
        return np.ones(len(self.data.user), np.bool_) if self.is_typical is None else self.is_typical

    @cached_property
    def _surface_shares(self) -> np.ndarray:
        """Each surface's share of sessions. A session on several is split between them by its pages."""
        sessions = bounds(self.data.number == 0)
        weight = spread(1 / np.diff(sessions), sessions) * self._typical
        return np.bincount(self._surface, weight, len(self.data.design.cells.surfaces)) / weight.sum()

    @cached_property
    def _page_sizes(self) -> list[dict[int, int]]:
        size = self.data.size.clip(max=LARGEST_PAGE)
        by_surface = []
        for surface in range(len(self.data.design.cells.surfaces)):
            counts = np.bincount(size[self._typical & (self._surface == surface)])
            by_surface.append({int(each): int(counts[each]) for each in np.flatnonzero(counts)})
        return by_surface

    def as_on(self, is_recent: np.ndarray) -> UserFit:
        """Adapt the fit to the sample's recent rows.

        It takes their surfaces and page sizes, and their rate of loading the next page if that differs
        significantly.
        """
        is_typical = is_recent[self.data.first_row]
        if is_typical.all() or not is_typical.any():
            return self
        ending = self.data.observations.ending
        known = is_typical & (ending != UNKNOWN)
        predicted = self.predictions(self.data).next_page[known]
        excess = (ending[known] == CONTINUED) - predicted
        differs = abs(excess.sum()) > STRICT.z * np.sqrt(cluster_variance(excess, self.data.user[known]))
        # One step of Newton's method.
        shift = excess.sum() / (predicted @ (1 - predicted)) if differs else 0.0
        return replace(self, is_typical=is_typical, next_page_shift=float(shift))


def _first_guess(data: Arranged, form: Form, near: UserFit | None) -> Blocks:
    ending = data.observations.ending
    continued = (np.count_nonzero(ending == CONTINUED) + 0.5) / (np.count_nonzero(ending != UNKNOWN) + 1)
    level = np.zeros(data.design.item_columns.shape[1])
    level[0] = logit(data.design.click_rate)
    guess: Blocks = {LEVEL: level, CONTINUATION.name: logit([continued])}
    mean_size = float(data.size.mean())
    for term in form.terms:
        if (theta := term.first_guess(mean_size)) is not None:
            guess[term.name] = theta
    if near and near.data.design is data.design:
        guess |= near.blocks
    elif near:  # only these mean the same in both arrangements
        guess |= {name: theta for name, theta in near.blocks.items() if name in (LEVEL, *ClassBlocks._fields)}
    classes = ClassBlocks._make(guess.get(name, np.zeros(1)) for name in ClassBlocks._fields)
    if len(classes.share) == form.classes - 1:
        guess |= classes.split()._asdict()
    return guess


def fit_users(
    data: Arranged,
    form: Form,
    item_precision: float,
    near: UserFit | None = None,
    discount: Discounts | None = None,
) -> UserFit:
    """Fit the click model, starting from the fit `near`. A given `discount` replaces the fitted fatigue term."""
    objective = Objective(data, Parameters(data.design, form, discount), item_precision)
    theta = objective.parameters.packed(_first_guess(data, form, near))
    items = near.items if near else np.zeros(data.design.items)
    best, converged = objective.maximise(Point(theta, items))
    return UserFit(objective, best.theta, best.items, converged)
