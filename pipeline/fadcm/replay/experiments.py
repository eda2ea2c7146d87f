"""The paper's Experiments I to III, beside its published figures."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from fadcm import published
from fadcm.decision.thresholds import REPRODUCTION_TOLERANCE
from fadcm.model.arrays import WorldArrays, arrays_of
from fadcm.model.behaviour import Behaviour
from fadcm.model.request import catalogue_request
from fadcm.model.terms.fatigue import exponential_discount
from fadcm.policies.spec import parse
from fadcm.replay import lineup
from fadcm.replay.engine import Purpose, Trials, checkpoints, make_runs, play_all
from fadcm.replay.statistics import curve_table, paired_differences
from fadcm.replay.tuning import tune
from fadcm.runner import Runner
from fadcm.settings import Settings

_CATEGORIES = 3
_ITEMS = 10
_Q = 0.7
_MOST_RELEVANCE = 0.5


class Case(NamedTuple):
    name: str
    experiment: str
    g: float
    rate: float
    printed: str | None  # the benchmark has no printed form: the paper gives no β
    fitted: str
    published: float

    def worlds(self, runs: int, seed: int, purpose: Purpose) -> list[WorldArrays]:
        """Relevance is drawn anew for each run, and is the same in every case."""
        count = _CATEGORIES * _ITEMS
        category = np.repeat(np.arange(_CATEGORIES, dtype=np.uint32), _ITEMS)
        users = Behaviour(g=self.g, q=_Q, discount=exponential_discount(self.rate, count))
        draws = (
            np.random.default_rng([seed, purpose, run]).uniform(0, _MOST_RELEVANCE, count)
            for run in range(runs)
        )
        return [arrays_of(users, catalogue_request(relevance, category), count) for relevance in draws]


CASES = (
    Case("Case 1", "I", 0.95, 0.1, "fa-dcm-p", lineup.FITTED_FA_DCM_P, 307.52),
    Case("Case 2", "I", 0.85, 0.1, "fa-dcm-p", lineup.FITTED_FA_DCM_P, 277.77),
    Case("Case 3", "I", 0.75, 0.1, "fa-dcm-p", lineup.FITTED_FA_DCM_P, 265.73),
    Case("Case 4", "II", 0.85, 0.1, "fa-dcm", lineup.FITTED_FA_DCM, 1237.82),
    Case("Case 5", "II", 0.85, 0.15, "fa-dcm", lineup.FITTED_FA_DCM, 1178.24),
    Case("Case 6", "II", 0.75, 0.1, "fa-dcm", lineup.FITTED_FA_DCM, 991.97),
    Case("Benchmark", "III", 0.75, 0.1, None, lineup.FITTED_BENCHMARK, 1279.88),
)


@dataclass(frozen=True)
class Reproduction:
    cases: pl.DataFrame  # one row per case and form (printed, fitted)
    curves: pl.DataFrame
    findings: list[str]


def reproduce_cases(settings: Settings, runner: Runner) -> Reproduction:
    users = checkpoints(settings.horizon)
    tables = []
    curves = []
    for case in CASES:
        forms = {form: name for form, name in (("printed", case.printed), ("fitted", case.fitted)) if name}
        runs = make_runs(
            case.worlds(settings.runs, settings.seed, Purpose.REPORT), settings.seed, Purpose.REPORT
        )
        played = play_all([parse(name) for name in forms.values()], runs, settings.horizon, runner, case.name)
        curve = curve_table(list(forms), played, users).rename({"policy": "form"})
        curves.append(
            curve.select(
                pl.lit(case.name).alias("case"), pl.lit(case.experiment).alias("experiment"), pl.all()
            )
        )
        tables.append(
            curves[-1]
            .filter(pl.col("users") == settings.horizon)
            .drop("users")
            .with_columns(
                policy=pl.col("form").replace(forms),
                g=case.g,
                fatigue_rate=case.rate,
                published=case.published,
            )
        )
    comparable = settings.horizon == published.HORIZON
    ratio = pl.col("mean") / pl.col("published") if comparable else pl.lit(None, pl.Float64)
    cases = pl.concat(tables).with_columns(ratio=ratio)
    findings = (
        _findings(cases)
        if comparable
        else [
            f"The published figures are for {published.HORIZON:,} users, so these runs are not comparable with them."
        ]
    )
    return Reproduction(cases, pl.concat(curves), findings)


def _findings(cases: pl.DataFrame) -> list[str]:
    close = (pl.col("ratio") - 1).abs() <= REPRODUCTION_TOLERANCE
    printed, fitted = (cases.filter(pl.col("form") == form) for form in ("printed", "fitted"))
    low, *_, high = sorted(printed["ratio"])
    misses = "".join(
        f" {case} is off by {ratio - 1:+.0%}."
        for case, ratio in fitted.filter(~close).select("case", "ratio").rows()
    )
    return [
        f"The formulas as printed reproduce {len(printed.filter(close))} of {len(printed)} published figures: "
        f"their regret is {low:.1f} to {high:.1f} times the paper's.",
        f"With fitted settings, {len(fitted.filter(close))} of {len(fitted)} figures are within "
        f"{REPRODUCTION_TOLERANCE:.0%}.{misses} "
        "This is not an independent check: the confidence radius, α and β were fitted to these same figures, on "
        "other seeds, because the paper does not state them.",
    ]


def experiment_three(settings: Settings, runner: Runner) -> tuple[pl.DataFrame, pl.DataFrame, list[str]]:
    """The standard policy comparison in Experiment III's simulators: regret, curves and findings."""
    case = CASES[-1]
    seed = settings.seed
    specs, labels = lineup.line_up((), settings.tune)
    trials = make_runs(case.worlds(settings.runs, seed, Purpose.TUNING), seed, Purpose.TUNING)
    specs, _ = tune(specs, Trials(trials, settings.horizon, runner))
    runs = make_runs(case.worlds(settings.runs, seed, Purpose.REPORT), seed, Purpose.REPORT)
    played = play_all(specs, runs, settings.horizon, runner, "Experiment III")
    names = [spec.typed for spec in specs]
    curves = curve_table(names, played, checkpoints(settings.horizon))
    regret = (
        curves.filter(pl.col("users") == settings.horizon).drop("users").with_columns(label=pl.Series(labels))
    )
    against = paired_differences(names, played[:, :, -1]).filter(pl.col("against") == lineup.FITTED_FA_DCM)
    findings = []
    for name in (lineup.FITTED_BENCHMARK, lineup.TUNED_BENCHMARK, "thompson"):
        mean, low, high = against.filter(pl.col("policy") == name).select("mean", "low", "high").row(0)
        is_tie = low is None or low <= 0 <= high
        outcome = (
            "does not differ significantly from"
            if is_tie
            else f"has {abs(mean):,.0f} clicks {'more' if mean > 0 else 'less'} regret than"
        )
        findings.append(
            f"In Experiment III, “{lineup.STANDARD[name]}” {outcome} “{lineup.STANDARD[lineup.FITTED_FA_DCM]}”."
        )
    return regret.sort("mean"), curves, findings
