"""Warnings about the log and the fits: what a reader must know before trusting the estimates."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import polars as pl

from fadcm.decision.continuation import ContinuationClaim
from fadcm.decision.decide import Decision
from fadcm.decision.evidence import DataQuality
from fadcm.decision.fatigue import FatigueClaim
from fadcm.decision.thresholds import FEW_ITEM_IMPRESSIONS
from fadcm.estimation.continuation import Continuation
from fadcm.estimation.fatigue import Fatigue
from fadcm.estimation.fit import Fit
from fadcm.estimation.frequency import Frequency
from fadcm.estimation.inputs import Inputs
from fadcm.sessions.items import Items
from fadcm.sessions.sample import Sample
from fadcm.settings import Settings
from fadcm.stats.estimate import Estimate
from fadcm.store.stored_log import StoredLog
from fadcm.validation.check import Checks


def _why_no_continuation(continuation: Continuation, log: StoredLog, settings: Settings) -> str | None:
    exits = continuation.exits
    if not exits.clicks + exits.skips:
        return (
            f"g and q cannot be estimated: every page is within the session gap ({settings.gap}) of the log's end, "
            f"so it is unknown whether any session ended (all are censored). The log spans "
            f"{(log.span.last - log.span.first) / 1e6:,.10g} s. Give a longer log, a shorter --gap, or "
            "--log-end if logging continued after the last row."
        )
    if not exits.clicks:
        return (
            "g cannot be estimated: no page has a click, apart from censored pages at the log's end. "
            "Check --column click."
        )
    if not exits.skips:
        return (
            "q cannot be estimated: every impression was clicked, apart from censored pages at the log's end. "
            "The log needs skips too."
        )
    return None


def _why_no_catalogue(items: Items) -> str | None:
    if not items.catalogue.is_empty():
        return None
    if items.summary.listed_items:
        return (
            f"There is no catalogue: no item of the log, such as {items.summary.uncategorised_example!r}, is in "
            "the item table. Ids are compared as text, so 007, 7 and 7.0 all differ."
        )
    return "There is no catalogue: no item has a category. Give --items FILE or --column category=NAME."


def _about_continuation(continuation: Continuation, claim: ContinuationClaim) -> Iterator[str]:
    g = continuation.g.value
    q = continuation.q.value
    high = continuation.difference.high
    if g is None or q is None:
        return
    if g < q:
        noise = "" if high is not None and high < 0 else ", though not significantly"
        meaning = "" if claim == "less_after_click" else " This does not show that clicks make users leave."
        yield (
            f"g < q ({g:.3f} against {q:.3f}): sessions continue less often after a click than after a skip{noise}. "
            f"The paper assumes the reverse, but the optimal order and the policy comparison remain valid.{meaning}"
        )
    if continuation.difference.low is None:
        yield "Some CIs of g, q and their difference are missing: there are too few users, or they vary too little."


def _about_items(items: Items, settings: Settings) -> Iterator[str]:
    summary = items.summary
    catalogue = items.catalogue
    if summary.disputed_items:
        yield (
            f"{summary.disputed_items:,} items have more than one category, such as {summary.disputed_example!r}. "
            "Each gets its category from the item table, or else from its latest row in the log. Ties go to the "
            "smaller category id."
        )
    if catalogue.is_empty():
        return
    if summary.uncategorised_items:
        yield (
            f"{summary.uncategorised_items:,} items ({summary.uncategorised_impressions:,} impressions) have no "
            f"category, such as {summary.uncategorised_example!r}. They count towards sessions, g and q, but are "
            "left out of the catalogue."
        )
    if len(catalogue) < settings.categories * settings.items_per_category:
        yield (
            f"The catalogue has {len(catalogue)} items in {catalogue['category'].n_unique()} categories, fewer "
            f"than the {settings.categories} x {settings.items_per_category} requested."
        )
    if thin := int((catalogue["impressions"] < FEW_ITEM_IMPRESSIONS).sum()):
        yield (
            f"{thin} catalogue items have fewer than {FEW_ITEM_IMPRESSIONS} impressions, "
            "so their click rates are mostly noise."
        )


def _most_rows_share_a_page(sample: Sample) -> bool:
    return bool(np.count_nonzero(sample.size > 1) > np.count_nonzero(sample.size <= 1))


def _about_fatigue(
    fatigue: Fatigue, claim: FatigueClaim, sample: Sample, settings: Settings
) -> Iterator[str]:
    is_randomized = fatigue.evidence.is_randomized
    if fatigue.why_no_rate:
        yield f"Fatigue cannot be estimated: {fatigue.why_no_rate}. The fitted simulator assumes none."
    elif caveat := world_caveat(fatigue, claim):
        yield caveat
    if fatigue.specification in ("variety", "page", "pair"):
        yield (
            "Users who are shown few categories, or more of some, click differently from other users. The fatigue "
            f"rate controls for this; without that control it would be {fatigue.rates['user'].value:.3f}."
        )
    if settings.columns.get("randomized") and not (is_randomized or fatigue.is_checked_by_shuffle):
        yield (
            f"The column {settings.columns['randomized']!r} is true in no row, "
            "so the log is treated as not randomized."
        )
    if is_randomized and not sample.is_ordered and _most_rows_share_a_page(sample):
        yield (
            "The log is randomized, but does not give the order within its pages. The fatigue estimate is then valid "
            "only if the choice of items for each page was random too. Give the order with --column position=NAME."
        )


def world_caveat(fatigue: Fatigue, claim: FatigueClaim) -> str | None:
    """The caveat on the fitted simulator, and on every result that uses it."""
    if claim != "unknown":
        return None
    has = "no click fatigue" if fatigue.discounts.is_flat else "only the fatigue that every fit supports"
    return (
        f"Fatigue is unknown in this log. The fitted simulator assumes {has}, so its results may be biased."
    )


def _about_frequency(frequency: Frequency) -> Iterator[str]:
    if frequency.across_users:
        yield (
            "The effect of prior exposures may be confounded, since a click on an item predicts whether it is shown "
            f"again. The frequency rate is {frequency.rate.value:.3f} within the same user and item, and "
            f"{frequency.across_users.value:.3f} across users. Its CI covers both."
        )


def _about_fits(unconverged: list[str], unchecked: tuple[str, ...]) -> Iterator[str]:
    if unconverged:
        yield f"A fit did not converge, so do not rely on: {'; '.join(unconverged)}."
    if unchecked:
        yield f"There is too little data to check the simulator on: {', '.join(unchecked)}."


def _about_users(
    outliers: pl.DataFrame, counts: Mapping[str, int], rest: Continuation, fatigue: Fatigue
) -> Iterator[str]:
    if outliers.is_empty():
        return
    named = []
    for name, is_placeholder, rows, clicks in (
        outliers.select("id", "is_placeholder", "n", "k").head(10).rows()
    ):
        kind = "a placeholder, with " if is_placeholder else ""
        shares = f"{rows / counts['n']:.1%} of the impressions and {clicks / max(counts['k'], 1):.1%} of the clicks"
        named.append(f"{name[:80]!r} ({kind}{shares})")
    more = ""
    if len(outliers) > len(named):
        more = f", and {len(outliers) - len(named)} more in the outsized_users table"
    without = {"g": rest.g, "q": rest.q, "the click rate": rest.click_rate, "the fatigue rate": fatigue.rate}
    figures = ", ".join(
        f"{name} is {found.value:.3f}" for name, found in without.items() if found.value is not None
    )
    yield (
        f"These user ids look like bots, or like ids that many people share: {', '.join(named)}{more}. "
        f"Without them, {figures}. "
        "They are included in the counts, g, q, the click rates and the paper's simulator. They are excluded from all "
        "fitted estimates, the claims and the fitted simulator."
    )


def about_click_rows(quality: DataQuality) -> Iterator[str]:
    if quality.clicks_are_events:
        yield (
            "Most rows with a click follow an impression of the same item to the same user, so they look like click "
            "events. Each was counted as a second impression, which biases every estimate. Use --attribution 30m."
        )


def _about_logging(sample: Sample, quality: DataQuality, exit_fatigue: Estimate) -> Iterator[str]:
    if quality.filtered_unit:
        yield (
            f"The log looks filtered: hardly any {quality.filtered_unit} is without a click. Click rates are then "
            "too high, and dropped pages may look like pauses. "
            "Export the impressions without a click too."
        )
    if quality.has_single_clicks:
        yield "Hardly any page has a second click. Either a click ends the page, or the log keeps only one per page."
    if quality.has_rounded_times:
        yield (
            "Timestamps are rounded to the minute, so a page here may just be everything that a user saw in one "
            "minute. Export exact timestamps if you have them."
        )
    if quality.has_unseen_pages:
        yield (
            "The last pages of sessions have almost no clicks, as when a page is prefetched and logged but never seen. "
            "Click rates are then too low, and clicks wrongly appear to raise continuation."
        )
    if not sample.shows_exits and exit_fatigue.value is None:
        yield "Exit fatigue is withheld: nearly every session is a single page, which the user may not have ended."
    if quality.has_fixed_order:
        yield (
            "Each item nearly always has the same position, so the log cannot separate position bias from relevance. "
            "The fitted simulator then favours the logged order. Shuffle some pages to separate them."
        )


def _about_sampling(quality: DataQuality) -> Iterator[str]:
    if quality.cut:
        yield (
            f"The log looks like the start of a file or a sample of rows: {'; '.join(quality.cut)}. That breaks up "
            "sessions and biases g and q downwards. To make a log smaller, keep all rows of some users."
        )


def why_no_simulator(log: StoredLog, inputs: Inputs, fit: Fit) -> list[str]:
    no_continuation = _why_no_continuation(fit.calibration.continuation, log, inputs.settings)
    return [*filter(None, [no_continuation, _why_no_catalogue(inputs.sessions.items)])]


def about_the_analysis(inputs: Inputs, fit: Fit, checks: Checks, decision: Decision) -> Iterator[str]:
    sessions = inputs.sessions
    calibration = fit.calibration
    findings = decision.findings
    yield from _about_users(
        sessions.outliers, sessions.sums.counts, calibration.ordinary, calibration.fatigue
    )
    yield from _about_sampling(inputs.quality)
    yield from _about_logging(inputs.sample, inputs.quality, fit.evidence.exit_fatigue_rate)
    yield from _about_continuation(calibration.continuation, findings.continuation.claim)
    yield from _about_items(sessions.items, inputs.settings)
    yield from _about_fatigue(calibration.fatigue, findings.fatigue, inputs.sample, inputs.settings)
    yield from _about_frequency(fit.frequency)
    yield from _about_fits(fit.unconverged + checks.unconverged, decision.simulator.unchecked)
