"""What an A/B test says about the re-ranker, and how many users it needs."""

from __future__ import annotations

import math

from fadcm.decision import thresholds
from fadcm.decision.blockers import Blocker
from fadcm.decision.evidence import Action, Experiment
from fadcm.stats.estimate import Z_95
from fadcm.stats.sequential import NormalMixture, SequentialEstimate

ALWAYS_VALID = NormalMixture(thresholds.TYPICAL_LIFT, thresholds.NOMINAL.alpha)
"""For the logarithm of a ratio between arms."""


def failed_check(experiment: Experiment) -> Blocker | None:
    two_arms = experiment.users_in_two_arms
    if two_arms > thresholds.MAX_IN_TWO_ARMS * (experiment.users + two_arms):
        reason = f"{two_arms:,} users are in two arms of the A/B test"
        return Blocker(
            "two_arms", reason, "Assign the arm by a hash of the user id that you log, and start again."
        )
    if experiment.sample_ratio_p < thresholds.VERY_STRICT.alpha:
        counts = ", ".join(f"{arm.users:,} in {name}" for name, arm in experiment.arms.items())
        return Blocker(
            "sample_ratio",
            f"the A/B test has a sample ratio mismatch (users: {counts})",
            "If the arms are meant to be unequal, give their shares with --split. Otherwise find where users are lost.",
        )
    return None


def is_large_enough(experiment: Experiment, name: str) -> bool:
    """Whether this arm and the control have the users and clicks that a normal approximation needs."""
    return all(
        arm.users >= thresholds.MIN_CASES and arm.clicks >= thresholds.MIN_EVENTS
        for arm in (experiment.arms[name], experiment.arms[experiment.control])
    )


def sign(lift: SequentialEstimate) -> int:
    """1 or -1 if the always-valid interval lies above or below zero; otherwise 0."""
    return int((lift.sequential_low or 0) > 0) - int((lift.sequential_high or 0) < 0)


def _costs_nothing(lift: SequentialEstimate) -> bool:
    return lift.low is not None and ((lift.value or 0) >= 0 or lift.low > -thresholds.MIN_LIFT)


def action_of(experiment: Experiment) -> Action:
    """It needs a treatment. Clicks per user are a guardrail, since fewer sessions can raise clicks per session."""
    assert experiment.treatment
    if failed_check(experiment):
        return "unknown"
    if not is_large_enough(experiment, experiment.treatment):
        return "test"
    lifts = experiment.arms[experiment.treatment].lifts
    objective = lifts[experiment.objective]
    guardrail = lifts["clicks_per_user"]
    if sign(objective) < 0 or sign(guardrail) < 0:
        return "keep"
    return "serve" if sign(objective) > 0 and _costs_nothing(guardrail) else "test"


def _rounded_up(users: float) -> int:
    """To two digits."""
    step = 10 ** (int(math.log10(max(users, 10))) - 1)
    return int(math.ceil(users / step) * step)


def users_for_a_test(user_variance: float, lift: float) -> int | None:
    """Users in two equal arms together. `user_variance` is a user's contribution to the metric's relative variance."""
    if lift < 1e-4 or not user_variance:
        return None
    needed_error = ALWAYS_VALID.standard_error_to_detect(math.log1p(lift), thresholds.POWER)
    return _rounded_up(max(4 * user_variance / needed_error**2, 2 * thresholds.MIN_CASES))


def more_users(experiment: Experiment, predicted: float | None) -> tuple[int, float] | None:
    """How many more users, in all arms, an open test needs, and the lift that they would detect.

    That lift is the predicted one. Once the test has ruled it out or passed the size for it, it is the measured
    one, and then the smallest that matters. If only the guardrail is open, it is the loss to rule out.
    """
    assert experiment.treatment
    lifts = experiment.arms[experiment.treatment].lifts
    found = lifts[experiment.objective]
    is_plausible = predicted is not None and predicted <= (found.high or 0)
    targets = [predicted if is_plausible else None, found.value, thresholds.MIN_LIFT]
    if sign(found) > 0:
        found = lifts["clicks_per_user"]
        targets = [thresholds.MIN_LIFT]
    if found.value is None or found.high is None:
        return None
    user_variance = experiment.users * ((math.log1p(found.high) - math.log1p(found.value)) / Z_95) ** 2 / 4
    for target in targets:
        if target and target >= thresholds.MIN_LIFT:
            needed = users_for_a_test(user_variance, target) or 0
            if needed > experiment.users:
                return _rounded_up(needed - experiment.users), target
    return None
