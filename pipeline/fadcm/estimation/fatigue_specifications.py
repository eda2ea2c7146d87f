"""The specifications under which the fatigue rate is fitted, and the role of each on each type of log.

Each is a Poisson model of clicks on the same-category count, with a fixed effect for each group and each stratum.
"""

from __future__ import annotations

from enum import Enum
from typing import NamedTuple

import numpy as np

from fadcm.estimation.fitting.decay import model_of
from fadcm.estimation.fitting.poisson import Cases, PoissonModel
from fadcm.sessions.sample import CAP, Sample

_MAX_PRIOR_EXPOSURES = 12  # larger counts share a stratum


class Specification(NamedTuple):
    label: str
    strata: tuple[str, ...]  # columns of `Sample`
    group: str = "item"  # or "pair": the same user and item
    covariates: tuple[str, ...] = ()  # continuous ones, which need `FatigueRegression`


_POSITION = ("place", "size", "slot", "surface")
_USER = (*_POSITION, "stay", "prior_exposures")
_PAGE = ("slot", "size", "before_page", "on_page", "surface")
SPECIFICATIONS = {
    "item": Specification("Item only", ()),
    "position": Specification("Item and position in the session", _POSITION),
    "user": Specification("Item, position, prior exposures and the user's usual session length", _USER),
    "variety": Specification("All these, and the session's variety so far", (*_USER, "repeats")),
    "page": Specification("Item, slot and the page's mix of categories", _PAGE),
    "pair": Specification("The same user and item, and position", (*_POSITION, "prior_exposures"), "pair"),
    "score": Specification("All these, and the score", _USER, covariates=("score",)),
    "taste": Specification(
        "All these, and the user's earlier scores, impressions and clicks in the category",
        _USER,
        covariates=("score", "taste"),
    ),
    "shuffled": Specification("Shuffled pages only: item, slot and the page's mix of categories", _PAGE),
}


class Use(Enum):
    SHOWN = "only reported, to show what the controls change"
    MAIN = "gives the estimate"
    STRICTER = "less precise, so it replaces the estimate only if the two disagree significantly"
    DIAGNOSTIC = "a disagreement is a sign of confounding"


Design = dict[str, Use]
OBSERVATIONAL: Design = {
    "item": Use.SHOWN,
    "position": Use.SHOWN,
    "user": Use.MAIN,
    "variety": Use.STRICTER,
    "pair": Use.DIAGNOSTIC,
}
# A shuffle leaves each page's mix as the ranker chose it, but makes the stricter fits unbiased.
RANDOMIZED: Design = {
    "item": Use.SHOWN,
    "position": Use.SHOWN,
    "user": Use.MAIN,
    "variety": Use.STRICTER,
    "page": Use.STRICTER,
    "pair": Use.STRICTER,
}
SCORED: Design = {
    "user": Use.SHOWN,
    "score": Use.SHOWN,
    "taste": Use.MAIN,
    "shuffled": Use.STRICTER,
}


def usable_rows(sample: Sample, first_day: int) -> np.ndarray:
    is_counted = sample.place.astype(np.int32) + sample.size < CAP
    return is_counted & (sample.category > 0) & (sample.day >= first_day)


def poisson_model(
    specification: Specification, sample: Sample, exposure: np.ndarray | None, keep: np.ndarray
) -> PoissonModel | None:
    """The specification's covariates are not columns of this model: their effect must be in `exposure`."""
    strata = [
        getattr(sample, name).clip(max=_MAX_PRIOR_EXPOSURES)
        if name == "prior_exposures"
        else getattr(sample, name)
        for name in specification.strata
    ]
    if specification.group == "pair":  # a repeat within a session may be caused by a click on the first
        keep = keep & sample.is_fresh
    group = getattr(sample, specification.group)
    cases = Cases(group, sample.before, sample.alike, sample.click, sample.fold, exposure)
    return model_of(cases, strata or [np.zeros_like(sample.place)], keep)
