"""Does the simulator behave like the log? A misfit must be both large and beyond chance."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from fadcm.estimation.continuation import Continuation
from fadcm.sessions.first_pass import LONGEST_COUNTED
from fadcm.sessions.sample import FOLDS
from fadcm.validation.holdout import FITTED, GLOBAL, PAPER, PER_ITEM, SPLITS, Holdout

_SURE = 4.0  # standard errors: a log is put to some thirty tests
_CLICK_TOLERANCE, _EXIT_TOLERANCE, _SHAPE_TOLERANCE = 0.1, 0.02, 0.03
_LEAST_SESSIONS = 200
_PLACES = {"first 3 places": (0, 3), "places 4 to 10": (3, 10), "places after the 10th": (10, 256)}


@dataclass(frozen=True)
class Check:
    scores: pl.DataFrame
    reliability: pl.DataFrame
    sessions: pl.DataFrame
    misfits: list[str]
    unchecked: list[str]

    @property
    def passed(self) -> bool | None:
        return None if self.scores.is_empty() else not self.misfits

    @property
    def verdict(self) -> str:
        if self.passed is None:
            return "The log is too thin to check the simulator."
        if self.passed:
            return "The simulator passes its check: no misfit was found on data that it had not seen."
        topics = dict.fromkeys(re.split(r":| \(", misfit)[0].lower() for misfit in self.misfits)
        return f"The simulator does not fit the log on: {', '.join(topics)}."


def _sum_and_error(
    holdout: Holdout, values: np.ndarray, where: np.ndarray | slice = slice(None)
) -> tuple[float, float]:
    """A sum over test impressions, and its standard error: by folds of users, or by rows if that is larger."""
    values, fold = values[where], holdout.test.fold[where]
    sums, counts = np.bincount(fold, values, FOLDS), np.bincount(fold, minlength=FOLDS)
    folds = np.count_nonzero(counts)
    clustered = ((sums - counts * values.mean()) ** 2).sum() * folds / max(folds - 1, 1)
    return float(values.sum()), math.sqrt(max(clustered, len(values) * values.var()))


def _is_off(holdout: Holdout, where: np.ndarray) -> float | None:
    """Observed over predicted clicks, if that is a misfit. The training part's noise counts too."""
    chance = holdout.chances[FITTED]
    predicted = float(chance[where].sum())
    if predicted < 10:
        return None
    excess, error = _sum_and_error(holdout, holdout.test.click - chance, where)
    error = max(error, math.sqrt((chance * (1 - chance))[where].sum())) * math.sqrt(
        1 + 1 / holdout.train_share
    )
    return 1 + excess / predicted if abs(excess) > max(_SURE * error, _CLICK_TOLERANCE * predicted) else None


def _bins(chance: np.ndarray) -> np.ndarray:
    return np.searchsorted(np.quantile(chance, np.arange(1, 10) / 10), chance)


def _click_misfits(holdout: Holdout) -> Iterator[str]:
    place, bins = holdout.test.place, _bins(holdout.chances[FITTED])
    if overall := _is_off(holdout, place >= 0):
        yield f"Clicks ({holdout.name}): there are {overall:.2f} times as many as the fitted world predicts."
        return
    ratios = {
        name: _is_off(holdout, (place >= low) & (place < high)) for name, (low, high) in _PLACES.items()
    }
    if off := [
        f"{value:.2f} times the prediction in the {name}"
        for name, value in ratios.items()
        if value is not None
    ]:
        yield f"Place in the session ({holdout.name}) matters beyond fatigue: clicks are {', '.join(off)}."
    if wrong := sum(_is_off(holdout, bins == number) is not None for number in range(10)):
        yield f"Calibration ({holdout.name}): {wrong} of 10 bins of predicted click chance are off by over 10%."
    for rival in (GLOBAL, PER_ITEM, PAPER):
        excess, error = _sum_and_error(holdout, holdout.click_loss(FITTED) - holdout.click_loss(rival))
        if excess > max(_SURE * error, 1e-3 * holdout.click_loss(rival).sum()):
            yield f"Clicks ({holdout.name}): the fitted world predicts them worse than “{rival}”."


def _exit_misfits(holdout: Holdout, whole: Continuation) -> Iterator[str]:
    train, test = holdout.train_exits, holdout.test_exits
    for index, (name, count) in enumerate((("g", "clicks"), ("q", "skips"))):
        expected, found = getattr(train, name), getattr(test, name)
        if expected is not None and found is not None:
            inflation = getattr(whole.exits, count) * (1 / getattr(train, count) + 1 / getattr(test, count))
            error = math.sqrt(max(whole.covariance[index, index], 0) * inflation)
            if abs(found - expected) > max(_SURE * error, _EXIT_TOLERANCE):
                yield f"Exits ({holdout.name}): {name} is {found:.3f} there, and {expected:.3f} in the rest."


