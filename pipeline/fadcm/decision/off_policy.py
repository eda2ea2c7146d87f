"""What an off-policy estimate says about a model's prediction, and about a new order."""

from __future__ import annotations

from typing import Literal

from fadcm.decision import thresholds
from fadcm.decision.evidence import OffPolicyCheck
from fadcm.decision.thresholds import NOMINAL, STRICT
from fadcm.stats.estimate import Estimate
from fadcm.stats.significance import z_score


def contradicts(predicted: Estimate, measured: Estimate) -> bool:
    return abs(z_score(predicted, measured)) > STRICT.z


def confirms(check: OffPolicyCheck, unshuffled: Estimate | None) -> bool:
    """Whether the new order beats what users get today: the `unshuffled` pages, or else the shuffle.

    Only the check on the first positions can confirm. Accepting either of two would raise the false-positive rate.
    """
    if check.top is None or check.effective_clicks < thresholds.MIN_EFFECTIVE_CLICKS:
        return False
    if unshuffled is None:
        return (check.over_shuffle.low or 0) > 0
    return z_score(check.clicks, unshuffled) > NOMINAL.z


def loses(check: OffPolicyCheck, unshuffled: Estimate | None) -> bool:
    """Whether the ranker's own pages earn significantly more in their first positions than the new order."""
    return check.top is not None and unshuffled is not None and z_score(check.clicks, unshuffled) < -STRICT.z


def against_the_log(
    difference: Estimate, effective_clicks: float
) -> Literal["more", "less", "same", "unknown"]:
    """How a policy compares with the logged one, given the difference of their values."""
    if effective_clicks < thresholds.MIN_COMPARABLE_CLICKS or difference.low is None:
        return "unknown"
    if difference.holds(0):
        return "same"
    return "more" if difference.low > 0 else "less"
