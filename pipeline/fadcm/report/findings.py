"""The findings, as sentences. What they may claim is settled in `fadcm.decision`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import polars as pl

from fadcm.decision import thresholds
from fadcm.replay.verdict import against_the_benchmark
from fadcm.report.dates import days
from fadcm.report.decision import about_diversified_pages, reranker_lift
from fadcm.report.experiment import about_the_arms, verdict
from fadcm.report.fatigue_findings import about_exit_fatigue, about_fatigue, about_frequency, about_groupings
from fadcm.report.labels import simulator
from fadcm.report.log_replay import about_the_replay, against_the_simulator
from fadcm.report.numbers import number, percent
from fadcm.report.off_policy import about_the_policy
from fadcm.settings import Settings
from fadcm.summary import BacktestResult, Claims, DecisionEvidence, Estimates, Evidence, Summary

_CONTINUING = {  # by what was compared: the event, and the controls
    "pages": ("load the next page", ", controlling for page size and number"),
    "items": ("continue to the next item", ", controlling for position"),
    "examined": ("continue past an item that they examined", ""),
}


def findings(summary: Summary, tables: Mapping[str, pl.DataFrame]) -> list[str]:
    if summary.command == "evaluate":
        found: list[str] = []
        if (evaluation := summary.evaluation) and evaluation.replay:
            found += about_the_replay(evaluation, tables)
        if evaluation and not evaluation.is_only_replay:
            found += about_the_policy(evaluation)
        if test := summary.experiment:
            found += verdict(test) if test.decides else about_the_arms(test)
        return found
    if summary.log:
        return list(findings_by_topic(summary, tables).values())
    return [
        f"In {simulator(name)}, {_mid_sentence(world.verdict)}"
        for name, world in summary.worlds.items()
        if world.verdict
    ]


def findings_by_topic(summary: Summary, tables: Mapping[str, pl.DataFrame]) -> dict[str, str]:
    """The findings on a log, in the order of `Summary.findings`. Each key is its heading in the report."""
    estimates = summary.estimates
    claims = summary.claims
    evidence = summary.evidence
    assert summary.log and estimates and claims and evidence and summary.check and summary.grounds
    found: dict[str, str | None] = {
        "Your ranker": _about_the_ranker(claims, summary.grounds),
        "Fatigue": about_fatigue(claims, estimates.fatigue_rate, evidence, tables),
    }
    if estimates.g_minus_q.value is None:
        found["Continuation"] = (
            f"The continuation probabilities g and q cannot both be estimated from these "
            f"{summary.log.impressions:,} impressions and {summary.log.clicks:,} clicks."
        )
    else:
        found["Continuation"] = _about_g_and_q(estimates, tables)
        found["After a click"] = _about_continuation(claims, evidence)
    if evidence.shows_exit_fatigue:
        found["Exit fatigue"] = about_exit_fatigue(estimates.exit_fatigue_rate)
    if evidence.shows_frequency:
        found["Prior exposures"] = about_frequency(estimates.frequency_rate)
    found["Change over time"] = " ".join(_about_time(summary.grounds))
    if summary.reranker and summary.grounds.about == "list":
        found["Re-ranker"] = reranker_lift(summary.reranker)
    if summary.reranker:
        found["Your pages"] = about_diversified_pages(summary.reranker)
    if summary.experiment and not summary.experiment.decides:
        found["A/B test"] = " ".join(about_the_arms(summary.experiment))
    if summary.groupings:
        found["Groupings"] = about_groupings(summary.groupings, summary.grounds.grouping, evidence)
    found["Simulator"] = summary.check.verdict
    found["Policies"] = _about_the_comparison(summary)
    if summary.evaluation and summary.evaluation.replay:
        on_log = against_the_simulator(summary.evaluation, tables)
        found["Policies"] = " ".join(filter(None, [found["Policies"], on_log]))
    return {topic: sentence for topic, sentence in found.items() if sentence}


def _mid_sentence(verdict: str) -> str:
    return verdict.replace("There is", "there is", 1)


def _about_the_comparison(summary: Summary) -> str | None:
    """One line. The report's section on the policy comparison has the rest."""
    fitted = summary.worlds.get("fitted")
    assert summary.claims and summary.evidence
    if not (fitted and fitted.verdict):
        return None
    if summary.evidence.too_noisy:
        return f"In the policy comparison, {_mid_sentence(fitted.verdict)}"
    line = "The policy comparison in the fitted simulator has no clear winner."
    if summary.claims.winner:
        best = fitted.regret[summary.claims.winner]
        line = (
            f"“{best.label}” wins the policy comparison in the fitted simulator, "
            f"with {percent(best.share)} fewer clicks than the best possible order."
        )
    return f"{line} This depends on fatigue, which is unknown in this log." if fitted.caveat else line