def _simulated_shapes(holdout: Holdout) -> dict[str, np.ndarray]:
    """The simulated user's exact distributions, with click chances by place scaled to the log's rate."""
    train, size = holdout.train_exits, LONGEST_COUNTED + 1
    g, q, chance = train.g or 0.0, train.q or 0.0, holdout.chance_by_place[:LONGEST_COUNTED]
    for _ in range(5):
        reach = np.cumprod(np.concatenate([[1], q + (g - q) * chance[:-1]]))
        chance = (
            chance * train.clicks / (train.clicks + train.skips) / np.average(chance, weights=reach)
        ).clip(1e-12, 1)
    staying, lengths, clicks = np.eye(size)[0], np.zeros(size), np.zeros(size)  # by clicks so far
    for length, z in enumerate(chance, 1):
        clicked, skipped = np.roll(staying, 1) * z, staying * (1 - z)
        leaving = clicked * (1 - g) + skipped * (1 - q) if length < LONGEST_COUNTED else clicked + skipped
        lengths[length], clicks, staying = leaving.sum(), clicks + leaving, clicked * g + skipped * q
    return {"length": lengths, "clicks": clicks}


def _compare_sessions(
    holdout: Holdout, shapes: pl.DataFrame, paged: bool
) -> tuple[list[pl.DataFrame], list[str]]:
    tables, misfits, count = [], [], int(shapes["sessions"].sum())
    for (what, simulated), last in zip(_simulated_shapes(holdout).items(), (30, 8), strict=True):
        simulated = np.append(simulated[:last], simulated[last:].sum())
        observed = (
            np.bincount(shapes[what].to_numpy().clip(max=last), shapes["sessions"].to_numpy(), last + 1)
            / count
        )
        table = pl.DataFrame(
            {"measure": what, "value": np.arange(last + 1), "observed": observed, "simulated": simulated}
        )
        tables.append(table.slice(what == "length"))
        distance, by_chance = np.abs(observed - simulated).sum() / 2, np.sqrt(simulated / count).sum() / 2
        if distance > _SHAPE_TOLERANCE + 1.5 * by_chance:
            text = f"{'Session lengths' if what == 'length' else 'Clicks per session'}: "
            text += f"{distance:.0%} of sessions would have to change for the simulator's to match."
            if paged and what == "length":
                text += (
                    " The log comes in pages, so its lengths jump at page sizes and cannot look geometric."
                )
            misfits.append(text)
    return tables, misfits


def _reliability(holdout: Holdout, model: str) -> pl.DataFrame:
    chance = holdout.chances[model]
    bins = _bins(chance)
    count, predicted, observed = (
        np.bincount(bins, weights) for weights in (None, chance, holdout.test.click)
    )
    table = pl.DataFrame(
        {
            "split": holdout.name,
            "model": model,
            "impressions": count,
            "predicted": predicted,
            "observed": observed,
        }
    )
    return table.filter(pl.col("impressions") > 0).with_columns(
        pl.col("predicted", "observed") / pl.col("impressions")
    )


def check_simulator(
    holdouts: list[Holdout], continuation: Continuation, shapes: pl.DataFrame, paged: bool
) -> Check:
    scores, reliability, misfits = [], [], []
    sessions: list[pl.DataFrame] = []
    unchecked = [name for name in SPLITS if all(holdout.name != name for holdout in holdouts)]
    for holdout in holdouts:
        for model in holdout.chances:
            loss = float(holdout.click_loss(model).mean())
            scores.append(
                (holdout.name, model, len(holdout.test.item), loss, math.exp(loss), holdout.exit_loss(model))
            )
        reliability += [_reliability(holdout, model) for model in (PAPER, FITTED)]
        misfits += [*_click_misfits(holdout), *_exit_misfits(holdout, continuation)]
        held_out = shapes.filter("is_held_out")
        if (
            holdout.name == SPLITS[0]
            and held_out["sessions"].sum() >= _LEAST_SESSIONS
            and holdout.train_exits.clicks
        ):
            sessions, found = _compare_sessions(holdout, held_out, paged)
            misfits += found
    if not sessions:
        unchecked.append("session lengths")
    labels = {"split": pl.String, "model": pl.String, "impressions": pl.Int64}

    def floats(*names: str) -> dict[str, type[pl.Float64]]:
        return dict.fromkeys(names, pl.Float64)

    return Check(
        pl.DataFrame(
            scores, labels | floats("click_log_loss", "click_perplexity", "exit_log_loss"), orient="row"
        ),
        pl.concat([pl.DataFrame(schema=labels | floats("predicted", "observed")), *reliability]),
        pl.concat(
            [
                pl.DataFrame(
                    schema={"measure": pl.String, "value": pl.Int64} | floats("observed", "simulated")
                ),
                *sessions,
            ]
        ),
        misfits,
        unchecked,
    )
