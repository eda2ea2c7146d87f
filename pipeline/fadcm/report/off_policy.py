"""Sentences on off-policy estimates."""

from __future__ import annotations

from collections.abc import Iterator

from fadcm.decision.off_policy import against_the_log, contradicts
from fadcm.report.labels import EVALUATIONS
from fadcm.report.numbers import significant
from fadcm.stats.estimate import Estimate
from fadcm.summary import Evaluation

_ESTIMATORS = {
    "doubly_robust": "the doubly robust estimate",
    "shrunk": "the doubly robust estimate with shrunk weights",
    "cascade": "the cascade estimate (which accounts for the items higher on the page)",
}


def unit_of(found: Evaluation) -> str:
    return f"{found.outcome} per {found.unit}" + (f" in the first {found.top} positions" if found.top else "")


def with_interval(found: Estimate, unit: str = "") -> str:
    value = f"{significant(found.value)} {unit}".strip()
    if found.low is None:
        return value
    return f"{value} (95% CI {significant(found.low)} to {significant(found.high)})"


def about_the_range(found: Evaluation) -> Iterator[str]:
    limit = "is impossible" if found.outcome == "clicks" else "lies beyond every reward in the log"
    for name, value in found.out_of_range.items():
        yield (
            f"{EVALUATIONS[name]} came out at {significant(value)} {unit_of(found)}, which {limit}, so it was clipped "
            f"to {significant(getattr(found, name).value)}. Do not rely on it: a few very large weights, or "
            "wrong propensities, can cause this."
        )


def about_the_simulator(found: Evaluation, where: str) -> str:
    predicted = found.simulator
    measured = found.best
    if predicted.value is None or measured.value is None or measured.low is None:
        return f"{where}, there are too few clicks to check the simulator."
    outcome = "is contradicted by" if contradicts(predicted, measured) else "agrees with"
    return (
        f"{where}, the simulator {outcome} the off-policy estimate: it predicts "
        f"{significant(predicted.value)} {unit_of(found)}, against {with_interval(measured)}."
    )


def about_the_policy(found: Evaluation) -> Iterator[str]:
    subject = "ranking" if found.unit == "page" else "policy"
    counted = "clicks" if found.outcome == "clicks" else "rewards"
    opening = {
        "unknown": f"Too few {counted} match the new {subject} to compare it with the logged one",
        "same": f"The new {subject} shows no significant difference from the logged one",
        "more": f"The new {subject} would earn more than the logged one",
        "less": f"The new {subject} would earn less than the logged one",
    }[against_the_log(found.trusted_difference or found.difference, found.effective_clicks)]
    yield (
        f"{opening}: {with_interval(found.best, unit_of(found))}, against {significant(found.logged.value)}, "
        f"by {_ESTIMATORS[found.trusted]}."
    )
    others = f"Inverse propensity scoring (IPS) gives {with_interval(found.ips)}"
    if found.trusted != "doubly_robust":
        others = f"The plain doubly robust estimate is {with_interval(found.doubly_robust)}. {others}"
    yield (
        f"{others}, and self-normalised IPS {with_interval(found.snips)}. "
        f"The effective sample size is {found.effective_sample_size:,.0f} rows."
    )
    if found.simulator.value is not None:
        yield about_the_simulator(found, "On the same pages")
