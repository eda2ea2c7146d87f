"""Whether users continue more often after a click."""

from __future__ import annotations

from typing import Literal, NamedTuple

from fadcm.decision import thresholds
from fadcm.decision.evidence import ContinuationEvidence, DataQuality
from fadcm.decision.fatigue import CLICK_EVENTS, disagree
from fadcm.decision.thresholds import STRICT

ContinuationClaim = Literal["more_after_click", "less_after_click", "same", "unknown"]


class ContinuationFinding(NamedTuple):
    claim: ContinuationClaim
    why_unknown: str | None = None


def _logging_fault(quality: DataQuality) -> str | None:
    if quality.clicks_are_events:
        return CLICK_EVENTS
    if quality.filtered_unit:
        return f"hardly any {quality.filtered_unit} is without a click, so the log was filtered by its clicks"
    if quality.has_rounded_times:
        return "times are rounded to the minute, so a page is only what a user saw within one minute"
    if quality.has_unseen_pages:
        return "the last pages of sessions have hardly a click, so they may have been logged and never seen"
    if quality.cut:
        return "the log looks like a sample of rows, so a session that seems to end may only have lost its next page"
    return None


def _is_confounded_by_users(evidence: ContinuationEvidence, sign: int) -> bool:
    """Whether the users who click more may simply be those with longer, or shorter, sessions."""
    across = evidence.difference
    within = evidence.within_users
    if within.sign(STRICT.z) == sign:
        return False
    contradicts = within.low is not None and (disagree(across, within) or not within.holds(across.value or 0))
    is_supported = evidence.held_out_gain.sign(STRICT.one_sided_z) > 0
    return contradicts or (evidence.has_user_classes and not is_supported)


def continuation_finding(evidence: ContinuationEvidence, quality: DataQuality) -> ContinuationFinding:
    difference = evidence.difference
    is_examined = evidence.between == "examined"
    if fault := _logging_fault(quality):
        return ContinuationFinding("unknown", fault)
    if difference.value is None or difference.low is None:
        why = "too few pages of the same size and number differ in their clicks and in what followed"
        return ContinuationFinding("unknown", why)
    is_large = abs(difference.value) >= thresholds.MIN_CONTINUATION_DIFFERENCE
    sign = difference.sign(STRICT.z) if is_large else 0
    if is_examined and evidence.next_page_sign not in (0, sign):
        why = "a click has one effect on reading on within a page, and another on loading the next page"
        return ContinuationFinding("unknown", why)
    if not sign:
        is_same = difference.is_within(thresholds.CONTINUATION_MARGIN)
        return ContinuationFinding("same" if is_same else "unknown")
    if not is_examined and _is_confounded_by_users(evidence, sign):
        why = "users differ in how much they click and how long they stay, which may explain the difference"
        return ContinuationFinding("unknown", why)
    return ContinuationFinding("more_after_click" if sign > 0 else "less_after_click")
