"""When the re-ranker may overrule the ranker for a reason other than fatigue.

The ranker's order is presumed right except for fatigue. Where it gives up clicks, it usually has a reason that the
log lacks, such as a bid, a pin or a filter. So a large lift from overruling it is a warning sign.
"""

from __future__ import annotations

import shlex
from collections.abc import Mapping

import numpy as np

from fadcm.decision import thresholds
from fadcm.decision.evidence import LogTraits
from fadcm.stats.estimate import Estimate


def score_may_hold_value(traits: LogTraits) -> bool:
    """Whether correcting the scores by clicks might undo a bid. A shuffled log has no order of its own to respect."""
    return traits.has_scores and not (traits.names_values or traits.is_all_shuffled)


def share_of_corrections(correction_lift: float, fatigue_lift: float) -> float:
    """How much of the corrections to apply to scores that may hold a value, given the lift in clicks of each part.

    If the scores are right, a share s of the corrections loses value in proportion to s² times their lift. With the
    share chosen here, that loss stays below the lift from fatigue however large the bids are.
    """
    if correction_lift <= 0:
        return 0.0
    allowed = thresholds.FREE_CORRECTION_LIFT + thresholds.CORRECTION_ALLOWANCE * max(fatigue_lift, 0)
    return min(1.0, round(allowed / correction_lift, 2))


def share_as_logged(share: float, lifts: Mapping[float, float]) -> float:
    """The logged pages may already have more corrections than this `share`, whose lift is then negative.

    Those are the team's order now, so the share rises to where the lift is 0, on the parabola through the `lifts` of
    the shares 0, `share` and 1. A straight line would overshoot, and the share would grow with each generation.
    """
    if lifts[share] >= 0 or lifts[1] <= lifts[share]:
        return share
    curve = np.polyfit(list(lifts), list(lifts.values()), len(lifts) - 1)
    shares = np.arange(round(100 * share), 101) / 100
    predicted = np.polyval(curve, shares)
    rising = predicted[: predicted.argmax() + 1]
    return float(shares[np.abs(rising).argmin()])


def is_counted_twice(value_elasticity: Estimate) -> bool:
    """Whether clicks fall with the value at a given score, as when the score already includes the value."""
    fall = -(value_elasticity.value or 0)
    return value_elasticity.sign(thresholds.VERY_STRICT.z) < 0 and fall >= thresholds.MIN_VALUE_IN_SCORE


def value_flag(likely_column: str | None) -> str:
    return "--column " + shlex.quote(f"value={likely_column or 'NAME'}")
