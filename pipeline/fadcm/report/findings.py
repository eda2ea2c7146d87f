"""The few sentences that a report opens with."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

import polars as pl

from fadcm.estimation.estimate import Estimate
from fadcm.report.numbers import interval, number, percent
from fadcm.settings import Settings
from fadcm.summary import Estimates, LogCounts, Summary, WorldResult


def findings(summary: Summary, tables: Mapping[str, pl.DataFrame], settings: Settings) -> list[str]:
    found = list(_about_policies(summary.worlds, tables, settings))
    if summary.log and summary.estimates and summary.check:
        found += [
            _about_staying(summary.log, summary.estimates, tables),
            _about_fatigue(summary.estimates.fatigue_rate),
        ]
        found.append(summary.check.verdict)
    return found


def _about_policies(
    worlds: Mapping[str, WorldResult], tables: Mapping[str, pl.DataFrame], settings: Settings
) -> Iterator[str]:
    for name, world in sorted(worlds.items(), key=lambda named: named[0] != "fitted"):
        if world.verdict:
            yield f"In the {name} world, {world.verdict.replace('There is', 'there is', 1)}"
    if "win_shares" in tables:
        label, share = tables["win_shares"].select("label", "win_share").row(0)
        yield f"“{label}” wins in {percent(share, 0)} of {settings.draws} worlds drawn from the estimates' uncertainty."


def _about_staying(log: LogCounts, estimates: Estimates, tables: Mapping[str, pl.DataFrame]) -> str:
    g, q, difference = estimates.g, estimates.q, estimates.g_minus_q
    if difference.value is None:
        return f"The log has {log.impressions:,} impressions and {log.clicks:,} clicks, but not both g and q."
    if difference.low is None or difference.high is None or difference.low <= 0 <= difference.high:
        verdict = "there is no clear difference"
    else:
        verdict = f"they stay {'more' if difference.value > 0 else 'less'} often after a click"
    text = (
        f"Users go on after {percent(g.value)} of clicks (g) and {percent(q.value)} of skips (q): {verdict}."
    )
    share = tables["continuation"]["share_from_pages"][1]
    if share is not None and share > 0.1:
        text += f" Page structure alone accounts for {percent(share, 0)} of q."
    return text


def _about_fatigue(rate: Estimate) -> str:
    if rate.value is None or rate.low is None or rate.high is None:
        return "The log cannot tell fatigue from none."
    figures = f"λ = {number(rate.value, 3)}, 95% interval {interval(rate, 3)}; the paper assumes 0.1"
    if rate.high < 0:
        return f"Click rates rise with depth ({figures})."
    if rate.low <= 0:
        return f"The log cannot tell fatigue from none ({figures})."
    drop = percent(1 - math.exp(-rate.value))
    return f"Each earlier item of a category lowers the chance of a click by {drop} ({figures})."
