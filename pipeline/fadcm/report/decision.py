"""The lines that a report opens with, at most four. The first is made from `claims.action`."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

from fadcm.decision.thresholds import LONG_LIFE_DAYS, LOW_CATALOGUE_SHARE
from fadcm.report.dates import days
from fadcm.report.numbers import number, percent, significant
from fadcm.stats.estimate import Estimate
from fadcm.summary import Claims, DecisionEvidence, Recommended, RerankerResult, Summary

_OPENINGS = {
    "serve": "Serve {}.",
    "test": "Test {} before you serve it.",
    "keep": "Keep today's ranking: the log shows no gain worth having.",
}
_SUBJECTS = {"list": "the recommended list", "reranker": "the re-ranker"}
_MOST_CAVEATS = 2


def decision(summary: Summary) -> Iterator[str]:
    claims = summary.claims
    grounds = summary.grounds
    assert claims and grounds
    fitted = summary.worlds.get("fitted")
    listed = fitted.recommendation if fitted else None
    reranker = summary.reranker if grounds.about == "reranker" else None
    gain = about_the_gain(reranker) if reranker else _gain(listed, grounds)
    if claims.action == "unknown":
        assert grounds.obstacle
        opening = "Do not act on this log yet" if listed or reranker else "Nothing is recommended"
        yield f"{opening}: {grounds.obstacle.reason}."
        if gain:
            yield gain
        yield f"Next step: {grounds.obstacle.step[0].lower()}{grounds.obstacle.step[1:]}"
        return
    assert gain
    yield _OPENINGS[claims.action].format(_SUBJECTS[grounds.about])
    yield gain
    if reranker:
        support = _support_of_the_reranker(reranker)
        caveats = _caveats_of_the_reranker(reranker, claims, grounds)
    else:
        assert listed
        support = _support(summary, listed, grounds)
        caveats = _caveats(summary, claims, grounds)
    if claims.action != "keep":
        yield support
    if weightiest := " ".join(islice(caveats, _MOST_CAVEATS)):
        yield weightiest


def _more_clicks(gain: Estimate) -> tuple[str, str]:
    """Its size, and its interval."""
    value, low, high = (end or 0 for end in gain)
    more = f"{percent(abs(value))} {'more' if value >= 0 else 'fewer'} clicks"
    return more, f"(95% interval {low:+z.1%} to {high:+z.1%})"


def _gain(found: Recommended | None, grounds: DecisionEvidence) -> str | None:
    if found is None or found.gain.value is None:
        return None
    more, interval = _more_clicks(found.gain)
    sessions = "unshuffled sessions" if grounds.is_baseline_unshuffled else "sessions"
    recent = "day" if grounds.recent_days == 1 else f"{grounds.recent_days} days"
    today = f"your {sessions} really did in the log's last {recent}"
    return f"In the simulator the list earns {more} than {today} {interval}."


def about_the_gain(found: RerankerResult) -> str | None:
    if found.gain.value is None:
        return None
    more, interval = _more_clicks(found.gain)
    how = (
        "Choosing among each page's candidates" if found.among == "candidates" else "By reordering each page"
    )
    return f"{how}, the re-ranker earns {more} than your logged pages in a replay {interval}."


def _confirmed(ours: Estimate, today: Estimate, top: int | None) -> str:
    where = f"in a page's first {top} places" if top else "a page"
    return (
        f"Shuffled pages confirm its order without the simulator: {significant(ours.value)} "
        f"clicks {where}, against {significant(today.value)} today."
    )


def _about_a_test(users: int | None) -> str:
    return f" An A/B test needs about {users:,} users in all." if users else ""


def _support(summary: Summary, found: Recommended, grounds: DecisionEvidence) -> str:
    if grounds.is_confirmed:
        assert summary.evaluation
        today = grounds.unshuffled or summary.evaluation.logged
        return _confirmed(summary.evaluation.best, today, summary.evaluation.top)
    test = _about_a_test(found.ab_test_users)
    return (
        f"A list chosen without the last day held up on that day, but nothing else confirms the gain.{test}"
    )


def _support_of_the_reranker(found: RerankerResult) -> str:
    for check in found.shuffled:
        if check.confirms:
            return _confirmed(check.clicks, check.today, check.top)
    relevance = "correcting your scores" if found.has_scores else "putting better items first"
    parts = f"All of it comes from {relevance}"
    if found.has_fatigue:
        of_fatigue, of_scores = (
            number(100 * (part or 0), 1) for part in (found.from_fatigue, found.from_scores)
        )
        parts = f"Fatigue brings {of_fatigue} points of it, and {relevance} {of_scores}"
    return f"{parts}. No shuffled pages confirm it.{_about_a_test(found.ab_test_users)}"


def _mixed_surfaces(grounds: DecisionEvidence) -> Iterator[str]:
    if grounds.likely_surface:
        yield f"Surfaces may be mixed up: run again with --column surface={grounds.likely_surface}."


def _about_time(claims: Claims, grounds: DecisionEvidence) -> Iterator[str]:
    if grounds.backtest is None or grounds.backtest.passed is None:
        yield "The log is too short to show whether the gain lasts until the next day."
    if claims.action != "keep" and grounds.days_good is not None and grounds.days_good < LONG_LIFE_DAYS:
        yield f"Items turn over, so renew it within {days(grounds.days_good)}."


def _caveats_of_the_reranker(
    found: RerankerResult, claims: Claims, grounds: DecisionEvidence
) -> Iterator[str]:
    """The weightiest first, as in the next."""
    yield from _mixed_surfaces(grounds)
    if claims.ranker == "unknown" and not found.has_scores and claims.action != "serve":
        yield "The log cannot show whether your ranker is personal; if it is, the re-ranker may lose."
    if found.among == "pages" and claims.action != "keep":
        yield "That is a floor: with --candidates it could also choose what to show."
    if found.items:
        yield from _about_time(claims, grounds)
    if claims.fatigue == "unknown":
        yield "The log leaves fatigue open, so the re-ranker applies none to clicks."


def _caveats(summary: Summary, claims: Claims, grounds: DecisionEvidence) -> Iterator[str]:
    assert summary.check and summary.evidence
    yield from _mixed_surfaces(grounds)
    if claims.ranker == "unknown":
        yield "The log cannot show whether your ranker is personal; if it is, the list may lose."
    if summary.check.passed is False:
        yield "The simulator failed a part of its check, which the interval leaves out."
    yield from _about_time(claims, grounds)
    if (share := summary.evidence.catalogue_share) < LOW_CATALOGUE_SHARE:
        yield f"The list has {grounds.live_items} items, which make only {percent(share, 0)} of the log's impressions."
    if claims.fatigue == "unknown":
        yield "The log leaves fatigue open, which may change the best order."
