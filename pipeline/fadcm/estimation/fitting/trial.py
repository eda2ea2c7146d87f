"""How much a term improves predictions for held-out users."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fadcm.model.terms.term import Term
from fadcm.stats.clustered import clustered_mean
from fadcm.stats.estimate import Estimate


class Trial(NamedTuple):
    term: Term
    taken: bool
    gain: Estimate  # in log-likelihood per held-out session


def held_out_gain(by_user: np.ndarray, sessions: int) -> Estimate:
    """The gain in log-likelihood per session, from each held-out user's gain."""
    return clustered_mean(by_user).scaled(len(by_user) / sessions) if len(by_user) else Estimate(0.0)
