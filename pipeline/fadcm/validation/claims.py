"""What a log may be said to show. It is decided here alone, and every headline sentence is made from it.

A claim needs an effect that is clear of chance, large enough to matter, and not put in doubt by a stricter fit.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from fadcm.estimation.catalogue import Catalogue
from fadcm.estimation.fatigue import MARGIN, NEGLIGIBLE, Fatigue, sessions_to_settle
from fadcm.estimation.fits import Fits
from fadcm.estimation.fitting.decay import apart
from fadcm.estimation.fitting.selection import Selection
from fadcm.estimation.leaving import Leaving
from fadcm.model.terms.pages import NEXT_PAGE_BY_CLICK, PAGES
from fadcm.sessions.sample import Sample
from fadcm.stats.estimate import CLEAR, Estimate
from fadcm.summary import Claims, Evidence
from fadcm.validation.filtering import EVENTS_DOUBT, Signs
from fadcm.validation.ranker_claim import RankerClaim

ContinuationClaim = Literal["more_after_click", "less_after_click", "same", "unknown"]
FatigueClaim = Literal["cause", "association", "absent", "unknown"]
_LEAST_DIFFERENCE = 0.005  # in the chance of going on, as is the next
_SAME = 0.02
_LEAST_CLICKS = 200


class Staying(NamedTuple):
    claim: ContinuationClaim
    difference: Estimate  # going on after a click, less going on without
    between: Literal["pages", "items", "examined"]
    doubt: str | None = None


def _is_users_doing(leaving: Leaving, selection: Selection, sign: int) -> bool:
    """Whether those who click more may simply be those who stay longer, or shorter."""
    across = leaving.loading
    within = leaving.loading_within_users
    if within.sign(CLEAR) == sign:
        return False
    contradicts = within.low is not None and (
        apart(across, within) > 3 or not within.holds(across.value or 0)
    )
    return contradicts or (selection.form.kinds > 1 and not selection.supports(NEXT_PAGE_BY_CLICK))


def _turning_sign(selection: Selection) -> int:
    """Of a click's part in turning a page, beside its part in leaving within one."""
    if selection.fit is None or NEXT_PAGE_BY_CLICK not in selection.form.terms:
        return 0
    return 1 if selection.fit.blocks[NEXT_PAGE_BY_CLICK.name][0] > 0 else -1


def _logging_doubt(signs: Signs) -> str | None:
    """Why the way that the log was made leaves staying open."""
    if signs.clicks_are_events:
        return EVENTS_DOUBT
    if signs.kept_for_clicks:
        return f"hardly any {signs.kept_for_clicks} is without a click, so the log was filtered by its clicks"
    if signs.is_rounded:
        return "times are rounded to the minute, so a page is only what a user got through in one"
    if signs.has_unseen_pages:
        return "the last pages of sessions have hardly a click, so they may have been logged and never seen"
    if signs.cut:
        return "the log looks cut, so a session that seems to end may only have lost its next page"
    return None


def _about_staying(leaving: Leaving, selection: Selection, sample: Sample, signs: Signs) -> Staying:
    is_examined = leaving.examined_difference.value is not None
    is_by_item = sample.begins_page.all() or (sample.is_ordered and PAGES not in selection.form.terms)
    if is_examined:
        unknown = Staying("unknown", leaving.examined_difference, "examined")
    else:
        unknown = Staying("unknown", leaving.loading, "items" if is_by_item else "pages")
    difference = unknown.difference
    if doubt := _logging_doubt(signs):
        return unknown._replace(doubt=doubt)
    if difference.value is None or difference.low is None:
        return unknown._replace(
            doubt="too few pages of the same size and number differ in their clicks and in what followed"
        )
    sign = difference.sign(CLEAR) if abs(difference.value) >= _LEAST_DIFFERENCE else 0
    if is_examined and _turning_sign(selection) not in (0, sign):
        return unknown._replace(doubt="a click tells differently within a page and on turning it")
    if not sign:
        return unknown._replace(claim="same") if difference.is_within(_SAME) else unknown
    if not is_examined and _is_users_doing(leaving, selection, sign):
        return unknown._replace(
            doubt="users differ in how much they click and how long they stay, which may be all of the difference"
        )
    return unknown._replace(claim="more_after_click" if sign > 0 else "less_after_click")


