"""A change of variables that makes the likelihood's curvature about equal in every direction.

If a ranker nearly always shows an item at the same position, relevance and position bias are hard to tell apart,
and the likelihood is a long, narrow ridge. With the information matrix in blocks for θ and the item effects,

    | A  Bᵀ |
    | B  D  |     where D is diagonal,

the best response of the items to a move dθ is -D⁻¹ B dθ, and the information on θ along that path is the Schur
complement S = A - Bᵀ D⁻¹ B. So θ steps along the columns of S^(-1/2) with the items following, and the items also
take steps of their own, of D^(-1/2).

The information is approximate: it ignores the latent variables. A poor approximation costs time, not accuracy.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from fadcm.estimation.fitting.arrangement import Arranged
from fadcm.estimation.fitting.observations import CONTINUED, UNKNOWN
from fadcm.estimation.fitting.parameters import Parameters
from fadcm.model.terms.term import Input
from fadcm.model.terms.user_classes import ClassBlocks


class Point(NamedTuple):
    theta: np.ndarray
    items: np.ndarray  # each item's log-odds of a click, minus its prior mean from θ


class Preconditioner(NamedTuple):
    """Steps of about one standard error, in directions that are about independent."""

    theta_steps: np.ndarray  # (θ, θ) S^(-1/2)
    item_response: np.ndarray  # (items, θ) -D⁻¹ B S^(-1/2)
    item_steps: np.ndarray  # (items,) D^(-1/2)

    def moved(self, start: Point, steps: np.ndarray) -> Point:
        of_theta, of_items = np.split(steps, [len(self.theta_steps)])
        return Point(
            theta=start.theta + self.theta_steps @ of_theta,
            items=start.items + self.item_response @ of_theta + self.item_steps * of_items,
        )

    def along_theta(self, gradient: Point) -> np.ndarray:
        """The gradient with respect to the steps in θ."""
        return gradient.theta @ self.theta_steps + gradient.items @ self.item_response

    def along_all(self, gradient: Point) -> np.ndarray:
        return np.concatenate([self.along_theta(gradient), gradient.items * self.item_steps])


def precondition(data: Arranged, parameters: Parameters, item_precision: float, at: Point) -> Preconditioner:
    """Build the preconditioner at a point.

    The information on clicks is that of a binomial regression, with each item's clicks spread over its cells.
    """
    exposure = data.shown * parameters.tables(*at).factor
    item_clicks = data.item_clicks + 0.5
    clicks = exposure * (item_clicks / exposure.sum(1).clip(1e-12))[:, None]  # (items, cells)
    skip_probability = 1 - parameters.item_probability(*at).clip(max=0.9)  # which is d log u / d logit u
    columns = parameters.click_columns.toarray() - parameters.mean_click_columns
    cell_weight = (1 / skip_probability) @ clicks.tocsr()

    item_weight = item_clicks * skip_probability
    levels = data.design.item_columns
    cross = np.column_stack([item_weight[:, None] * levels, clicks @ columns])  # B
    of_items = item_weight + item_precision  # D
    of_levels = levels.T @ cross
    of_columns = np.hstack([of_levels[:, len(of_levels) :].T, columns.T @ (columns * cell_weight[:, None])])
    of_clicks = np.vstack([of_levels, of_columns])  # A
    schur_complement = of_clicks - cross.T @ (cross / of_items[:, None])

    information = scipy.linalg.block_diag(schur_complement, _of_continuation(data, parameters))
    values, vectors = np.linalg.eigh(information + np.eye(parameters.size))
    steps = vectors / np.sqrt(values.clip(1))
    return Preconditioner(steps, -cross / of_items[:, None] @ steps[: len(of_clicks)], of_items**-0.5)


def _of_continuation(data: Arranged, parameters: Parameters) -> np.ndarray:
    """The information on the rest of θ: a logistic regression's for loading the next page, and rough for the others."""
    log = data.observations
    next_page_columns = parameters.columns[Input.NEXT_PAGE]
    pages = np.bincount(log.page_cell[log.ending != UNKNOWN], minlength=next_page_columns.shape[0])
    continued = (np.bincount(log.page_cell[log.ending == CONTINUED], minlength=len(pages)) + 0.5) / (
        pages + 1
    )
    variance = pages * continued * (1 - continued)
    of_loading = (next_page_columns.T @ (next_page_columns * variance[:, None])).toarray()

    clicks = float(data.item_clicks.sum())
    classes = parameters.form.classes
    of_leaving = clicks / 10 if parameters.leaves_within else 0.0
    of_classes = ClassBlocks(
        share=np.full(classes, len(log.pages) / 20 / classes),
        clicks=np.full(classes, clicks / 4 / classes),
        stay=np.full(classes, (variance.sum() + of_leaving) / 4 / classes),
    )
    diagonal = parameters.packed(of_classes._asdict())
    diagonal[parameters.of[Input.WITHIN]] = of_leaving
    if parameters.has(Input.EXIT_DISCOUNT):
        by_page = np.add.reduceat(parameters.columns[Input.EXIT_DISCOUNT].toarray()[log.cell], log.rows[:-1])
        next_page_rate = max(variance.sum() / max(pages @ (1 - continued), 1), 0.1)
        diagonal[parameters.of[Input.EXIT_DISCOUNT]] = (by_page**2).sum(0) * next_page_rate
    return scipy.linalg.block_diag(of_loading, np.diag(diagonal[parameters.of[Input.NEXT_PAGE].stop :]))
