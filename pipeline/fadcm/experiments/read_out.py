"""From the users' sums to the read-out of an A/B test: each arm's lifts, by day too, and the checks."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import chdtrc

from fadcm.decision.evidence import Arm, Experiment
from fadcm.errors import InputError
from fadcm.experiments.lifts import METRICS, SUMS, lift, ratio_of, total
from fadcm.experiments.user_sums import Period, latest_test, user_sums
from fadcm.reading.times import DAY
from fadcm.serving.ids import spelled
from fadcm.sessions.passes import Sessions
from fadcm.sessions.workers import Workers
from fadcm.settings import Settings
from fadcm.stats.sequential import SequentialEstimate
from fadcm.store.stored_log import StoredLog

_MOST_ARMS = 30
_BY_DAY = {"arm": pl.String, "metric": pl.String, "day": pl.Date, "users": pl.Int64} | dict.fromkeys(
    SequentialEstimate._fields, pl.Float64
)


class Design(NamedTuple):
    arms: Sequence[str]
    control: str
    treatment: str | None = None
    split: Mapping[str, float] = {}  # equal arms, if it is empty


class ReadOut(NamedTuple):
    experiment: Experiment | None = None  # None if the log holds no test
    period: Period | None = None
    by_day: pl.DataFrame | None = None  # the lifts from the test's start to the end of each day
    warnings: tuple[str, ...] = ()


def _design(arms: list[str], settings: Settings) -> Design:
    listed = ", ".join(map(repr, arms[:_MOST_ARMS]))
    if len(arms) > _MOST_ARMS:
        raise InputError(
            f"--column arm: a test may have {_MOST_ARMS} arms, but this one has {len(arms)}: {listed}"
        )

    def known(flag: str, name: str) -> str:
        if spelled(name) not in arms:
            raise InputError(f"{flag}: the A/B test has no arm {name!r}. Its arms are {listed}")
        return spelled(name)

    treatment = known("--treatment", settings.treatment) if settings.treatment else None
    others = [name for name in arms if name != treatment]
    likely = others if len(others) == 1 else [name for name in others if name.lower() == "control"]
    if not (settings.control or likely):
        raise InputError(f"no arm of the A/B test is called control. Name one of {listed} with --control")
    control = known("--control", settings.control) if settings.control else likely[0]
    split = {known("--split", name): share for name, share in settings.split.items()}
    if split and len(split) < len(arms):
        raise InputError(f"--split: give a share for each of the arms {listed}")
    return Design(arms, control, treatment, split)


def sample_ratio_p(users: np.ndarray, shares: np.ndarray) -> float:
    """Pearson's χ² test that users were assigned in these shares."""
    expected = max(users.sum(), 1) * shares / shares.sum()
    return float(chdtrc(len(users) - 1, ((users - expected) ** 2 / expected).sum()))


def _values_differ(moments: np.ndarray) -> bool:
    """False if every user's value is the same multiple of their clicks."""
    clicks, value = SUMS.index("clicks"), SUMS.index("value")
    return bool(moments[clicks, value] ** 2 < (1 - 1e-9) * moments[clicks, clicks] * moments[value, value])


def _log_width(found: SequentialEstimate) -> float:
    return math.log1p(found.high or 0) - math.log1p(max(found.low or 0, 1e-9 - 1))


def read_out(
    moments: np.ndarray, design: Design, has_values: bool = False, in_two_arms: int = 0
) -> Experiment:
    """`moments` has those of each of the design's arms."""
    of_arms = dict(zip(design.arms, moments, strict=True))
    control = of_arms[design.control]
    metrics = [metric for metric in METRICS if has_values or metric != "value_per_user"]
    objective = "value_per_user" if _values_differ(moments.sum(0)) else "clicks_per_session"
    arms = {
        name: Arm(
            users=round(total(arm, "users")),
            clicks=round(total(arm, "clicks")),
            means={each: round(ratio_of(arm, *METRICS[each]).value, 9) for each in metrics if arm[0, 0]},
            lifts={each: lift(control, arm, each) for each in metrics if name != design.control},
        )
        for name, arm in of_arms.items()
    }
    compared = of_arms[design.treatment or next(name for name in design.arms if name != design.control)]
    adjusted, plain = (_log_width(lift(control, compared, objective, uses)) for uses in (True, False))
    shares = np.array([design.split.get(name, 1.0) for name in design.arms])
    return Experiment(
        control=design.control,
        treatment=design.treatment,
        arms=arms,
        objective=objective,
        sample_ratio_p=sample_ratio_p(moments[:, 0, 0], shares),
        users_in_two_arms=in_two_arms,
        variance_reduction=round(1 - (adjusted / plain) ** 2, 4) if plain else 0.0,
    )


def _by_day(experiments: Sequence[Experiment], days: np.ndarray) -> pl.DataFrame:
    rows = [
        (name, metric, date(1970, 1, 1) + timedelta(day), arm.users, *found)
        for day, experiment in zip(days.tolist(), experiments, strict=True)
        for name, arm in experiment.arms.items()
        for metric, found in arm.lifts.items()
    ]
    return pl.DataFrame(rows, _BY_DAY, orient="row").sort("arm", "metric", "day")


def read_test(log: StoredLog, sessions: Sessions, workers: Workers) -> ReadOut:
    """The read-out of the log's latest test. Raises InputError if the settings name an arm that it lacks."""
    if not log.has("arm"):
        return ReadOut()
    period = latest_test(log, workers)
    if period is None:
        return ReadOut(warnings=("No recent impression has an arm, so there is no A/B test to read.",))
    names = log.names_of("arm")
    arms = [names.get(key, str(key)) for key in period.arms.tolist()]
    if len(arms) < 2:
        return ReadOut(
            warnings=(f"The A/B test has only the arm {arms[0]!r}, so there is nothing to compare.",)
        )
    order = np.argsort(arms)
    design = _design(sorted(arms), workers.settings)
    sums = user_sums(log, sessions, period, workers)
    daily = [read_out(each[order], design, log.has("value"), sums.in_two_arms) for each in sums.moments]
    warnings = []
    if period.earlier_rows:
        warnings.append(
            f"{period.earlier_rows:,} rows with an arm come before a pause of several days. They are taken for an "
            "earlier A/B test, and only the latest is read."
        )
    if log.has("value") and sums.clicks_without_value:
        warnings.append(
            f"{sums.clicks_without_value:,} clicks in the A/B test have no value, and count as 0."
        )
    experiment = daily[-1]._replace(has_ended=period.last < log.end - DAY)
    return ReadOut(experiment, period, _by_day(daily, period.days), tuple(warnings))
