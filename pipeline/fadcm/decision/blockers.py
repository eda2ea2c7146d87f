"""The reasons to withhold a proposal's lift, each with the cheapest step that would remove it.

They are in order of priority. Faults of the log come first, since they can cause the others.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from fadcm.decision import backtest, off_policy, thresholds
from fadcm.decision.evidence import (
    CheckEvidence,
    DataQuality,
    FitEvidence,
    LogTraits,
    Proposal,
    RerankerReplay,
)
from fadcm.decision.fatigue import CLICK_EVENTS
from fadcm.decision.findings import Findings, findings_of
from fadcm.decision.overruling import value_flag
from fadcm.decision.ranker import times_its_items

NAMES = {"reranker": "re-ranker", "list": "list"}
MORE_DAYS = "Run again with more days of the log."
SHUFFLE = "Shuffle a few percent of pages, and mark them with --column randomized=NAME."
CANDIDATES = "Log each page's candidates, and give them with --candidates."
_SCORES = "Log each impression's score and each page's candidates, for --column score=NAME and --candidates."
_RANK_LIVE = "Keep ranking live: click rates from yesterday cannot keep up."


class Blocker(NamedTuple):
    name: str
    reason: str
    step: str


def is_confirmed(proposal: Proposal, checks: CheckEvidence) -> bool:
    """Shuffled pages are checked in clicks, so they cannot confirm a lift in value."""
    confirms = (off_policy.confirms(check, checks.unshuffled_clicks) for check in proposal.off_policy)
    return not proposal.is_in_value and any(confirms)


def _no_list(fit: FitEvidence, findings: Findings) -> Iterator[Blocker]:
    if not fit.has_simulator:
        yield Blocker("no_simulator", "the log gives no simulator", "See the first warning.")
    if findings.too_thin:
        yield Blocker("thin_catalogue", findings.too_thin, "Run again with more of the log.")
    if fit.traits.has_values or fit.traits.has_pins:
        reason = "the list allows for neither values nor pinned slots"
        yield Blocker("values_or_pins", reason, "Use the re-ranker, which allows for both.")


def _faulty_log(quality: DataQuality) -> Iterator[Blocker]:
    if quality.clicks_are_events:
        yield Blocker("click_events", CLICK_EVENTS, "Read them as events, with --attribution 30m.")
    if quality.filtered_unit:
        step = "Export the impressions without a click too."
        yield Blocker("filtered_log", "the log was filtered by its clicks", step)
    if quality.cut:
        step = "Export all rows of some users, with every item that they saw."
        yield Blocker("cut_log", f"the log looks like a sample of rows, since {quality.cut[0]}", step)
    if quality.has_unseen_pages:
        yield Blocker(
            "unseen_pages",
            "the last pages of sessions have hardly a click, as when a page is prefetched and never seen",
            "Log a page only once it comes into view, or drop the unseen ones with --where.",
        )


def _score_step(traits: LogTraits) -> str | None:
    """The next step, if the log's own scores are what needs fixing."""
    if traits.names_scores and not traits.has_scores:
        return "Fix the score, which was given but ignored: the warnings say what is wrong."
    return _for_unscored_pages(traits)


def more_pages(traits: LogTraits) -> str:
    """How to get more pages for the re-ranker's replay."""
    return _for_unscored_pages(traits) or MORE_DAYS


def _for_unscored_pages(traits: LogTraits) -> str | None:
    if traits.unscored_pages > thresholds.MAX_UNSCORED_PAGES:
        return f"Log a score for every impression: {traits.unscored_pages:.0%} of the pages lack one, and are left out."
    return None


def _better_informed_ranker(fit: FitEvidence, findings: Findings) -> Iterator[Blocker]:
    """The ranker uses something that the items' overall click rates lack."""
    if findings.ranker.claim == "personal":
        step = _score_step(fit.traits) or _SCORES
        if surface := fit.traits.likely_surface:
            step = f"Run again with --column surface={surface}, in case the surface explains it."
        reason = "your ranker shows different users different items, so one order for all may lose clicks"
        yield Blocker("personal_ranker", reason, step)
    if times_its_items(fit.ranker):
        reason = "your ranker shows items at the hours when they do best, which a fixed order cannot"
        yield Blocker("timed_ranker", reason, _score_step(fit.traits) or _SCORES)


def _unexplained_order(traits: LogTraits, replay: RerankerReplay) -> Iterator[Blocker]:
    """The ranker acts on something that its scores lack, which re-ranking by those scores would undo."""
    by_value = "" if traits.has_values else f" Give any bid with {value_flag(traits.likely_value)}."
    if not traits.scores_explain_order:
        yield Blocker(
            "unexplained_order",
            "the scores do not explain the order of your pages, so your ranker knows more than they say",
            f"Log the click score that each page was sorted by.{by_value} Mark fixed slots with --column pinned=NAME.",
        )
    if not traits.clicks_rise_with_scores:
        yield Blocker(
            "mixed_scores",
            "some higher scores get far fewer clicks than lower ones, as when two models' scores are mixed",
            f"Name the model with --column surface={traits.likely_model or 'NAME'}, "
            "or mark boosted items with --column pinned=NAME.",
        )
    most = thresholds.MAX_PASSED_OVER if traits.is_order_checked else thresholds.NOTABLE_PASSED_OVER
    if replay.passed_over >= most:
        yield Blocker(
            "passed_over",
            f"your ranker did not show {replay.passed_over:.0%} of the candidates that it scored highest",
            f"Log the candidates after every filter.{by_value} Mark fixed slots with --column pinned=NAME.",
        )
    if replay.preference_cost > thresholds.MAX_PREFERENCE_COST:
        yield Blocker(
            "preferred_items",
            "your ranker favours some items beyond what their scores and clicks explain, as with bids or boosts",
            f"Mark promoted items with --column pinned=NAME.{by_value}",
        )


