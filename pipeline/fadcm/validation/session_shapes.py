"""The distributions of session length and clicks per session, in the log and in the simulator."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import polars as pl

from fadcm.estimation.fitting.arrangement import Arranged
from fadcm.estimation.fitting.user_fit import UserFit
from fadcm.model.arrays import WorldArrays
from fadcm.model.history import new_history
from fadcm.model.request import Request
from fadcm.model.terms.term import Extent
from fadcm.model.user import lengths_and_clicks
from fadcm.sessions.sample import Sample
from fadcm.sessions.visits import bounds, ranks, totals
from fadcm.stats.clustered import cluster_variance, ratio_variance
from fadcm.stats.estimate import Estimate
from fadcm.stats.intervals import symmetric
from fadcm.validation.holdout import Holdout

LONGEST = 1000  # longer sessions count as this long
_LISTS = 200
_USERS = 60_000


class Shape(NamedTuple):
    measure: str  # length or clicks
    observed: np.ndarray  # shares of sessions, by value
    simulated: np.ndarray
    scale: float  # 1 / √(effective sample size)
    excess: Estimate  # the simulated mean over the observed, minus 1

    @property
    def gap(self) -> float:
        """The Kolmogorov-Smirnov distance between the two distributions."""
        return float(np.abs(np.cumsum(self.observed - self.simulated)).max())

    def table(self) -> pl.DataFrame:
        shares = {
            "value": np.arange(len(self.observed)),
            "observed": self.observed,
            "simulated": self.simulated,
        }
        return pl.DataFrame({"measure": self.measure} | shares).slice(self.measure == "length")


def _sessions(data: Arranged) -> np.ndarray:
    """The row offsets of the sessions."""
    return data.observations.rows[bounds(data.number == 0)]


def _simulated(holdout: Holdout, fit: UserFit, sample: Sample, length: int) -> np.ndarray:
    """Simulate session lengths and clicks. Each position of a list is drawn from the training impressions there."""
    train = fit.data
    rng = np.random.default_rng(0)
    place = ranks(_sessions(train))
    by_place = np.argsort(place, kind="stable")
    counts = np.bincount(place)
    wanted = np.tile(np.arange(length).clip(max=len(counts) - 1), _LISTS)
    drawn = by_place[(np.cumsum(counts) - counts)[wanted] + rng.integers(counts[wanted])]
    rows = train.row[drawn]
    category_count = (sample.before[rows] + rng.integers(sample.alike[rows])).clip(max=length - 1)
    relevance = fit.relevance[train.observations.item[drawn]]
    user = holdout.behaviour._user_arrays(Extent(length, length))
    places = np.arange(length, dtype=np.uint32)
    out = np.zeros((2, _USERS), np.int64)
    for number in range(_LISTS):
        items = number * length + places
        shown = new_history(length)  # each item gets its own category, so its count can be set directly
        shown.counts[:] = category_count[items]
        world = WorldArrays(user, Request(items, relevance[items], places, shown), length, is_papers=False)
        visitors = np.arange(number, _USERS, _LISTS)
        out[:, visitors] = lengths_and_clicks(world, places[None], visitors)
    return out


def _effective_sessions(values: np.ndarray, user: np.ndarray) -> float:
    """The effective number of sessions, which is smaller if a user's sessions are correlated."""
    above = values > np.median(values)
    above = above - above.mean()
    return len(values) / max(1.0, cluster_variance(above, user) / max(cluster_variance(above), 1e-9))


def _excess(simulated: np.ndarray, observed: np.ndarray, user: np.ndarray, noise: float) -> Estimate:
    if not observed.any():
        return Estimate()
    ratio = float(simulated.mean() / observed.mean())
    relative_variance = ratio_variance(observed, np.ones(len(observed)), user) / observed.mean() ** 2
    return symmetric(ratio - 1, float(relative_variance * (noise * ratio) ** 2), len(np.unique(user)))


def _shares(counts: np.ndarray, values: int) -> np.ndarray:
    return np.bincount(counts, minlength=values) / len(counts)


def compare_sessions(holdout: Holdout, fit: UserFit, sample: Sample) -> list[Shape]:
    """Compare simulated sessions with the held-out ones that are known to have ended. Empty if there are none."""
    test = holdout.test
    rows = _sessions(holdout.test)
    last = test.row[rows[1:] - 1]
    has_ended = ~sample.is_censored[last]
    if not has_ended.any():
        return []
    longest = min(LONGEST, max(np.diff(_sessions(part)).max() for part in (test, fit.data)))
    logged = np.diff(rows).clip(max=longest), totals(test.observations.click & (ranks(rows) < longest), rows)
    simulated = _simulated(holdout, fit, sample, longest)
    shapes = []
    for measure, of_log, of_model in zip(("length", "clicks"), logged, simulated, strict=True):
        values = max(of_log.max(), of_model.max()) + 1
        ended = of_log[has_ended]
        sessions = _effective_sessions(ended, sample.user[last][has_ended])
        scale = float(np.sqrt(holdout.noise**2 / sessions + 1 / _USERS))
        excess = _excess(of_model, ended, sample.user[last][has_ended], holdout.noise)
        shapes.append(Shape(measure, _shares(ended, values), _shares(of_model, values), scale, excess))
    return shapes
