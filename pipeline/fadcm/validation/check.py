"""The validation stage: measurements on held-out users and on the last day, with no verdict on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import polars as pl

from fadcm._memory import return_freed
from fadcm.decision.evidence import HELD_OUT_USERS, LAST_DAY, CheckEvidence, HoldoutErrors, SessionGap
from fadcm.estimation.fit import Fit
from fadcm.estimation.fitting.user_fit import UserFit
from fadcm.estimation.inputs import Inputs
from fadcm.runner import side_by_side
from fadcm.sessions.sample import HELD_OUT_FOLDS, Sample
from fadcm.stats.estimate import Estimate
from fadcm.summary import Evaluation
from fadcm.validation.backtest import BacktestRun, run_backtest
from fadcm.validation.holdout import Holdout, hold_out
from fadcm.validation.recommended_order import (
    TOP,
    Simulator,
    shuffled_pages,
    try_recommended_order,
    unshuffled_clicks,
)
from fadcm.validation.residuals import holdout_errors, reliability_table, score_table
from fadcm.validation.session_shapes import Shape, compare_sessions

_SESSIONS = {"measure": pl.String, "value": pl.Int64, "observed": pl.Float64, "simulated": pl.Float64}


@dataclass(frozen=True)
class Checks:
    evidence: CheckEvidence  # the measurements that decisions rest on
    evaluation: Evaluation | None  # of the simulator's best order, on held-out users' shuffled pages
    backtest: BacktestRun | None
    tables: dict[str, pl.DataFrame]
    unconverged: list[str]


def _evaluate_best_order(holdout: Holdout, refit: UserFit, sample: Sample) -> Evaluation | None:
    pages = shuffled_pages(sample).filter(pl.col("fold") < HELD_OUT_FOLDS)
    if pages.is_empty() or not (simulator := Simulator.of(refit, holdout.behaviour, sample)):
        return None
    found, predicted = try_recommended_order(simulator, sample, pages)
    return Evaluation(**found._asdict(), simulator=predicted, unit="page", top=TOP)


class _Measured(NamedTuple):
    """The measurements on one split. They are small, so the predictions for each row can be freed."""

    errors: HoldoutErrors
    scores: pl.DataFrame
    reliability: pl.DataFrame
    converged: bool
    shapes: Sequence[Shape] = ()  # on held-out users, like the evaluation
    evaluation: Evaluation | None = None
    backtest: BacktestRun | None = None  # on the last day


def _has_shuffled_pages(sample: Sample) -> bool:
    return bool(sample.is_randomized.any()) and sample.is_ordered


def _measure(split: str, inputs: Inputs, fit: Fit) -> _Measured | None:
    sample = inputs.sample
    if not (held_out := hold_out(split, sample, fit.models, inputs.settings)):
        return None
    holdout, refit = held_out
    found = _Measured(
        holdout_errors(holdout), score_table(holdout), reliability_table(holdout), holdout.converged
    )
    if split == LAST_DAY:
        can_backtest = fit.models.early_discount is not None
        return found._replace(
            backtest=run_backtest(holdout, sample, inputs.settings) if can_backtest else None
        )
    evaluation = _evaluate_best_order(holdout, refit, sample) if _has_shuffled_pages(sample) else None
    return found._replace(shapes=compare_sessions(holdout, refit, sample), evaluation=evaluation)


def check(inputs: Inputs, fit: Fit) -> Checks:
    sample = inputs.sample
    return_freed()
    of_users, of_day = side_by_side(
        inputs.threads,
        partial(_measure, HELD_OUT_USERS, inputs, fit),
        partial(_measure, LAST_DAY, inputs, fit),
    )
    splits: list[_Measured] = [split for split in (of_users, of_day) if split]
    shapes = of_users.shapes if of_users else ()
    backtest = of_day.backtest if of_day else None
    days = fit.evidence.recent.days
    evidence = CheckEvidence(
        holdouts=tuple(split.errors for split in splits),
        sessions=tuple(SessionGap(shape.measure, shape.gap, shape.scale) for shape in shapes),
        simulator_bias=next((shape.excess for shape in shapes if shape.measure == "clicks"), Estimate()),
        backtest=backtest.evidence if backtest else None,
        unshuffled_clicks=unshuffled_clicks(sample, days) if _has_shuffled_pages(sample) else None,
    )
    tables = {
        "check_scores": pl.concat([score_table(), *(split.scores for split in splits)]),
        "check_reliability": pl.concat([reliability_table(), *(split.reliability for split in splits)]),
        "check_sessions": pl.concat([pl.DataFrame(schema=_SESSIONS), *(shape.table() for shape in shapes)]),
    }
    unconverged = [f"the check on the {split.errors.name}" for split in splits if not split.converged]
    return Checks(evidence, of_users.evaluation if of_users else None, backtest, tables, unconverged)
