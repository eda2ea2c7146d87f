"""An A/B test's read-out under the names of summary.json."""

from __future__ import annotations

from collections.abc import Sequence

from fadcm.decision import experiment as rules
from fadcm.decision.evidence import Arm
from fadcm.experiments.read_out import ReadOut
from fadcm.experiments.user_sums import Period
from fadcm.reading.times import iso
from fadcm.stats.estimate import Estimate
from fadcm.stats.sequential import SequentialEstimate
from fadcm.status import Publication
from fadcm.summary import ArmResult, ExperimentResult, Obstacle
from fadcm.workflow.publications import days_between


def _arm_result(arm: Arm) -> ArmResult:
    """The control's lifts are empty, and so is that in value without values."""
    lifts = {name: arm.lifts.get(name, SequentialEstimate()) for name in ArmResult.LIFTS}
    return ArmResult(users=arm.users, means=dict(arm.means), **lifts)


def predicted_before(published: Sequence[Publication], period: Period | None) -> Estimate | None:
    """The predicted lift of the last re-ranker that was published from a log without the test."""
    earlier = [each for each in published if period and days_between(each.log_end, iso(period.first)) > 0]
    return earlier[-1].gain if earlier else None


def experiment_result(
    found: ReadOut, predicted: Estimate | None, decides: bool, timezone: str
) -> ExperimentResult | None:
    """`predicted` is the re-ranker's lift by the click model. `decides` is whether the test gives the action."""
    experiment, period = found.experiment, found.period
    if not (experiment and period):
        return None
    treatment = experiment.treatment
    action = rules.action_of(experiment) if treatment else None
    needed = rules.more_users(experiment, predicted and predicted.value) if action == "test" else None
    failed = rules.failed_check(experiment)
    return ExperimentResult(
        control=experiment.control,
        treatment=treatment,
        sample_ratio_p=experiment.sample_ratio_p,
        arms={name: _arm_result(arm) for name, arm in experiment.arms.items()},
        users_in_two_arms=experiment.users_in_two_arms,
        objective=experiment.objective,
        action=action,
        decides=decides,
        failed_check=Obstacle(reason=failed.reason, step=failed.step) if failed else None,
        predicted=predicted if treatment else None,
        more_users=needed[0] if needed else None,
        detectable_lift=needed[1] if needed else None,
        is_too_small=bool(treatment and not rules.is_large_enough(experiment, treatment)),
        variance_reduction=experiment.variance_reduction,
        start=iso(period.first, timezone),
        end=iso(period.last, timezone),
        has_ended=experiment.has_ended,
    )
