"""Whether the ranker is personal. Any one sign is enough, since one list for all can lose much to such a ranker."""

from __future__ import annotations

from typing import Literal, NamedTuple

from fadcm.decision import thresholds
from fadcm.decision.evidence import RankerEvidence, Theme
from fadcm.decision.thresholds import STRICT, VERY_STRICT
from fadcm.stats.estimate import Estimate


class RankerFinding(NamedTuple):
    claim: Literal["personal", "shared", "unknown"]
    reason: str


def _is_at_least(estimate: Estimate, least: float) -> bool:
    """Whether it is significantly above zero, and this large."""
    return estimate.sign(VERY_STRICT.z) > 0 and (estimate.value or 0) >= least


def _is_harmless(theme: Theme) -> bool:
    """Whether the theme leaves an item's click rate unchanged. For a strong theme, that has to be shown."""
    lift = theme.click_lift
    if lift.sign(STRICT.z) > 0 or any(slope.sign(VERY_STRICT.z) for slope in theme.click_slopes):
        return False
    is_weak = (theme.correlation.value or 0) < thresholds.STRONG_THEME_CORRELATION
    return is_weak or (lift.high is not None and lift.high < thresholds.HARMLESS_THEME_LIFT)


def _is_near_one(overlap: Estimate) -> bool:
    excess = Estimate(*(None if end is None else end - 1 for end in overlap))
    return excess.is_within(thresholds.SHARED_OVERLAP_MARGIN)


def _is_personal(overlap: Estimate) -> bool:
    """The test is on 1 - 1 / overlap, whose error is closer to normal."""
    excess = Estimate(*(None if end is None else 1 - 1 / max(end, 1e-9) for end in overlap))
    return _is_at_least(excess, 1 - 1 / thresholds.MIN_PERSONAL_OVERLAP)


def _about_overlap(overlap: Estimate, what: str) -> str:
    times = f"{overlap.value:.2f} times" if (overlap.value or 0) < 10 else "over ten times"
    return f"one user sees the same {what} on two visits {times} as often as two different users do"


def times_its_items(evidence: RankerEvidence) -> bool:
    """Whether the ranker shows items at the hours when they do best."""
    return _is_at_least(evidence.hourly_lift, thresholds.MIN_HOURLY_LIFT)


def ranker_finding(evidence: RankerEvidence, reacts_to_clicks: bool) -> RankerFinding:
    """A visit may have a theme that is not the user's. That counts as shared if clicks do not depend on it."""
    overlaps = {"items": evidence.item_overlap, "categories": evidence.category_overlap}
    for what, overlap in overlaps.items():
        if _is_personal(overlap):
            return RankerFinding("personal", _about_overlap(overlap, what))
    if reacts_to_clicks:
        return RankerFinding("personal", "a click predicts which categories come next")
    near_one = (_about_overlap(overlap, what) for what, overlap in overlaps.items() if _is_near_one(overlap))
    shared = next(near_one, None)
    themes = {"pages of one visit": evidence.across_pages, "items of one page": evidence.within_pages}
    for parts, theme in themes.items():
        correlation = theme.correlation
        if _is_at_least(correlation, thresholds.MIN_THEME_CORRELATION) and not (
            shared and _is_harmless(theme)
        ):
            return RankerFinding("personal", f"the {parts} share a theme that other visits at that time lack")
        if not shared and correlation.high is not None and correlation.high < thresholds.NO_THEME_CORRELATION:
            shared = f"the {parts} have no more in common than those of two users"
    if shared:
        return RankerFinding("shared", shared)
    return RankerFinding("unknown", "too few users have two visits, two pages or a page of several items")
