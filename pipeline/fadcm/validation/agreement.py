"""What shuffled pages say of the simulator, and of its order."""

from __future__ import annotations

import math

from fadcm.stats.estimate import Estimate
from fadcm.summary import Evaluation

_LEAST_CLICKS = 30  # effective ones, of a model-free estimate


def errors_above(one: Estimate, other: Estimate) -> float:
    """In standard errors, for independent estimates."""
    if one.value is None or other.value is None:
        return 0.0
    return (one.value - other.value) / max(math.hypot(one.standard_error, other.standard_error), 1e-12)


def is_contradicted(found: Evaluation) -> bool:
    """Whether the simulator and the model-free estimate disagree."""
    return abs(errors_above(found.simulator, found.best)) > 1.96


def is_confirmed(found: Evaluation | None, unshuffled: Estimate | None) -> bool:
    """Whether the recommended order beats what users really have: the `unshuffled` pages, or else the shuffle."""
    if found is None or found.effective_clicks < _LEAST_CLICKS:
        return False
    if unshuffled is None:
        return ((found.trusted_difference or found.difference).low or 0) > 0
    return errors_above(found.best, unshuffled) > 1.96
