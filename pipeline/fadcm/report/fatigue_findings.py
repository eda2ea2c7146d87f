"""The findings on click fatigue, exit fatigue and prior exposures."""

from __future__ import annotations

import math
import shlex
from collections.abc import Iterator, Mapping

import polars as pl

from fadcm import published
from fadcm.report.numbers import interval, number, percent
from fadcm.roles import CATEGORY
from fadcm.stats.estimate import Estimate
from fadcm.summary import Claims, Evidence, Grouping

_PER_ITEM = "for each earlier item of the same category"


def _decline(rate: float | None) -> str:
    """The relative fall per step, at this exponential rate."""
    return percent(1 - math.exp(-(rate or 0)))


def _rate_with_interval(symbol: str, rate: Estimate) -> str:
    return f"{symbol} = {number(rate.value, 3)}, 95% CI {interval(rate, 3)}"


def _about_extra_terms(tables: Mapping[str, pl.DataFrame]) -> Iterator[str]:
    if len(rates := tables["fatigue_categories"]):
        (most, highest), (least, lowest) = (rates.row(at)[:2] for at in (0, -1))
        yield f"Categories differ: λ ranges from {lowest:.2f} for “{least}” to {highest:.2f} for “{most}”. "
    if len(recent := tables["fatigue_recent"]):
        first, second, third = (percent(1 - discount, 0) for discount in recent["discount"])
        yield (
            f"An item gets {first} fewer clicks straight after one of the same category, {second} fewer two "
            f"positions after it, and {third} fewer three positions after. "
        )


def about_fatigue(
    claims: Claims, rate: Estimate, evidence: Evidence, tables: Mapping[str, pl.DataFrame]
) -> str:
    figures = ""
    if rate.low is not None:
        figures = f" ({_rate_with_interval('λ', rate)}; the paper assumes {published.FATIGUE_RATE})"
    sessions = evidence.shuffled_sessions
    settle = f" About {sessions:,} shuffled sessions would settle it." if sessions else ""
    extra = "".join(_about_extra_terms(tables))
    unshuffled = (
        "too few pages were shuffled" if evidence.is_checked_by_shuffle else "the order was not shuffled"
    )

    def effect(by_count: str) -> str:
        if evidence.tires_by_count:
            return f"{by_count}{figures}. {extra}"
        return f"{extra}Beyond that, the same-category count adds no significant fatigue{figures}. "

    match claims.fatigue:
        case "cause":
            found = effect(
                f"Each earlier item of the same category lowers the click probability by {_decline(rate.value)}"
            )
            proof = (
                "Shuffled pages show it too" if evidence.is_checked_by_shuffle else "The order was shuffled"
            )
            return f"{found}{proof}, so the effect is causal."
        case "association":
            found = effect(f"The click rate is {_decline(rate.value)} lower {_PER_ITEM} in the session")
            return f"{found}This is only an association, since {unshuffled}.{settle}"
        case "absent":
            hidden = f" {unshuffled.capitalize()}, so the ranker could still be masking some fatigue."
            return (
                f"The log shows no click fatigue: the click rate falls by at most {_decline(max(rate.high or 0, 0))} "
                f"{_PER_ITEM}{figures}.{'' if evidence.is_randomized else hidden}"
            )
    if signs := evidence.fatigue_doubts:
        return (
            f"Fatigue is unknown, because the estimate{figures} shows signs of confounding: "
            f"{'; and '.join(signs)}.{settle}"
        )
    return f"The log cannot tell whether there is fatigue{figures}.{settle}"


def about_groupings(groupings: Mapping[str, Grouping], clearest: str | None, evidence: Evidence) -> str:
    rates = "; ".join(
        f"by {name}, {'unknown' if each.fatigue_rate.low is None else _rate_with_interval('λ', each.fatigue_rate)}"
        for name, each in groupings.items()
    )
    advice = "None shows significant fatigue."
    if evidence.fatigue_doubts:
        advice = "The log shows signs of confounding, so none of them is established."
    elif clearest == CATEGORY:
        advice = "Fatigue is clearest by your category, so keep it."
    elif clearest:
        flag = shlex.quote(f"category={clearest}")
        advice = f"Fatigue is clearest by {clearest}, so use that as the category: --column {flag}."
    return f"Fitted together, the fatigue rates are: {rates}. {advice}"


def about_exit_fatigue(rate: Estimate) -> str:
    return (
        f"Users leave sooner when a category repeats: the continuation probability is {_decline(rate.value)} lower "
        f"{_PER_ITEM} ({_rate_with_interval('μ', rate)})."
    )


def about_frequency(rate: Estimate) -> str:
    return (
        f"A user's click rate on an item is {_decline(rate.value)} lower for each prior exposure to that item "
        f"({_rate_with_interval('ν', rate)})."
    )