def with_doubts(fatigue: Fatigue, signs: Signs) -> Fatigue:
    """Also with those that the way of logging raises."""
    if signs.clicks_are_events:
        return replace(fatigue, doubts=(*fatigue.doubts, EVENTS_DOUBT))
    return fatigue


def _about_fatigue(fatigue: Fatigue) -> FatigueClaim:
    if fatigue.doubts:
        return "unknown"
    if not fatigue.discounts.is_flat:
        return "cause" if fatigue.is_randomized else "association"
    rate = fatigue.rate
    rises = fatigue.is_randomized and rate.high is not None and rate.high < 0
    return "absent" if rate.is_within(MARGIN) or rises else "unknown"


def _is_wear(rate: Estimate) -> bool:
    """Whether a rate of exit fatigue or of frequency is worth a finding."""
    return rate.sign(CLEAR) > 0 and (rate.value or 0) >= NEGLIGIBLE / 2


def _too_thin(catalogue: Catalogue) -> str | None:
    """Why nothing can be recommended."""
    clicks, shown = (int(catalogue.ordinary[name].sum()) for name in ("c", "n"))
    if min(clicks, shown - clicks) >= _LEAST_CLICKS:
        return None
    return (
        f"the catalogue has {clicks:,} clicks in {shown:,} impressions, "
        f"and at least {_LEAST_CLICKS} clicks and {_LEAST_CLICKS} skips are needed"
    )


def _too_noisy(catalogue: Catalogue, factor: np.ndarray) -> str | None:
    """Why no policy can be named the winner: the contest would be about a world that chance made."""
    if thin := _too_thin(catalogue):
        return thin
    noise = 1 - catalogue.signal(factor)
    if noise <= 0.5 or len(catalogue.items) == 1:
        return None
    return f"the differences between the catalogue's items are mostly noise ({noise:.0%} of their variance)"


def decide(
    fits: Fits, sample: Sample, catalogue: Catalogue, signs: Signs, ranker: RankerClaim, impressions: int
) -> tuple[Claims, Evidence]:
    """All claims that need no contest and no gain. The log has so many `impressions`."""
    fatigue = fits.fatigue
    staying = _about_staying(fits.leaving, fits.selection, sample, signs)
    claims = Claims(
        continuation=staying.claim, fatigue=_about_fatigue(fatigue), winner=None, ranker=ranker.claim
    )
    return claims, Evidence(
        staying=staying.difference,
        staying_between=staying.between,
        staying_doubt=staying.doubt,
        is_randomized=fatigue.is_randomized,
        fatigue_doubts=list(fatigue.doubts),
        shuffled_sessions=sessions_to_settle(sample),
        shows_exit_fatigue=_is_wear(fits.leaving.exit_fatigue_rate),
        shows_frequency=_is_wear(fits.frequency.rate) and not fits.frequency.across_users,
        is_checked_by_shuffle="shuffled" in fatigue.by_control,
        tires_by_count=fatigue.is_shown,
        sampled_impressions=len(sample.item),
        catalogue_share=int(catalogue.items["impressions"].sum()) / impressions,
        too_thin=_too_thin(catalogue),
        too_noisy=_too_noisy(catalogue, fits.users.tables.factor),
    )


def may_rank_policies(evidence: Evidence) -> bool:
    return not evidence.too_noisy


def verdict(of_contest: str, evidence: Evidence | None) -> str:
    """What may be said of a contest. A world that comes from no log has no evidence against it."""
    if evidence and not may_rank_policies(evidence):
        return f"There is no winner to name: {evidence.too_noisy}."
    return of_contest


def winner(of_contest: str | None, evidence: Evidence, shares: pl.DataFrame | None) -> str | None:
    """The winner in the fitted world, if its family also has the least regret over any drawn worlds."""
    if of_contest is None or not may_rank_policies(evidence):
        return None
    if shares is None:
        return of_contest
    holds = shares.sort("mean", "policy")["family"][0] == shares.filter(policy=of_contest)["family"][0]
    return of_contest if holds else None
