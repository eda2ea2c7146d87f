"""Map the parameters (θ and the item effects) to the click model's probabilities, and map gradients back.

θ holds the click intercept and its trend in log impressions, then each term's parameters, ordered by the input that
it acts on, then those of the latent user classes. Item effects are log-odds of a click at the log's mean fatigue
and position bias. If they referred to the first position, their prior would bias the estimates of both.
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import accumulate

import numpy as np
import scipy.sparse
from scipy.special import expit, logit

from fadcm.estimation.discounts import Discounts
from fadcm.estimation.fitting.design import Design, in_order
from fadcm.estimation.fitting.form import Form
from fadcm.estimation.fitting.observations import StepTables
from fadcm.model.terms.fatigue import FATIGUE
from fadcm.model.terms.pages import CONTINUATION
from fadcm.model.terms.term import Input
from fadcm.model.terms.user_classes import ClassBlocks, class_gradient

Blocks = dict[str, np.ndarray]
"""θ by name: `LEVEL`, a term's name, or a field of `ClassBlocks`."""
LEVEL = "level"
_CASCADE = logit(0.01)  # in a strict cascade, a second click would have probability 0


def _probability(log_odds: np.ndarray) -> np.ndarray:
    return expit(log_odds.clip(-25, 25))


def _slices(sizes: Iterable[int], first: int = 0) -> list[slice]:
    ends = list(accumulate(sizes, initial=first))
    return [slice(*ends[at : at + 2]) for at in range(len(ends) - 1)]


class Parameters:
    """The layout of θ for one model specification. A given `discount` replaces the fitted fatigue term."""

    def __init__(self, design: Design, form: Form, discount: Discounts | None) -> None:
        self.design = design
        self.form = form if discount is None else form.less(FATIGUE)
        self._given_discount = 1.0 if discount is None else design.mean_discount(discount)
        levels = design.item_columns.shape[1]
        terms = in_order(self.form.terms | {CONTINUATION})
        self.columns = {acts_on: design.columns_on(acts_on, terms) for acts_on in Input}
        self.of = dict(
            zip(Input, _slices((each.shape[1] for each in self.columns.values()), levels), strict=True)
        )
        self.of_clicks = slice(levels, self.of[Input.POSITION_BIAS].stop)
        self.click_columns = scipy.sparse.hstack(
            [self.columns[Input.DISCOUNT], self.columns[Input.POSITION_BIAS]], "csr"
        )
        self.mean_click_columns = design.share @ self.click_columns
        sizes = {LEVEL: levels} | {term.name: design.columns[term].shape[1] for term in terms}
        sizes |= dict.fromkeys(ClassBlocks._fields, form.classes if form.classes > 1 else 0)
        self.blocks = dict(zip(sizes, _slices(sizes.values()), strict=True))
        self.size = sum(sizes.values())
        self.leaves_within = self.has(Input.WITHIN)

    def has(self, acts_on: Input) -> bool:
        """Whether any parameter acts on this input."""
        return self.columns[acts_on].shape[1] > 0

    def packed(self, blocks: Blocks) -> np.ndarray:
        """Build θ from named blocks. Those that are missing, or of another size, are set to zero."""
        theta = np.zeros(self.size)
        for name, block in self.blocks.items():
            if name in blocks and len(blocks[name]) == len(theta[block]):
                theta[block] = blocks[name]
        return theta

    def unpacked(self, theta: np.ndarray) -> Blocks:
        return {name: theta[block] for name, block in self.blocks.items() if len(theta[block])}

    def classes(self, theta: np.ndarray) -> ClassBlocks:
        return ClassBlocks._make(theta[self.blocks[name]] for name in ClassBlocks._fields)

    def linear(self, acts_on: Input, theta: np.ndarray) -> np.ndarray:
        """The linear predictor of an input: its logarithm or its log-odds."""
        return self.columns[acts_on] @ theta[self.of[acts_on]]

    def item_probability(self, theta: np.ndarray, items: np.ndarray) -> np.ndarray:
        """Each item's click probability at the log's mean fatigue and position bias."""
        return _probability(self.design.item_columns @ theta[self.blocks[LEVEL]] + items)

    def position_bias(self, theta: np.ndarray) -> np.ndarray:
        return np.exp(self.linear(Input.POSITION_BIAS, theta).clip(-25, 25))

    def tables(self, theta: np.ndarray, items: np.ndarray) -> StepTables:
        classes = self.classes(theta)
        stay = classes.stay_log_odds()[:, None]
        within = self.linear(Input.WITHIN, theta) + stay
        next_page = self.linear(Input.NEXT_PAGE, theta) + stay
        self._fix_cascade(within, next_page, _CASCADE)
        at_the_mean = self.mean_click_columns @ theta[self.of_clicks]
        return StepTables(
            class_share=classes.shares(),
            click_odds=np.exp(classes.click_log_odds(self.design.click_rate)),
            relevance=self.item_probability(theta, items) * np.exp(-at_the_mean.clip(-25, 25)),
            position_bias=self.position_bias(theta),
            discount=self._given_discount * np.exp(self.linear(Input.DISCOUNT, theta).clip(-25, 25)),
            exit_discount=np.exp(self.linear(Input.EXIT_DISCOUNT, theta).clip(-25, 3)),
            within=_probability(within),
            next_page=_probability(next_page),
            leaves_within=self.leaves_within,
            has_exit_fatigue_between_pages=self.has(Input.EXIT_DISCOUNT) and not self.leaves_within,
        )

    def _fix_cascade(self, within: np.ndarray, next_page: np.ndarray, value: float) -> None:
        """In the cascade model, continuation after a click is fixed rather than fitted."""
        if self.form.is_cascade:
            within[:, 1] = value
            if not self.leaves_within:
                next_page[:, self.design.cells.pages.clicked > 0] = value

    def gradient(
        self, theta: np.ndarray, items: np.ndarray, tables: StepTables, by_logs: StepTables
    ) -> tuple[np.ndarray, np.ndarray]:
        """The chain rule: the gradient for θ and the item effects, from that for the logarithms of the tables.

        For a probability p that is fitted as log-odds, d log p = (1 - p) d logit p.
        """
        by_items = by_logs.relevance * (1 - self.item_probability(theta, items))
        by_within = by_logs.within * (1 - tables.within)
        by_next_page = by_logs.next_page * (1 - tables.next_page)
        self._fix_cascade(by_within, by_next_page, 0.0)
        of_classes = ClassBlocks(
            by_logs.class_share, by_logs.click_odds, by_next_page.sum(1) + by_within.sum(1)
        )
        by_classes = class_gradient(tables.class_share, tables.click_odds, self.design.click_rate, of_classes)
        gradient = self.packed({LEVEL: by_items @ self.design.item_columns} | by_classes._asdict())
        by_linear = {
            Input.DISCOUNT: by_logs.discount,
            Input.POSITION_BIAS: by_logs.position_bias,
            Input.NEXT_PAGE: by_next_page.sum(0),
            Input.WITHIN: by_within.sum(0),
            Input.EXIT_DISCOUNT: by_logs.exit_discount,
        }
        for acts_on, by_cell in by_linear.items():
            if self.has(acts_on):
                gradient[self.of[acts_on]] = by_cell @ self.columns[acts_on]
        gradient[self.of_clicks] -= by_logs.relevance.sum() * self.mean_click_columns
        return gradient, by_items
