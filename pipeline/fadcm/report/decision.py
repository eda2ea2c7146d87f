"""The decision in at most four lines: the action, the lift, the evidence for it, and caveats."""

from __future__ import annotations

import shlex
from collections.abc import Iterator
from itertools import islice

from fadcm.decision.overruling import value_flag
from fadcm.decision.thresholds import LONG_LIFE_DAYS, LOW_CATALOGUE_SHARE, NOTABLE_PASSED_OVER
from fadcm.report.dates import days
from fadcm.report.experiment import verdict
from fadcm.report.numbers import number, percent, significant
from fadcm.roles import CATEGORY
from fadcm.stats.estimate import Estimate
from fadcm.summary import Claims, DecisionEvidence, Recommended, RerankerResult, Summary

_OPENINGS = {
    "serve": "Serve {}.",
    "test": "Test {} before you serve it.",
    "keep": "Keep today's ranking: the log shows no worthwhile lift.",
}
_SUBJECTS = {"list": "the recommended list", "reranker": "the re-ranker"}
_MAX_CAVEATS = 2


def decision(summary: Summary) -> Iterator[str]:
    claims = summary.claims
    evidence = summary.grounds
    assert claims and evidence
    if summary.experiment and summary.experiment.decides:
        yield from verdict(summary.experiment)
        return
    fitted = summary.worlds.get("fitted")
    listed = fitted.recommendation if fitted else None
    reranker = summary.reranker if evidence.about == "reranker" else None
    lift = reranker_lift(reranker) if reranker else _list_lift(listed, evidence)
    if claims.action == "unknown":
        blocker = evidence.obstacle
        assert blocker
        opening = "Do not act on this log yet" if listed or reranker else "Nothing is recommended"
        yield f"{opening}: {blocker.reason}."
        if lift:
            yield lift
        yield f"Next step: {blocker.step[0].lower()}{blocker.step[1:]}"
        return
    assert lift
    if claims.action == "keep" and reranker and allows_for_fatigue(reranker):
        yield "Keep today's ranking: your pages already allow for fatigue."
    else:
        yield _OPENINGS[claims.action].format(_SUBJECTS[evidence.about])
    yield lift
    if reranker:
        support = _reranker_support(reranker, evidence)
        caveats = _reranker_caveats(reranker, claims, evidence)
    else:
        assert listed
        support = _list_support(summary, listed, evidence)
        caveats = _list_caveats(summary, claims, evidence)
    if claims.action != "keep":
        yield support
    elif reranker and (earned := about_diversified_pages(reranker)):
        yield earned
    if most_important := " ".join([*_revenue_caveat(claims, evidence), *islice(caveats, _MAX_CAVEATS)]):
        yield most_important


def _size_and_interval(lift: Estimate, outcome: str = "clicks") -> tuple[str, str]:
    value, low, high = (end or 0 for end in lift)
    less = "fewer" if outcome == "clicks" else "less"
    size = f"{percent(abs(value))} {'more' if value >= 0 else less} {outcome}"
    return size, f"(95% CI {low:+z.1%} to {high:+z.1%})"


def _list_lift(found: Recommended | None, evidence: DecisionEvidence) -> str | None:
    if found is None or found.gain.value is None:
        return None
    size, interval = _size_and_interval(found.gain)
    sessions = "unshuffled sessions" if evidence.is_baseline_unshuffled else "sessions"
    recent = "day" if evidence.recent_days == 1 else f"{evidence.recent_days} days"
    return (
        f"The simulator predicts {size} per session with the list than your {sessions} earned "
        f"in the log's last {recent} {interval}."
    )


def reranker_lift(found: RerankerResult) -> str | None:
    if found.gain.value is None:
        return None
    size, interval = _size_and_interval(found.objective, _outcome(found))
    how = "chooses among each page's candidates" if found.among == "candidates" else "reorders each page"
    clicks = ", and {} {}".format(*_size_and_interval(found.gain)) if found.value_gain else ""
    return (
        f"If the re-ranker {how}, a click model predicts {size} than on your logged pages {interval}{clicks}."
    )


def _outcome(found: RerankerResult) -> str:
    return "value" if found.value_gain else "clicks"


def allows_for_fatigue(found: RerankerResult) -> bool:
    return bool(found.over_sorting and (found.over_sorting.low or 0) > 0)


def about_diversified_pages(found: RerankerResult) -> str | None:
    if found.over_sorting is None:
        return None
    size, interval = _size_and_interval(found.over_sorting, _outcome(found))
    how = (
        "Your scores already fall as a category repeats"
        if found.score_fatigue
        else "Your pages already avoid repeats of a category"
    )
    sort = "by a score that does not" if found.score_fatigue else "by score"
    sort += ", times value" if found.value_gain else ""
    return f"{how}. A click model predicts that this earns {size} than sorting {sort} {interval}."


