"""The stage that replays policies on the log's own shuffled pages, for `evaluate` and for `run`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from fadcm.decision import policies
from fadcm.errors import InputError
from fadcm.off_policy.weights import EVERY_PLACE
from fadcm.policies.spec import Spec
from fadcm.replay.lineup import line_up
from fadcm.replay.on_log.checks import may_be_cut, why_no_replay
from fadcm.replay.on_log.comparison import LogComparison, compare_on_log, leads_over
from fadcm.replay.on_log.pages import Pages, read_pages
from fadcm.runner import Runner
from fadcm.sessions.passes import Sessions
from fadcm.sessions.workers import Workers
from fadcm.settings import Settings
from fadcm.stats.estimate import Estimate
from fadcm.summary import Evaluation, LogCounts, LogReplay, ReplayedPolicy
from fadcm.workflow.blas import one_blas_thread

# A larger log is replayed on a sample of its users.
_MOST_ROWS = 40_000_000
_MOST_PAGES_OF_RUN = 100_000  # `run` replays unasked, so it must not take long
_MOST_PAGES_OF_RUN_IN_PYTHON = 5_000
_TOP_OF_RUN = 5


@dataclass(frozen=True)
class Shuffled:
    """The pages to replay on."""

    pages: Pages
    share: float  # of the users
    left_out: int  # impressions on other pages, if that share is 1


@dataclass(frozen=True)
class Replayed:
    comparison: LogComparison | None
    warnings: list[str]


def _cold_line_up(settings: Settings) -> list[tuple[Spec, str]]:
    specs, labels = line_up(settings.policies, settings.tune)
    return [(spec, label) for spec, label in zip(specs, labels, strict=True) if not spec.warm_start]


def shuffled_rows(sessions: Sessions, settings: Settings) -> int:
    return sessions.sums.counts["n" if settings.randomized else "randomized"]


def read_shuffled(
    command: str, sessions: Sessions, counts: LogCounts, settings: Settings, runner: Runner
) -> Shuffled:
    most_rows: float = _MOST_ROWS
    if command == "run":
        is_compiled = all(spec.built_in for spec, _ in _cold_line_up(settings))
        most_pages = _MOST_PAGES_OF_RUN if is_compiled else _MOST_PAGES_OF_RUN_IN_PYTHON
        most_rows = min(most_rows, most_pages * counts.impressions / (counts.pages or 1))
    share = min(1.0, most_rows / max(shuffled_rows(sessions, settings), 1))
    pages = read_pages(sessions, Workers(runner, settings), share)
    return Shuffled(pages, share, counts.impressions - len(pages.item) if share == 1 else 0)


def _top(command: str, pages: Pages, settings: Settings) -> int:
    """By default `run` leaves the policies a choice: at most half of a typical page."""
    if settings.top or command != "run":
        return settings.top or EVERY_PLACE
    return int(np.clip(np.median(pages.sizes) // 2, 1, _TOP_OF_RUN))


def _warnings(command: str, shuffled: Shuffled) -> Iterator[str]:
    if command == "evaluate" and shuffled.left_out:
        yield f"{shuffled.left_out:,} impressions are left out: their pages were not shuffled, or repeat a position."
    if may_be_cut(shuffled.pages):
        yield (
            "The shuffled pages vary widely in size. If they end where users left, and were not logged whole, "
            "the replay on them does not hold."
        )


@one_blas_thread()
def replay_on_log(
    command: str, shuffled: Shuffled, is_required: bool, settings: Settings, runner: Runner
) -> Replayed:
    """If the replay cannot be done, that is an error where it `is_required`, and otherwise a warning."""
    pages = shuffled.pages
    if not (cold := _cold_line_up(settings)):
        return Replayed(None, [])
    try:
        if why := why_no_replay(pages):
            raise InputError(why)
        specs, labels = zip(*cold, strict=True)
        comparison = compare_on_log(
            pages, specs, labels, _top(command, pages, settings), settings.seed, runner
        )
    except InputError as error:
        if is_required:
            raise
        return Replayed(None, [f"The policies were not replayed on the log itself: {error}."])
    return Replayed(replace(comparison, share=shuffled.share), [*_warnings(command, shuffled)])


def _families(found: LogComparison) -> dict[str, str]:
    return dict(found.values.select("policy", "family").rows())


def check_simulator(found: LogComparison, regret: pl.DataFrame) -> tuple[str | None, str | None]:
    """The replayed policy with the least `regret` in a simulator, and the rival that beats it on the log, if any."""
    families = _families(found)
    if len(families) == 1:
        return None, None
    favourite = next(policy for policy in regret["policy"] if policy in families)
    return favourite, policies.beaten_by(favourite, families, leads_over(found.differences, favourite))


def with_replay(evaluation: Evaluation | None, found: LogComparison) -> Evaluation:
    """The evaluation with the replay's results. If there is none, one whose off-policy estimates are empty."""
    families = _families(found)
    best = next(iter(families))
    runner_up, is_clear = policies.runner_up(families, leads_over(found.differences, best))
    copied = {name: value for name, value in vars(found).items() if name in LogReplay.model_fields}
    replay = LogReplay(**copied, winner=best if is_clear else None, runner_up=runner_up)
    by_policy = {
        row["policy"]: ReplayedPolicy(
            **row | {"regret": Estimate(row["regret"], row["regret_low"], row["regret_high"])}
        )
        for row in found.values.to_dicts()
    }
    evaluation = evaluation or Evaluation(
        **dict.fromkeys(("ips", "snips", "doubly_robust", "simulator", "difference"), Estimate()),
        logged=found.logged,
        effective_sample_size=0,
        effective_clicks=0,
        unit="page",
        units=found.scored_pages,
        top=found.top,
    )
    return evaluation.model_copy(update={"policies": by_policy, "replay": replay})
