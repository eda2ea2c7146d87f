"""Sentences on model-free estimates."""

from __future__ import annotations

from collections.abc import Iterator

from fadcm.decision.off_policy import against_the_log, contradicts
from fadcm.report.numbers import EVALUATIONS, significant
from fadcm.stats.estimate import Estimate
from fadcm.summary import Evaluation

_BY = {
    "doubly_robust": "the doubly robust estimate",
    "shrunk": "the doubly robust estimate with shrunk weights",
    "cascade": "the cascade estimate (which allows for the items above)",
}


def unit_of(found: Evaluation) -> str:
    return f"{found.outcome} a {found.unit}" + (f" in the first {found.top} places" if found.top else "")


def _with_interval(found: Estimate) -> str:
    if found.low is None:
        return significant(found.value)
    return f"{significant(found.value)} (95% interval {significant(found.low)} to {significant(found.high)})"


def about_the_range(found: Evaluation) -> Iterator[str]:
    limit = "is impossible" if found.outcome == "clicks" else "lies beyond every reward in the log"
    for name, value in found.out_of_range.items():
        yield (
            f"{EVALUATIONS[name]} came out at {significant(value)} {unit_of(found)}, which {limit}, so it was cut "
            f"to {significant(getattr(found, name).value)}. Do not rely on it: a few heavy rows or wrong chances "
            "do that."
        )


def about_the_simulator(found: Evaluation, where: str) -> str:
    ours = found.simulator
    free = found.best
    if ours.value is None or free.value is None or free.low is None:
        return f"{where}, there are too few clicks to check the simulator."
    outcome = "is contradicted by" if contradicts(ours, free) else "agrees with"
    return (
        f"{where}, the simulator {outcome} the model-free estimate: it predicts "
        f"{significant(ours.value)} {unit_of(found)}, against {_with_interval(free)}."
    )


def about_the_policy(found: Evaluation) -> Iterator[str]:
    subject = "ranking" if found.unit == "page" else "policy"
    counted = "clicks" if found.outcome == "clicks" else "rewards"
    opening = {
        "unknown": f"Too few {counted} bear on the {subject} to tell how it compares with the log",
        "same": f"The {subject} shows no clear difference from what was logged",
        "more": f"The {subject} would earn more than what was logged",
        "less": f"The {subject} would earn less than what was logged",
    }[against_the_log(found.trusted_difference or found.difference, found.effective_clicks)]
    yield (
        f"{opening}: {_with_interval(found.best)} {unit_of(found)} by {_BY[found.trusted]}, "
        f"against {significant(found.logged.value)}."
    )
    others = f"IPS gives {_with_interval(found.ips)}"
    if found.trusted != "doubly_robust":
        others = f"Plain doubly robust gives {_with_interval(found.doubly_robust)}, IPS {_with_interval(found.ips)}"
    yield (
        f"{others}, and self-normalised IPS {_with_interval(found.snips)}. "
        f"The effective sample size is {found.effective_sample_size:,.0f} rows."
    )
    if found.simulator.value is not None:
        yield about_the_simulator(found, "On the same pages")
