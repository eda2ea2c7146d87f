"""Whether the simulator fits the log. An error counts only if it is both significant and large.

The check passes only if it had the power to detect a gross error.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from fadcm.decision import thresholds
from fadcm.decision.evidence import (
    HELD_OUT_USERS,
    LAST_DAY,
    CheckEvidence,
    DataQuality,
    HoldoutErrors,
    Residual,
    SessionGap,
)

_Z = thresholds.STRICT.bonferroni(thresholds.SIMULATOR_TESTS).z
_MEASURES = {"length": "Session lengths", "clicks": "Clicks per session"}


class Misspecification(NamedTuple):
    topic: str
    detail: str
    split: str | None = None

    def __str__(self) -> str:
        return (
            f"{self.topic} ({self.split}): {self.detail}." if self.split else f"{self.topic}: {self.detail}."
        )


class SimulatorVerdict(NamedTuple):
    errors: tuple[Misspecification, ...]
    unchecked: tuple[str, ...]  # where even a gross error could have been missed

    @property
    def passed(self) -> bool | None:
        """None if the check lacked power. A log too short to hold out its last day can still pass."""
        if self.errors:
            return False
        return None if set(self.unchecked) - {LAST_DAY} else True

    @property
    def sentence(self) -> str:
        if self.passed is None:
            return "There is too little data to tell whether the simulator fits the log."
        if self.passed:
            return "The simulator passes its check: it predicts held-out data with no significant error."
        topics = dict.fromkeys(error.topic.lower() for error in self.errors)
        return f"The simulator fails its check on held-out data. What it gets wrong: {', '.join(topics)}."


def _is_off(residual: Residual, tolerance: float) -> bool:
    return abs(residual.observed - residual.predicted) > max(_Z * residual.standard_error, tolerance)


def _clicks_are_off(residual: Residual) -> bool:
    return _is_off(residual, thresholds.CLICK_TOLERANCE * residual.predicted)


def _click_errors(holdout: HoldoutErrors) -> Iterator[tuple[str, str]]:
    for overall in filter(_clicks_are_off, (holdout.catalogue_clicks, holdout.clicks)):
        yield "Clicks", f"there are {overall.observed / overall.predicted:.2f} times as many as predicted"
        return
    by_topic = {
        "Position in the session": holdout.clicks_by_position,
        "Same-category count": holdout.clicks_by_count,
    }
    for topic, groups in by_topic.items():
        off = [
            f"{group.observed / group.predicted:.2f} times the prediction {name}"
            for name, group in groups.items()
            if _clicks_are_off(group)
        ]
        if off:
            yield topic, f"clicks are {', '.join(off)}"
    if wrong := sum(map(_clicks_are_off, holdout.clicks_by_decile)):
        tolerance = f"{thresholds.CLICK_TOLERANCE:.0%}"
        yield (
            "Calibration",
            f"{wrong} of 10 deciles of predicted click probability are off by over {tolerance}",
        )
    for model, loss in holdout.losses.items():
        if loss.observed > loss.predicted and _is_off(loss, thresholds.LOSS_TOLERANCE * loss.predicted):
            yield "Clicks", f"the fitted simulator predicts them worse than the model “{model}”"


def _exit_errors(holdout: HoldoutErrors) -> Iterator[tuple[str, str]]:
    """An error by click usually shows by page number too, so only the first grouping that is off is reported."""
    for groups in (holdout.exits_by_click, holdout.exits_by_number):
        off = {name: group for name, group in groups.items() if _is_off(group, thresholds.EXIT_TOLERANCE)}
        for name, group in off.items():
            yield (
                "Exits",
                f"{name} is {group.observed:.3f} in the log, and {group.predicted:.3f} in the simulator",
            )
        if off:
            return


def _critical_distance(gap: SessionGap) -> float:
    return thresholds.VERY_STRICT.kolmogorov * gap.scale


def _errors(checks: CheckEvidence, quality: DataQuality) -> Iterator[Misspecification]:
    if quality.filtered_unit:
        detail = f"hardly any {quality.filtered_unit} is without a click, which real traffic never gives"
        yield Misspecification("A filtered log", detail)
    for holdout in checks.holdouts:
        for topic, detail in (*_click_errors(holdout), *_exit_errors(holdout)):
            yield Misspecification(topic, detail, holdout.name)
    for gap in checks.sessions:
        if gap.distance > max(thresholds.SESSION_TOLERANCE, _critical_distance(gap)):
            detail = f"the logged and simulated cumulative shares are up to {gap.distance:.0%} apart"
            yield Misspecification(_MEASURES[gap.measure], detail)


def _underpowered(holdout: HoldoutErrors) -> Iterator[str]:
    if _Z * holdout.clicks.standard_error > thresholds.DETECTABLE_CLICK_ERROR * holdout.clicks.predicted:
        yield "clicks"
    if _Z * holdout.exits.standard_error > thresholds.DETECTABLE_EXIT_ERROR:
        yield "exits"


def _unchecked(checks: CheckEvidence) -> Iterator[str]:
    holdouts = {holdout.name: holdout for holdout in checks.holdouts}
    yield from _underpowered(holdouts[HELD_OUT_USERS]) if HELD_OUT_USERS in holdouts else [HELD_OUT_USERS]
    if LAST_DAY not in holdouts or any(_underpowered(holdouts[LAST_DAY])):
        yield LAST_DAY
    if HELD_OUT_USERS in holdouts:
        limit = thresholds.DETECTABLE_SESSION_GAP
        powered = {gap.measure for gap in checks.sessions if _critical_distance(gap) <= limit}
        yield from (name.lower() for measure, name in _MEASURES.items() if measure not in powered)


def simulator_verdict(checks: CheckEvidence, quality: DataQuality) -> SimulatorVerdict:
    return SimulatorVerdict(tuple(_errors(checks, quality)), tuple(_unchecked(checks)))
