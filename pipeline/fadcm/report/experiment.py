"""An A/B test's read-out in words."""

from __future__ import annotations

from collections.abc import Iterator

from fadcm.report.numbers import percent
from fadcm.stats.sequential import SequentialEstimate
from fadcm.summary import ExperimentResult

METRICS = {
    "clicks_per_session": "clicks per session",
    "clicks_per_user": "clicks per user",
    "value_per_user": "value per user",
}
_OPENINGS = {
    "serve": "Serve the re-ranker: it won its A/B test.",
    "test": "Keep the A/B test running: it is not decided yet.",
    "keep": "Keep today's ranking: the re-ranker lost its A/B test.",
}


def _signed(value: float | None) -> str:
    return f"{value or 0:+z.1%}"


def _lift(found: SequentialEstimate, metric: str) -> str:
    if found.value is None:
        return f"too little data for a lift in {METRICS[metric]}"
    interval = ""
    if found.sequential_low is not None:
        interval = (
            f" (always-valid 95% CI {_signed(found.sequential_low)} to {_signed(found.sequential_high)})"
        )
    return f"{_signed(found.value)} {METRICS[metric]}{interval}"


def _about_an_arm(found: ExperimentResult, name: str) -> str:
    arm = found.arms[name]
    lifts = " and ".join(
        _lift(getattr(arm, metric), metric) for metric in (found.objective, "clicks_per_user")
    )
    control = found.arms[found.control]
    return f"Against “{found.control}” ({control.users:,} users), “{name}” ({arm.users:,}) has {lifts}."


def _what_is_open(found: ExperimentResult) -> str:
    if found.is_too_small:
        return "The arms have too few users or clicks for these intervals to hold."
    assert found.treatment
    has_won = (getattr(found.arms[found.treatment], found.objective).sequential_low or 0) > 0
    if found.more_users is None:
        return (
            "Any lift is too small to matter much." if not has_won else "It may still cost clicks per user."
        )
    aim = "rule out a loss of {} in clicks per user" if has_won else "detect a lift of {}"
    return f"It needs about {found.more_users:,} more users to {aim.format(percent(found.detectable_lift))}."


def verdict(found: ExperimentResult) -> Iterator[str]:
    """The decision, where the test outranks the model."""
    assert found.treatment and found.action
    if found.failed_check:
        yield f"Do not act on the A/B test yet: {found.failed_check.reason}."
        yield f"Next step: {found.failed_check.step[0].lower()}{found.failed_check.step[1:]}"
        return
    yield (
        "The A/B test ended undecided."
        if found.has_ended and found.action == "test"
        else _OPENINGS[found.action]
    )
    yield _about_an_arm(found, found.treatment)
    if found.predicted and found.predicted.value is not None:
        value, low, high = map(_signed, found.predicted)
        yield f"The click model predicted {value} (95% CI {low} to {high})."
    if found.action == "test":
        yield _what_is_open(found)
    elif found.action == "serve" and found.objective != "value_per_user":
        yield "Only clicks were counted. If clicks differ in value, check revenue too."


def about_the_arms(found: ExperimentResult) -> Iterator[str]:
    """What the arms earned, with no inference about the re-ranker."""
    if found.failed_check:
        yield f"The arms cannot be compared: {found.failed_check.reason}. {found.failed_check.step}"
        return
    yield from (_about_an_arm(found, name) for name in found.arms if name != found.control)
    if found.treatment is None:
        yield "If the re-ranker served one of these arms, name it with --treatment."