def _fixed_order(quality: DataQuality) -> Iterator[Blocker]:
    if quality.has_fixed_order:
        reason = (
            "each item nearly always has the same position, so position bias cannot be told from relevance"
        )
        yield Blocker("fixed_order", reason, SHUFFLE)


def _changing_items(fit: FitEvidence, checks: CheckEvidence) -> Iterator[Blocker]:
    if backtest.turns_over_fast(fit.recent):
        reason = f"{fit.recent.turnover:.0%} of what is shown is gone a day later, so no list would last"
        yield Blocker("fast_turnover", reason, _RANK_LIVE)
    if not fit.catalogue.live_items:
        reason = "none of the catalogue's items is still being shown"
        yield Blocker("no_live_items", reason, "Leave the old days out with --window.")
    if checks.backtest is None or backtest.passed(checks.backtest) is not False:
        return
    share, gone = checks.backtest
    if gone > thresholds.STALE_SHARE:
        reason = f"the backtest failed: {gone:.0%} of a list chosen earlier was gone on the last day"
        yield Blocker("backtest_items_gone", reason, _RANK_LIVE)
    else:
        yield Blocker(
            "backtest_shortfall",
            f"the backtest failed: items chosen earlier got {share.value:.0%} of their predicted clicks",
            "Run again after another day, with a shorter --window if something changed.",
        )


def _ab_test(proposal: Proposal) -> str:
    return f"Only an A/B test of the {NAMES[proposal.subject]} can tell."


def _refuted_by_shuffled_pages(proposal: Proposal, checks: CheckEvidence) -> Iterator[Blocker]:
    name = NAMES[proposal.subject]
    if any(off_policy.contradicts(check.predicted, check.measured) for check in proposal.off_policy):
        reason = f"the shuffled pages contradict the model behind the {name}"
        yield Blocker("contradicted", reason, _ab_test(proposal))
    loses = any(off_policy.loses(check, checks.unshuffled_clicks) for check in proposal.off_policy)
    if loses and not proposal.is_in_value:
        reason = f"the shuffled pages show that your ranker orders a page better than the {name} does"
        yield Blocker("loses_to_the_ranker", reason, _ab_test(proposal))


def _unvalidated_item_rates(fit: FitEvidence, checks: CheckEvidence, proposal: Proposal) -> Iterator[Blocker]:
    bias = abs(checks.simulator_bias.value or 0)
    if checks.simulator_bias.sign(thresholds.VERY_STRICT.z) and bias > thresholds.MAX_SIMULATOR_BIAS:
        reason = f"the simulator's clicks per session are {bias:.0%} off the log's"
        yield Blocker("simulator_bias", reason, _ab_test(proposal))
    today = fit.recent.baseline.clicks
    if not today.value or today.low is None:
        yield Blocker(
            "no_baseline", "too few recent sessions have ended to measure today's clicks", MORE_DAYS
        )
    if backtest.passed(checks.backtest) is None and not is_confirmed(proposal, checks):
        step = (
            "Run again with a longer --window, of two days or more." if fit.traits.has_window else MORE_DAYS
        )
        reason = (
            "the items' click rates are unchecked, as there is too little data for a backtest on a later day"
        )
        yield Blocker("no_backtest", reason, _score_step(fit.traits) or step)


def _no_replay(replay: RerankerReplay, traits: LogTraits) -> Iterator[Blocker]:
    if replay.among == "pages" and traits.has_single_item_pages:
        step = "Fix the candidates: the warnings say what is wrong." if traits.has_candidates else CANDIDATES
        yield Blocker("single_item_pages", "each page has one item, so there is nothing to reorder", step)
    if replay.among == "pages" and not traits.is_ordered:
        reason = "the log does not give the order within a page"
        yield Blocker("unknown_order", reason, "Give it with --column position=NAME.")
    if replay.pages < thresholds.MIN_REPLAY_PAGES:
        yield Blocker("few_pages", "held-out users have too few recent pages to replay", more_pages(traits))
    if not replay.converged:
        yield Blocker("not_converged", "the re-ranker's fit did not converge", MORE_DAYS)


def _blockers(fit: FitEvidence, checks: CheckEvidence, proposal: Proposal) -> Iterator[Blocker]:
    """The list ranks by the items' overall click rates, and so does a re-ranker without scores.

    Doubts about those rates block both. Shuffled pages test an order of each page, so they can clear the re-ranker.
    """
    findings = findings_of(fit)
    is_list = proposal.subject == "list"
    uses_scores = fit.traits.has_scores and not is_list
    needs_item_rates = is_list or not (uses_scores or is_confirmed(proposal, checks))
    if is_list:
        yield from _no_list(fit, findings)
    yield from _faulty_log(fit.quality)
    if uses_scores and proposal.replay:
        yield from _unexplained_order(fit.traits, proposal.replay)
    if needs_item_rates:
        yield from _better_informed_ranker(fit, findings)
    yield from _fixed_order(fit.quality)
    if needs_item_rates:
        yield from _changing_items(fit, checks)
    yield from _refuted_by_shuffled_pages(proposal, checks)
    if needs_item_rates:
        yield from _unvalidated_item_rates(fit, checks, proposal)
    if proposal.replay:
        yield from _no_replay(proposal.replay, fit.traits)


def first_blocker(fit: FitEvidence, checks: CheckEvidence, proposal: Proposal) -> Blocker | None:
    """Why the proposal's lift must be withheld. It does not depend on the lift, so that need not be computed."""
    return next(_blockers(fit, checks, proposal), None)
