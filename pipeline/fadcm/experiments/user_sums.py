"""Two passes over all rows: the days of the latest A/B test, then the moments of each arm's users by day."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from fadcm._arrays import starts
from fadcm.decision import thresholds
from fadcm.experiments.lifts import SUMS
from fadcm.reading.times import DAY
from fadcm.roles import ROLES
from fadcm.sessions.cutting import FOREVER, Cutting, Stretch
from fadcm.sessions.impressions import impressions_of
from fadcm.sessions.pages import visits_of
from fadcm.sessions.passes import Sessions
from fadcm.sessions.stretches import window_of
from fadcm.sessions.visits import Visits, spread
from fadcm.sessions.workers import Workers
from fadcm.store.parts import Bucket, Part, read_bucket
from fadcm.store.stored_log import StoredLog

_NO_ARM = int(ROLES["arm"].absent or 0)
_DAYS_BEFORE = 28  # from which the covariates are taken


class Period(NamedTuple):
    """When the latest test ran. Times are in microseconds."""

    first: int
    last: int
    days: np.ndarray  # since 1970, in the log's time zone
    offset: int  # of that zone
    arms: np.ndarray  # their keys, sorted
    earlier_rows: int  # with an arm, in earlier tests


class UserSums(NamedTuple):
    moments: np.ndarray  # (days, arms, sums, sums), each from the test's start to the end of that day
    in_two_arms: int  # users, who are left out
    clicks_without_value: int


def _by_day_and_arm(parts: Sequence[Part], offset: int, bucket: Bucket) -> pl.DataFrame:
    rows = read_bucket(parts, bucket, ["user", "time", "arm"])
    arm = pl.col("arm").fill_null(_NO_ARM) if "arm" in rows else pl.lit(_NO_ARM, pl.Int64)
    time = pl.col("time")
    keyed = rows.select("time", day=(time + offset) // DAY, arm=arm)
    return keyed.group_by("day", "arm").agg(rows=pl.len(), first=time.min(), last=time.max())


def _whole(log: StoredLog) -> Stretch:
    """An always-valid interval needs the test from its start, so --window does not apply."""
    return window_of(replace(log, start=None))


def latest_test(log: StoredLog, workers: Workers) -> Period | None:
    """None if no row in the window has an arm. A pause of some days, in which the log goes on, separates tests."""
    zone = ZoneInfo(workers.settings.timezone).utcoffset(datetime.fromtimestamp(log.end / 1e6, UTC))
    offset = round(zone.total_seconds() * 1e6) if zone else 0
    count = partial(_by_day_and_arm, log.parts_of("log"), offset)
    counts = pl.concat(workers.map("Finding the A/B test", count, workers.row_buckets(_whole(log))))
    counts = counts.filter(pl.col("last") >= log.span.first, pl.col("first") <= log.end)
    tested = counts.filter(pl.col("arm") != _NO_ARM)
    if not (tested["last"] > (log.start or -FOREVER)).any():
        return None
    days = np.unique(tested["day"].to_numpy())
    for at in np.flatnonzero(np.diff(days) > thresholds.PAUSE_BETWEEN_TESTS)[::-1].tolist():
        between = counts.filter(pl.col("day").is_between(int(days[at]), int(days[at + 1]), "none"))
        if between["rows"].sum() >= thresholds.MIN_CASES:
            days = days[at + 1 :]
            break
    latest = tested.filter(pl.col("day") >= int(days[0]))
    return Period(
        first=int(latest["first"].to_numpy().min()),
        last=min(int(latest["last"].to_numpy().max()), log.end),
        days=days,
        offset=offset,
        arms=np.unique(latest["arm"].to_numpy()),
        earlier_rows=int(tested["rows"].sum()) - int(latest["rows"].sum()),
    )


@dataclass(frozen=True)
class _Job:
    stretch: Stretch
    cutting: Cutting
    period: Period
    outliers: list[int]
    bucket: Bucket


def _per_user(visits: Visits, reduce: np.ufunc, values: np.ndarray) -> np.ndarray:
    return reduce.reduceat(values, visits.user_rows[:-1])


def _sum_bucket(job: _Job) -> UserSums:
    period = job.period
    moments = np.zeros((len(period.days), len(period.arms), len(SUMS), len(SUMS)))
    rows, _ = job.stretch.rows(job.bucket)
    if rows.is_empty() or (rows := rows.filter(~pl.col("user").is_in(job.outliers))).is_empty():
        return UserSums(moments, 0, 0)
    visits = visits_of(impressions_of(rows), job.cutting)
    users = len(visits.user)
    user = spread(np.arange(users), visits.user_rows)
    session = spread(np.arange(len(visits.session_rows) - 1), visits.session_rows)
    time = spread(visits.time, visits.page_rows)
    value = visits.column("value")
    is_tested = np.isin(visits.column("arm"), period.arms) & (time >= period.first)
    arm = np.searchsorted(period.arms, visits.column("arm"))
    own_arm = _per_user(visits, np.maximum, np.where(is_tested, arm, -1))
    in_two_arms = _per_user(visits, np.minimum, np.where(is_tested, arm, len(period.arms))) < own_arm
    entry = _per_user(visits, np.minimum, np.where(is_tested, time, FOREVER))

    def totals(among: np.ndarray, begins_session: np.ndarray) -> np.ndarray:
        click = visits.click[among]
        weights = (click, begins_session, click * value[among].clip(0))
        return np.column_stack([np.bincount(user[among], weight, users) for weight in weights])

    before = np.flatnonzero(time < entry[user])
    sums = np.column_stack([np.ones(users), np.zeros((users, 3)), totals(before, starts(session[before]))])
    tested = np.flatnonzero(is_tested)
    begins_session = starts(session[tested])
    day = np.searchsorted(period.days, (time[tested] + period.offset) // DAY).clip(max=len(period.days) - 1)
    for number in range(len(period.days)):
        sums[:, 1:4] += totals(tested[day == number], begins_session[day == number])
        is_counted = (sums[:, SUMS.index("sessions")] > 0) & ~in_two_arms
        for each in range(len(period.arms)):
            of_arm = sums[is_counted & (own_arm == each)]
            moments[number, each] = of_arm.T @ of_arm
    return UserSums(moments, int(in_two_arms.sum()), int((is_tested & visits.click & (value < 0)).sum()))


def user_sums(log: StoredLog, sessions: Sessions, period: Period, workers: Workers) -> UserSums:
    """Outlier users are left out, as they are from the fits."""
    stretch = _whole(log).within(period.first - _DAYS_BEFORE * DAY, log.end + 1)
    outliers = sessions.outliers["user"].to_list()
    jobs = [_Job(stretch, sessions.cutting, period, outliers, each) for each in workers.row_buckets(stretch)]
    parts = workers.map("Summing the A/B test's users", _sum_bucket, jobs)
    return UserSums._make(map(sum, zip(*parts, strict=True)))