def _confirmation(new: Estimate, today: Estimate, top: int | None, evidence: DecisionEvidence) -> str:
    """Shuffled pages confirm the direction of the lift in the first positions, and not its overall size."""
    baseline = "your ranker's own pages" if evidence.unshuffled else "the shuffle"
    return (
        f"On held-out users' shuffled pages, an off-policy estimate confirms that the new order earns more in the "
        f"first {top} positions than what users get today ({baseline}): {significant(new.value)} clicks per page "
        f"against {significant(today.value)}. The size of the overall lift still comes from the model."
    )


def _test_size(users: int | None, evidence: DecisionEvidence) -> str:
    if not users:
        return ""
    return f" An A/B test needs about {users:,} users in total, over {days(evidence.recent_days)}."


def _list_support(summary: Summary, found: Recommended, evidence: DecisionEvidence) -> str:
    if evidence.is_confirmed:
        assert summary.evaluation
        today = evidence.unshuffled or summary.evaluation.logged
        return _confirmation(summary.evaluation.best, today, summary.evaluation.top, evidence)
    return (
        "A list chosen from the earlier days passed a backtest on the last day, but nothing else confirms the lift."
        f"{_test_size(found.ab_test_users, evidence)}"
    )


def _reranker_support(found: RerankerResult, evidence: DecisionEvidence) -> str:
    for check in found.shuffled:
        if check.confirms:
            return _confirmation(check.clicks, check.today, check.top, evidence)
    relevance = "correcting your scores" if found.has_scores else "putting better items first"
    parts = f"All of the lift comes from {relevance}"
    if found.has_fatigue:
        of_fatigue, of_scores = (
            number(100 * (part or 0), 1) for part in (found.from_fatigue, found.from_scores)
        )
        parts = (
            f"Of that lift, {of_fatigue} percentage points come from reducing fatigue "
            f"and {of_scores} from {relevance}"
        )
    return f"{parts}. No shuffled pages confirm it.{_test_size(found.ab_test_users, evidence)}"


def _revenue_caveat(claims: Claims, evidence: DecisionEvidence) -> Iterator[str]:
    if claims.action != "keep" and not evidence.has_values:
        flag = value_flag(evidence.likely_value)
        yield f"Only clicks were counted. If clicks differ in value, revenue may fall: see {flag}."


def _grouping_caveat(evidence: DecisionEvidence) -> Iterator[str]:
    if evidence.grouping not in (None, CATEGORY):
        yield f"More may be gained with --column {shlex.quote(f'category={evidence.grouping}')}."


def _surface_caveat(evidence: DecisionEvidence) -> Iterator[str]:
    if evidence.likely_surface:
        yield f"The log may mix several surfaces: run again with --column surface={evidence.likely_surface}."


def _time_caveats(claims: Claims, evidence: DecisionEvidence) -> Iterator[str]:
    if evidence.backtest is None or evidence.backtest.passed is None:
        yield "The log is too short to show whether the lift still holds a day later."
    if claims.action != "keep" and evidence.days_good is not None and evidence.days_good < LONG_LIFE_DAYS:
        yield f"Items come and go, so refit within {days(evidence.days_good)}."


def _reranker_caveats(found: RerankerResult, claims: Claims, evidence: DecisionEvidence) -> Iterator[str]:
    """The most important first."""
    if found.has_pins and claims.action != "keep":
        yield "The lift holds only if you pass the re-ranker your pinned slots."
    if found.passed_over >= NOTABLE_PASSED_OVER and claims.action != "keep":
        yield "The lift holds only if you call the re-ranker after every filter."
    yield from _grouping_caveat(evidence)
    yield from _surface_caveat(evidence)
    if claims.ranker == "unknown" and not found.has_scores and claims.action != "serve":
        yield "The log cannot show whether your ranker is personalised; if it is, the re-ranker may lose clicks."
    if found.among == "pages" and claims.action != "keep":
        yield "The lift covers reordering only: with --candidates, the re-ranker could also choose what to show."
    if found.items:
        yield from _time_caveats(claims, evidence)
    if claims.fatigue == "unknown":
        yield "Click fatigue is unknown in this log, so the re-ranker applies none."


def _list_caveats(summary: Summary, claims: Claims, evidence: DecisionEvidence) -> Iterator[str]:
    """The most important first."""
    assert summary.check and summary.evidence
    yield from _surface_caveat(evidence)
    if claims.ranker == "unknown":
        yield "The log cannot show whether your ranker is personalised; if it is, the list may lose clicks."
    if summary.check.passed is False:
        yield "The simulator failed part of its check, and the CI does not cover that error."
    yield from _time_caveats(claims, evidence)
    if (share := summary.evidence.catalogue_share) < LOW_CATALOGUE_SHARE:
        yield (
            f"The list is a large change: its {evidence.live_items} items make up only {percent(share, 0)} "
            "of the log's impressions."
        )
    if claims.fatigue == "unknown":
        yield "Fatigue is unknown in this log, and the best order may depend on it."
