"""The validation stage: measurements on held-out users and on the last day, with no verdict on them."""

from __future__ import annotations

from dataclasses import dataclass

import polars as pl

from fadcm._memory import return_freed
from fadcm.decision.evidence import HELD_OUT_USERS, LAST_DAY, CheckEvidence, SessionGap
from fadcm.estimation.fit import Fit
from fadcm.estimation.fitting.user_fit import UserFit
from fadcm.estimation.inputs import Inputs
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


def check(inputs: Inputs, fit: Fit) -> Checks:
    sample = inputs.sample
    has_shuffled_pages = bool(sample.is_randomized.any()) and sample.is_ordered
    errors = []
    unconverged = []
    scores = [score_table()]
    reliability = [reliability_table()]
    shapes: list[Shape] = []
    evaluation = backtest = None
    for name in (HELD_OUT_USERS, LAST_DAY):  # one at a time, since they determine peak memory
        return_freed()
        holdout, refit = hold_out(name, sample, fit.models, inputs.settings) or (None, None)
        if holdout is None or refit is None:
            continue
        if name == HELD_OUT_USERS:
            shapes = compare_sessions(holdout, refit, sample)
            evaluation = _evaluate_best_order(holdout, refit, sample) if has_shuffled_pages else None
        del refit
        if name == LAST_DAY and fit.models.early_discount:
            backtest = run_backtest(holdout, sample, inputs.settings)
        errors.append(holdout_errors(holdout))
        scores.append(score_table(holdout))
        reliability.append(reliability_table(holdout))
        if not holdout.converged:
            unconverged.append(f"the check on the {name}")
        del holdout
    evidence = CheckEvidence(
        holdouts=tuple(errors),
        sessions=tuple(SessionGap(shape.measure, shape.gap, shape.scale) for shape in shapes),
        simulator_bias=next((shape.excess for shape in shapes if shape.measure == "clicks"), Estimate()),
        backtest=backtest.evidence if backtest else None,
        unshuffled_clicks=unshuffled_clicks(sample, fit.evidence.recent.days) if has_shuffled_pages else None,
    )
    tables = {
        "check_scores": pl.concat(scores),
        "check_reliability": pl.concat(reliability),
        "check_sessions": pl.concat([pl.DataFrame(schema=_SESSIONS), *(shape.table() for shape in shapes)]),
    }
    return Checks(evidence, evaluation, backtest, tables, unconverged)
