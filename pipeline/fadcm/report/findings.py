"""The few sentences that a report opens with. What they claim is decided in `decision`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import polars as pl

from fadcm.decision.thresholds import NOTABLE_EXAMINED_CONTINUATION, NOTABLE_PAGE_SHARE, REPORTED_TURNOVER
from fadcm.replay.verdict import against_the_benchmark
from fadcm.report.dates import days
from fadcm.report.decision import about_the_gain
from fadcm.report.fatigue_findings import about_fatigue, about_wear
from fadcm.report.numbers import number, percent
from fadcm.report.off_policy import about_the_policy
from fadcm.settings import Settings
from fadcm.summary import BacktestResult, Claims, DecisionEvidence, Estimates, Evidence, Summary

_COMPARED = {
    "pages": "between pages of the same size and number, turning one with a click",
    "items": "between items at the same place, going on from one that was clicked",
    "examined": "going on from an item that was looked at and clicked",
}


def findings(summary: Summary, tables: Mapping[str, pl.DataFrame]) -> list[str]:
    if summary.command == "evaluate" and summary.evaluation:
        return list(about_the_policy(summary.evaluation))
    if summary.log:
        return [*_about_the_log(summary, tables), *_about_the_comparison(summary)]
    return [
        f"In the {name} world, {_within(world.verdict)}"
        for name, world in summary.worlds.items()
        if world.verdict
    ]


def _about_the_log(summary: Summary, tables: Mapping[str, pl.DataFrame]) -> Iterator[str]:
    estimates = summary.estimates
    claims = summary.claims
    evidence = summary.evidence
    assert summary.log and estimates and claims and evidence and summary.check and summary.grounds
    yield _about_the_ranker(claims, summary.grounds)
    yield about_fatigue(claims, estimates.fatigue_rate, evidence, tables)
    if estimates.g_minus_q.value is None:
        yield (
            f"The log has {summary.log.impressions:,} impressions and {summary.log.clicks:,} clicks, "
            "but not both g and q."
        )
    else:
        yield _about_g_and_q(estimates, tables)
        yield _about_staying(claims, evidence)
    yield from about_wear(estimates, evidence)
    if time := " ".join(_about_time(summary.grounds)):
        yield time
    if summary.reranker and summary.grounds.about == "list" and (gain := about_the_gain(summary.reranker)):
        yield gain
    yield summary.check.verdict


def _within(sentence: str) -> str:
    return sentence.replace("There is", "there is", 1)


def _about_the_comparison(summary: Summary) -> Iterator[str]:
    """One line. The report's section on policies has the rest."""
    fitted = summary.worlds.get("fitted")
    assert summary.claims and summary.evidence
    if not (fitted and fitted.verdict):
        return
    if summary.claims.winner:
        best = fitted.regret[summary.claims.winner]
        loss = f"it loses {percent(best.share)} of the possible clicks"
        line = f"Of the policies replayed in the simulator, “{best.label}” wins: {loss}."
    elif summary.evidence.too_noisy:
        line = f"In the replay of policies, {_within(fitted.verdict)}"
    else:
        line = "No policy is a clear winner of the replay in the simulator."
    if fitted.caveat and not summary.evidence.too_noisy:
        line += " This rests on fatigue that is unknown."
    yield line


def comparison_notes(
    summary: Summary, tables: Mapping[str, pl.DataFrame], settings: Settings
) -> dict[str, str]:
    """By the part of the section on policies that each belongs to."""
    if not (summary.evidence and "regret" in tables) or summary.evidence.too_noisy:
        return {}
    notes = {}
    if cold := summary.worlds["fitted"].cold_verdict:
        notes["fitted"] = f"Among policies that start with no log, {_within(cold)}"
    of_paper = (tables[table].filter(world="paper") for table in ("regret", "regret_differences"))
    if benchmark := against_the_benchmark(*of_paper):
        notes["paper"] = benchmark
    if "win_shares" in tables:
        shares = tables["win_shares"]
        label, family = shares.sort("mean", "policy").select("label", "family").row(0)
        of_family = shares.filter(family=family)["win_share"]
        wins = "It or another setting of its family wins" if len(of_family) > 1 else "It wins"
        notes["draws"] = (
            f"Over these {settings.draws} worlds, “{label}” has the least regret. "
            f"{wins} in {percent(float(of_family.sum()), 0)} of them."
        )
    return notes


def _about_the_ranker(claims: Claims, grounds: DecisionEvidence) -> str:
    opening = {
        "personal": "The ranker is personal, or goes by a context that the log does not name",
        "shared": "The ranker shows no sign of being personal",
        "unknown": "Whether the ranker is personal is unknown",
    }[claims.ranker]
    return f"{opening}: {grounds.ranker_sign}."


def _about_time(grounds: DecisionEvidence) -> Iterator[str]:
    if grounds.days_good is not None and (grounds.turnover or 0) >= REPORTED_TURNOVER:
        yield (
            f"On a typical day, {percent(grounds.turnover, 0)} of what is shown is gone 24 hours later, so a list "
            f"loses a fifth of its items in {days(grounds.days_good)}."
        )
    elif grounds.turnover is not None:
        yield f"On a typical day, under {percent(REPORTED_TURNOVER, 0)} of what is shown is gone 24 hours later."
    if grounds.ended_items:
        yield f"Of the most-clicked items, {grounds.ended_items:,} are no longer shown."
    if grounds.half_life_days:
        yield f"Click rates drift, so an impression counts half after {days(grounds.half_life_days)}."


def about_the_backtest(found: BacktestResult) -> str:
    outcome = {True: "It passed", False: "It failed", None: "That is too little to tell"}[found.passed]
    figures = []
    if found.held_up.value is not None:
        value, low, high = (percent(end, 0) for end in found.held_up)
        figures.append(
            f"they got {value} of their predicted clicks (95% interval {low} to {high}), "
            "allowing for any fall in all clicks"
        )
    if found.gone >= REPORTED_TURNOVER:
        figures.append(f"items that were to make {percent(found.gone, 0)} of the clicks were no longer shown")
    return f"{outcome}: {'; '.join(figures) or 'none of them was shown'}."


def _about_g_and_q(estimates: Estimates, tables: Mapping[str, pl.DataFrame]) -> str:
    g = estimates.g.value
    q = estimates.q.value
    text = f"The log goes on after {percent(g)} of clicks (g) and {percent(q)} of skips (q)."
    share = tables["continuation"]["share_from_pages"][1]
    if share is not None and share > NOTABLE_PAGE_SHARE:
        text += f" Page structure alone accounts for {percent(share, 0)} of q."
    if min(estimates.g_examined.value or 1, estimates.q_examined.value or 1) < NOTABLE_EXAMINED_CONTINUATION:
        text += (
            " Users also leave unseen within a page: from an item that they really looked at, "
            f"{percent(estimates.g_examined.value)} go on after a click "
            f"and {percent(estimates.q_examined.value)} after a skip."
        )
    return text


def _about_staying(claims: Claims, evidence: Evidence) -> str:
    if evidence.staying_doubt:
        return f"Whether a click keeps users is unknown: {evidence.staying_doubt}."
    value, low, high = (number(100 * (end or 0), 1) for end in evidence.staying)
    opening = {
        "more_after_click": "Users stay more often after a click",
        "less_after_click": "Users stay less often after a click",
        "same": "A click makes little or no difference to staying",
        "unknown": "Whether a click keeps users is unknown",
    }[claims.continuation]
    return f"{opening}: {_COMPARED[evidence.staying_between]} differs by {value} points (95% interval {low} to {high})."
