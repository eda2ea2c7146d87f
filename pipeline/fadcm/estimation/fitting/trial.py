"""The verdict of held-out users on a term."""

from __future__ import annotations

from typing import NamedTuple

from fadcm.model.terms.term import Term
from fadcm.stats.estimate import Estimate

SUPPORT = 2.5
"""The standard errors by which a term must gain."""


class Trial(NamedTuple):
    term: Term
    taken: bool
    gain: Estimate  # in log-likelihood of a held-out session
