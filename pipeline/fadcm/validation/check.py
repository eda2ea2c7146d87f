"""Does the simulator behave like the log? A misfit must be both large and beyond chance.

The check passes only if it had the power to find a gross one.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from fadcm.stats.estimate import Estimate
from fadcm.validation.holdout import FITTED, GLOBAL, PAPER, PER_ITEM, SPLITS, Forecast, Holdout
from fadcm.validation.shapes import Shape

_SURE = 4.0  # standard errors: a log is put to some fifty tests
_CLICK_TOLERANCE = 0.1
_EXIT_TOLERANCE = 0.02
_SHAPE_TOLERANCE = 0.03
_GROSS_CLICKS = 0.3
_GROSS_EXITS = 0.1
_GROSS_SHAPE = 0.15
_PLACES = {"in the first 3 places": (0, 3), "in places 4 to 10": (3, 10), "after the 10th": (10, math.inf)}
_COUNTS = {
    "on the first of a category": (0, 0.5),
    "on the second and third": (0.5, 2.5),
    "on later ones": (2.5, math.inf),
}
_NUMBERS = {"the first": (0, 1), "the second and third": (1, 3), "later ones": (3, math.inf)}
_MEASURES = {"length": "Session lengths", "clicks": "Clicks per session"}


@dataclass(frozen=True)
class Check:
    scores: pl.DataFrame
    reliability: pl.DataFrame
    sessions: pl.DataFrame
    gaps: dict[str, float]  # by measure: the largest between the cumulative shares
    excess_clicks: Estimate  # of simulated sessions over the logged, less 1
    misfits: list[str]
    unchecked: list[str]  # where even a gross misfit could have gone unseen
    unconverged: list[str]

    @property
    def passed(self) -> bool | None:
        return False if self.misfits else None if set(self.unchecked) - {SPLITS[1]} else True

    @property
    def verdict(self) -> str:
        if self.passed is None:
            return "There is too little data to tell whether the simulator fits the log."
        if self.passed:
            return "The simulator passes its check: no misfit was found on data that it had not seen."
        topics = dict.fromkeys(re.split(r":| \(", misfit)[0].lower() for misfit in self.misfits)
        return f"The simulator does not fit the log on: {', '.join(topics)}."


def _error(values: np.ndarray, user: np.ndarray) -> float:
    """The standard error of their sum: by users, or by rows if that is larger."""
    centred = values - values.mean()
    return math.sqrt(max((np.bincount(user, centred) ** 2).sum(), centred @ centred))


class _Miss(NamedTuple):
    """Means over some forecasts."""

    found: float
    predicted: float
    by_chance: float  # the largest difference that chance would leave

    def exceeds(self, tolerance: float) -> bool:
        return abs(self.found - self.predicted) > max(self.by_chance, tolerance)

    @property
    def click_ratio(self) -> float | None:
        """Found over predicted, if that is a misfit."""
        return self.found / self.predicted if self.exceeds(_CLICK_TOLERANCE * self.predicted) else None


def _miss(forecast: Forecast, noise: float) -> _Miss:
    happened, probability, user = forecast
    if len(probability) < 30:
        return _Miss(0, 0, math.inf)
    error = max(_error(happened - probability, user), math.sqrt(probability @ (1 - probability) + 1))
    return _Miss(
        float(happened.mean()), max(float(probability.mean()), 1e-9), _SURE * noise * error / len(probability)
    )


def _by_group(
    forecast: Forecast, noise: float, count: np.ndarray, groups: Mapping[str, tuple[float, float]]
) -> dict[str, _Miss]:
    return {
        name: _miss(forecast.where((low <= count) & (count < high)), noise)
        for name, (low, high) in groups.items()
    }


def _bins(probability: np.ndarray) -> np.ndarray:
    return np.searchsorted(np.quantile(probability, np.arange(1, 10) / 10), probability)


def _click_misfits(holdout: Holdout) -> Iterator[str]:
    ours = holdout.of_catalogue[FITTED]
    noise = holdout.noise
    for forecast in (ours, holdout.clicks):
        if (overall := _miss(forecast, noise).click_ratio) is not None:
            yield f"Clicks ({holdout.name}): there are {overall:.2f} times as many as the fitted world predicts."
            return
    for topic, count, groups in (
        ("Place in the session", holdout.place, _PLACES),
        ("Depth", holdout.category_count, _COUNTS),
    ):
        ratios = {
            name: miss.click_ratio for name, miss in _by_group(holdout.clicks, noise, count, groups).items()
        }
        if off := [
            f"{ratio:.2f} times the prediction {name}" for name, ratio in ratios.items() if ratio is not None
        ]:
            yield f"{topic} ({holdout.name}): clicks are {', '.join(off)}."
    bins = _bins(ours.probability)
    if wrong := sum(_miss(ours.where(bins == number), noise).click_ratio is not None for number in range(10)):
        yield f"Calibration ({holdout.name}): {wrong} of 10 bins of predicted click chance are off by over 10%."
    for rival in (GLOBAL, PER_ITEM, PAPER):
        theirs = holdout.of_catalogue[rival].loss
        excess = ours.loss - theirs
        if excess.sum() > max(_SURE * _error(excess, ours.user), 1e-3 * theirs.sum()):
            yield f"Clicks ({holdout.name}): the fitted world predicts them worse than “{rival}”."


def _exit_misfits(holdout: Holdout) -> Iterator[str]:
    unit = "pages" if holdout.test.size.max() > 1 else "items"
    names = (
        ("g", "q") if unit == "items" else ("turning a page with a click", "turning a page without a click")
    )
    by_click = _by_group(
        holdout.turns, holdout.noise, holdout.had_click, {names[0]: (1, 2), names[1]: (0, 1)}
    )
    by_number = _by_group(holdout.turns, holdout.noise, holdout.number, _NUMBERS)
    for misses in (
        by_click,
        {f"going on from {name} of a session's {unit}": miss for name, miss in by_number.items()},
    ):
        if off := {name: miss for name, miss in misses.items() if miss.exceeds(_EXIT_TOLERANCE)}:
            for name, miss in off.items():
                figures = f"{miss.found:.3f} there, and {miss.predicted:.3f} in the simulator"
                yield f"Exits ({holdout.name}): {name} is {figures}."
            return


def _powerless(holdouts: dict[str, Holdout], shapes: list[Shape]) -> Iterator[str]:
    for name in SPLITS:
        if name not in holdouts:
            yield name
            continue
        clicks, exits = (
            _miss(each, holdouts[name].noise) for each in (holdouts[name].clicks, holdouts[name].turns)
        )
        weak = {
            "clicks": clicks.by_chance > _GROSS_CLICKS * clicks.predicted,
            "exits": exits.by_chance > _GROSS_EXITS,
        }
        if name == SPLITS[0]:
            yield from (what for what in weak if weak[what])
        elif any(weak.values()):
            yield name
    sure = {shape.measure for shape in shapes if shape.by_chance <= _GROSS_SHAPE}
    yield from (
        name.lower() for measure, name in _MEASURES.items() if measure not in sure and SPLITS[0] in holdouts
    )


def _reliability(holdout: Holdout, model: str) -> pl.DataFrame:
    happened, probability, _ = holdout.of_catalogue[model]
    count, predicted, observed = (
        np.bincount(_bins(probability), weights) for weights in (None, probability, happened)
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


def check_simulator(holdouts: list[Holdout], shapes: list[Shape], kept_for_clicks: str | None) -> Check:
    scores = []
    reliability = []
    misfits = []
    if kept_for_clicks:
        misfits.append(
            f"A filtered log: hardly any {kept_for_clicks} is without a click, which no real traffic gives."
        )
    for holdout in holdouts:
        for model, forecast in holdout.of_catalogue.items():
            loss = float(forecast.loss.mean())
            scores.append(
                (
                    holdout.name,
                    model,
                    len(forecast.probability),
                    loss,
                    math.exp(loss),
                    holdout.exit_losses[model],
                )
            )
        reliability += [_reliability(holdout, model) for model in (PAPER, FITTED)]
        misfits += [*_click_misfits(holdout), *_exit_misfits(holdout)]
    misfits += [
        f"{_MEASURES[shape.measure]}: the logged and simulated cumulative shares are up to {shape.gap:.0%} apart."
        for shape in shapes
        if shape.gap > max(_SHAPE_TOLERANCE, shape.by_chance)
    ]
    labels = {"split": pl.String, "model": pl.String, "impressions": pl.Int64}

    def floats(*names: str) -> dict[str, type[pl.Float64]]:
        return dict.fromkeys(names, pl.Float64)

    no_sessions = pl.DataFrame(
        schema={"measure": pl.String, "value": pl.Int64} | floats("observed", "simulated")
    )
    return Check(
        scores=pl.DataFrame(
            scores, labels | floats("click_log_loss", "click_perplexity", "exit_log_loss"), orient="row"
        ),
        reliability=pl.concat([pl.DataFrame(schema=labels | floats("predicted", "observed")), *reliability]),
        sessions=pl.concat([no_sessions, *(shape.table() for shape in shapes)]),
        gaps={shape.measure: shape.gap for shape in shapes},
        excess_clicks=next((shape.excess for shape in shapes if shape.measure == "clicks"), Estimate()),
        misfits=misfits,
        unchecked=list(_powerless({holdout.name: holdout for holdout in holdouts}, shapes)),
        unconverged=[f"the check on the {holdout.name}" for holdout in holdouts if not holdout.converged],
    )
