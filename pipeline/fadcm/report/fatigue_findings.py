"""The findings on fatigue, and on other kinds of wear."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

import polars as pl

from fadcm.report.numbers import interval, number, percent
from fadcm.stats.estimate import Estimate
from fadcm.summary import Claims, Estimates, Evidence


def _fall(rate: float | None) -> str:
    return percent(1 - math.exp(-(rate or 0)))


def _figures(symbol: str, rate: Estimate) -> str:
    return f"{symbol} = {number(rate.value, 3)}, 95% interval {interval(rate, 3)}"


def _about_extra_terms(tables: Mapping[str, pl.DataFrame]) -> Iterator[str]:
    if len(rates := tables["fatigue_categories"]):
        (most, highest), (least, lowest) = (rates.row(at)[:2] for at in (0, -1))
        yield f"Categories differ: λ runs from {lowest:.2f} for “{least}” to {highest:.2f} for “{most}”. "
    if len(recent := tables["fatigue_recent"]):
        first, second, third = (percent(1 - discount, 0) for discount in recent["discount"])
        yield (
            f"An item is clicked {first} less straight after one of its category, {second} less two places "
            f"after it, and {third} less three places after. "
        )


def about_fatigue(
    claims: Claims, rate: Estimate, evidence: Evidence, tables: Mapping[str, pl.DataFrame]
) -> str:
    figures = f" ({_figures('λ', rate)}; the paper assumes 0.1)" if rate.low is not None else ""
    settle = (
        f" About {evidence.shuffled_sessions:,} shuffled sessions would settle it."
        if evidence.shuffled_sessions
        else ""
    )
    extra = "".join(_about_extra_terms(tables))
    unshuffled = (
        "too few pages were shuffled" if evidence.is_checked_by_shuffle else "the order was not shuffled"
    )

    def what_tires(by_count: str) -> str:
        if evidence.tires_by_count:
            return f"{by_count}{figures}. {extra}"
        return f"{extra}Beyond that, the number of earlier items shows no clear effect{figures}. "

    match claims.fatigue:
        case "cause":
            found = what_tires(
                f"Each earlier item of a category lowers the chance of a click by {_fall(rate.value)}"
            )
            proof = (
                "Shuffled pages show it too" if evidence.is_checked_by_shuffle else "The order was shuffled"
            )
            return f"{found}{proof}, so this is a cause."
        case "association":
            found = what_tires(f"Clicks are {_fall(rate.value)} rarer with each earlier item of a category")
            return f"{found}This is only an association, since {unshuffled}.{settle}"
        case "absent":
            hidden = (
                ""
                if evidence.is_randomized
                else f" {unshuffled.capitalize()}, so a ranker could still be hiding some."
            )
            return (
                "Fatigue in clicks is absent: each earlier item of a category goes with at most "
                f"{_fall(max(rate.high or 0, 0))} fewer clicks{figures}.{hidden}"
            )
    if evidence.fatigue_doubts:
        return f"Fatigue is unknown{figures}: {'; and '.join(evidence.fatigue_doubts)}.{settle}"
    return f"The log cannot tell fatigue from none{figures}.{settle}"


def about_wear(estimates: Estimates, evidence: Evidence) -> Iterator[str]:
    if evidence.shows_exit_fatigue:
        rate = estimates.exit_fatigue_rate
        yield (
            f"Repeats go with leaving: going on from an item is {_fall(rate.value)} rarer with each earlier item "
            f"of its category ({_figures('μ', rate)})."
        )
    if evidence.shows_frequency:
        rate = estimates.frequency_rate
        yield (
            f"A user's clicks on an item are {_fall(rate.value)} rarer with each earlier showing of it "
            f"({_figures('ν', rate)})."
        )
