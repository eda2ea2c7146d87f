"""Whether the ranker is personal. Any sign is enough, since behind such a ranker one list can lose much."""

from __future__ import annotations

from typing import Literal, NamedTuple

from fadcm.estimation.personalisation import Personalisation, Theme
from fadcm.stats.estimate import Estimate

_SURE = 4.0  # standard errors: a log is put to several tests
_LEAST_OVERLAP = 1.03
_ALIKE = 0.2  # an overlap whose interval lies this near to 1 shows that visits do not follow the user
_LEAST_CORRELATION = 0.05
_NO_CORRELATION = 0.2
_STRONG = 0.5
_HARMLESS_LIFT = 0.25


class RankerClaim(NamedTuple):
    claim: Literal["personal", "shared", "unknown"]
    sign: str  # what it rests on


def _exceeds(estimate: Estimate, null: float, least: float) -> bool:
    value = estimate.value
    return value is not None and value >= least and value - null > _SURE * estimate.standard_error


def _is_found(theme: Theme) -> bool:
    return _exceeds(theme.correlation, 0, _LEAST_CORRELATION)


def _is_harmless(theme: Theme) -> bool:
    """Whether the theme leaves the clicks on an item as they are. Of a strong one, that has to be shown."""
    lift = theme.click_lift
    if lift.sign(3) > 0 or any(level.sign(_SURE) for level in theme.click_levels):
        return False
    return (theme.correlation.value or 0) < _STRONG or (lift.high is not None and lift.high < _HARMLESS_LIFT)


def _near_one(overlap: Estimate) -> bool:
    return (
        overlap.low is not None
        and overlap.high is not None
        and 1 - _ALIKE < overlap.low <= overlap.high < 1 + _ALIKE
    )


def _overlaps(overlap: Estimate, what: str) -> str:
    times = f"{overlap.value:.2f} times as many" if (overlap.value or 0) < 10 else "over ten times as many"
    return f"two visits of one user open with {times} {what} in common as visits of two users"


def about_the_ranker(found: Personalisation, follows_clicks: bool) -> RankerClaim:
    """A visit may have a theme that is not the user's. That counts as shared where clicks ignore it."""
    overlaps = {"items": found.item_overlap, "categories": found.category_overlap}
    for what, overlap in overlaps.items():
        excess = Estimate(*(None if end is None else 1 - 1 / max(end, 1e-9) for end in overlap))
        if _exceeds(excess, 0, 1 - 1 / _LEAST_OVERLAP):
            return RankerClaim("personal", _overlaps(overlap, what))
    if follows_clicks:
        return RankerClaim("personal", "a click foretells which categories come next")
    sign = next((_overlaps(overlap, what) for what, overlap in overlaps.items() if _near_one(overlap)), None)
    for theme, parts in (
        (found.across_pages, "pages of one visit"),
        (found.within_pages, "items of one page"),
    ):
        if _is_found(theme) and not (sign and _is_harmless(theme)):
            return RankerClaim("personal", f"the {parts} have a theme that other visits at that time lack")
        if not sign and theme.correlation.high is not None and theme.correlation.high < _NO_CORRELATION:
            sign = f"the {parts} have no more in common than those of two users"
    if sign:
        return RankerClaim("shared", sign)
    return RankerClaim("unknown", "too few users have two visits, two pages or a page of several items")