def comparison_notes(
    summary: Summary, tables: Mapping[str, pl.DataFrame], settings: Settings
) -> dict[str, str]:
    """Further sentences on the policy comparison, keyed by the simulator that they are about, or "draws"."""
    if not (summary.evidence and "regret" in tables) or summary.evidence.too_noisy:
        return {}
    notes = {}
    if cold := summary.worlds["fitted"].cold_verdict:
        notes["fitted"] = f"Among policies without a warm start from the log, {_mid_sentence(cold)}"
    of_paper = (tables[table].filter(world="paper") for table in ("regret", "regret_differences"))
    if benchmark := against_the_benchmark(*of_paper):
        notes["paper"] = benchmark
    if "win_shares" in tables:
        shares = tables["win_shares"]
        label, family = shares.sort("mean", "policy").select("label", "family").row(0)
        of_family = shares.filter(family=family)["win_share"]
        wins = "That algorithm, in any of its settings, wins" if len(of_family) > 1 else "It wins"
        notes["draws"] = (
            f"Over these {settings.draws} draws, “{label}” has the lowest mean regret. "
            f"{wins} in {percent(float(of_family.sum()), 0)} of them."
        )
    return notes


def _about_the_ranker(claims: Claims, evidence: DecisionEvidence) -> str:
    opening = {
        "personal": "The ranker is personalised, or uses a context that the log lacks",
        "shared": "The ranker shows no sign of personalisation",
        "unknown": "Whether the ranker is personalised is unknown",
    }[claims.ranker]
    return f"{opening}: {evidence.ranker_sign}."


def _about_time(evidence: DecisionEvidence) -> Iterator[str]:
    gone = "of a typical day's impressions are of items that are no longer shown a day later"
    if evidence.days_good is not None and (evidence.turnover or 0) >= thresholds.REPORTED_TURNOVER:
        yield (
            f"About {percent(evidence.turnover, 0)} {gone}, so a fixed list loses "
            f"{percent(thresholds.STALE_SHARE, 0)} of its items in {days(evidence.days_good)}."
        )
    elif evidence.turnover is not None:
        yield f"Under {percent(thresholds.REPORTED_TURNOVER, 0)} {gone}."
    if ended := evidence.ended_items:
        yield f"Of the most-clicked items, {ended:,} {'is' if ended == 1 else 'are'} no longer shown."
    if evidence.half_life_days:
        yield (
            "Click rates drift, so older impressions are down-weighted, "
            f"with a half-life of {days(evidence.half_life_days)}."
        )


def about_the_backtest(found: BacktestResult) -> str:
    outcome = {True: "passed", False: "failed", None: "has too little data to pass or fail"}[found.passed]
    figures = []
    if found.held_up.value is not None:
        value, low, high = (percent(end, 0) for end in found.held_up)
        figures.append(
            f"the items got {value} of their predicted clicks (95% CI {low} to {high}), "
            "adjusted for any overall fall in clicks"
        )
    if found.gone >= thresholds.REPORTED_TURNOVER:
        figures.append(
            f"items that were expected to bring {percent(found.gone, 0)} of the clicks were no longer shown"
        )
    return f"The backtest {outcome}: {'; '.join(figures) or 'none of the items was shown'}."


def _about_g_and_q(estimates: Estimates, tables: Mapping[str, pl.DataFrame]) -> str:
    text = (
        f"A session continues to another impression after {percent(estimates.g.value)} of clicks (g) "
        f"and {percent(estimates.q.value)} of skips (q)."
    )
    share = tables["continuation"]["share_from_pages"][1]
    if share is not None and share > thresholds.NOTABLE_PAGE_SHARE:
        text += (
            f" Page size inflates q: in {percent(share, 0)} of continuations after a skip, "
            "the next impression was already on the same page."
        )
    g = estimates.g_examined.value
    q = estimates.q_examined.value
    if min(g or 1, q or 1) < thresholds.NOTABLE_EXAMINED_CONTINUATION:
        text += (
            " Users also leave partway through a page: from an item that they examined, "
            f"an estimated {percent(g)} continue after a click and {percent(q)} after a skip."
        )
    return text


def _about_continuation(claims: Claims, evidence: Evidence) -> str:
    unknown = "Whether users continue more often after a click is unknown"
    if evidence.staying_doubt:
        return f"{unknown}: {evidence.staying_doubt}."
    event, controls = _CONTINUING[evidence.staying_between]
    value, low, high = (100 * (end or 0) for end in evidence.staying)
    if value < 0:
        value, low, high, direction = -value, -high, -low, "less"
    else:
        direction = "more"
    difference = (
        f"{number(value, 1)} percentage points {direction} likely to {event} after a click "
        f"(95% CI {number(low, 1)} to {number(high, 1)}){controls}."
    )
    match claims.continuation:
        case "same":
            return f"A click makes little or no difference to continuation. The estimate is {difference}"
        case "unknown":
            return f"{unknown}. The estimate is inconclusive: {difference}"
    return f"Users are {difference}"
