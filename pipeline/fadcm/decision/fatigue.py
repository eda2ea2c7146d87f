"""Whether the log shows fatigue, and whether the ranker may have produced what it shows."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal, NamedTuple

from fadcm.decision import thresholds
from fadcm.decision.evidence import FatigueEvidence
from fadcm.decision.thresholds import NOMINAL, STRICT, VERY_STRICT
from fadcm.stats.estimate import Estimate
from fadcm.stats.significance import hausman_z

FatigueClaim = Literal["cause", "association", "absent", "unknown"]
CLICK_EVENTS = "clicks seem to be logged as rows of their own"


class Confounding(NamedTuple):
    signs: tuple[str, ...] = ()
    supported_share: float = 1.0  # the part of the rate that every fit supports


def is_significant(rate: Estimate) -> bool:
    """Whether clicks fall with the same-category count significantly, and by enough to matter."""
    return rate.sign(STRICT.z) > 0 and (rate.value or 0) >= thresholds.MIN_FATIGUE_RATE


def is_wear(rate: Estimate) -> bool:
    """The same question for a rate of exit fatigue or of frequency."""
    return rate.sign(STRICT.z) > 0 and (rate.value or 0) >= thresholds.MIN_WEAR_RATE


def disagree(efficient: Estimate, robust: Estimate) -> bool:
    """Whether a fit with more controls rejects a more precise one."""
    return hausman_z(efficient, robust) > STRICT.z


def reacts_to_clicks(evidence: FatigueEvidence) -> bool:
    return any(
        slope.sign(VERY_STRICT.z) and abs(slope.value or 0) > thresholds.MIN_CLICK_FEEDBACK
        for slope in evidence.click_feedback
    )


def _rising(evidence: FatigueEvidence) -> Iterator[str]:
    """If the last few items have their own term, λ is only what is left over, and a slight rise means nothing."""
    rate = evidence.rate
    least = rate.high if evidence.has_recent else rate.value
    if rate.sign(STRICT.z) < 0 and (least or 0) <= -thresholds.MIN_FATIGUE_RATE:
        yield "click rates rise with the same-category count, as when users are shown more of what they like"


def _by_taste(evidence: FatigueEvidence) -> Confounding:
    """Whether users' later items may simply be those that they like less."""
    rate = evidence.rate
    within = evidence.within_pairs
    assert rate.value is not None
    is_found = is_significant(rate)
    holds_within = within.sign(NOMINAL.z) > 0
    overturns = is_found and within.holds(0) and not within.holds(rate.value)
    differs = within.value is not None and abs(within.value - rate.value) > thresholds.FATIGUE_MARGIN
    if differs and (disagree(rate, within) or overturns):
        sign = (
            f"the rate is {rate.value:.3f} across users, but {within.value:.3f} within the same user and item"
        )
        share = min(1.0, (within.value or 0) / rate.value) if is_found and holds_within else 0.0
        return Confounding((sign,), share)
    has_own_orders = (evidence.order_similarity.low or 0) > thresholds.MIN_ORDER_SIMILARITY
    if is_found and not holds_within and has_own_orders:
        sign = (
            "each user gets an order of their own, so their later items may just be those that they like less"
        )
        return Confounding((sign,), 0.0)
    return Confounding()


def _by_the_ranker(evidence: FatigueEvidence) -> Confounding:
    if evidence.is_randomized or evidence.rate.value is None:
        return Confounding()
    if evidence.has_scores:
        plain = _by_the_ranker(evidence.without_scores) if evidence.without_scores else Confounding()
        return plain._replace(signs=plain.signs or tuple(_rising(evidence)))
    found = _by_taste(evidence)
    signs = [*found.signs]
    if reacts_to_clicks(evidence):
        signs.append(
            "a click predicts which categories come next, so the ranker follows its users' tastes or clicks"
        )
    return found._replace(signs=(*signs, *_rising(evidence)))


def confounding(evidence: FatigueEvidence) -> Confounding:
    """The signs that the ranker or the logging, and not fatigue, produced the estimated rate."""
    found = _by_the_ranker(evidence)
    return found._replace(signs=(*found.signs, CLICK_EVENTS)) if evidence.clicks_are_events else found


def fatigue_claim(evidence: FatigueEvidence) -> FatigueClaim:
    rate = evidence.rate
    if confounding(evidence).signs:
        return "unknown"
    if is_significant(rate) or evidence.has_recent:
        return "cause" if evidence.is_randomized else "association"
    rises = evidence.is_randomized and rate.high is not None and rate.high < 0
    return "absent" if rate.is_within(thresholds.FATIGUE_MARGIN) or rises else "unknown"
