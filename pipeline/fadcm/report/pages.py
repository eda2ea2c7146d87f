"""The HTML pages. Each is one file that loads nothing and runs no script."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from fadcm.model.world import World
from fadcm.report import charts, experiment_iv, regret_charts
from fadcm.report.canvas import Chart, render
from fadcm.report.findings import about_the_backtest, comparison_notes, findings_by_topic
from fadcm.report.labels import simulator
from fadcm.report.log_replay import replay_sentences
from fadcm.report.off_policy import about_the_simulator
from fadcm.report.templating import TEMPLATES
from fadcm.settings import Settings
from fadcm.status import Publication
from fadcm.summary import Summary

Figures = dict[str, dict[str, str]]
"""By the chart's name: its title, and its SVG in Base64."""


def _drawn(wanted: Iterable[Chart], synthetic: bool, folder: Path | None = None) -> Figures:
    figures = {}
    for chart in wanted:
        svg = render(chart, synthetic)
        if folder:
            (folder / f"{chart.name}.svg").write_text(svg, encoding="utf-8")
        figures[chart.name] = {"title": chart.title, "data": base64.b64encode(svg.encode()).decode()}
    return figures


def _paper_charts(tables: Mapping[str, pl.DataFrame]) -> Iterator[Chart]:
    for experiment, policy in (("I", "FA-DCM-P"), ("II", "FA-DCM")):
        curves, cases = (tables[name].filter(experiment=experiment) for name in ("case_curves", "cases"))
        draw = partial(regret_charts.case_curves, curves, cases)
        yield Chart(f"experiment_{experiment}", f"Experiment {experiment}: {policy}", draw)
    draw = partial(regret_charts.regret_curves, tables["regret_curves"], tables["regret"])
    yield Chart("experiment_III", "Experiment III", draw)


def _run_charts(summary: Summary, tables: Mapping[str, pl.DataFrame], settings: Settings) -> Iterator[Chart]:
    if summary.command == "reproduce":
        yield from _paper_charts(tables)
    if summary.command == "run" and len(rows := experiment_iv.regret_rows(tables)):
        curves = tables["regret_curves"].filter(world="paper")
        is_comparable = experiment_iv.is_comparable(summary, settings)
        draw = partial(regret_charts.experiment_iv, curves, rows, is_comparable)
        yield Chart("experiment_IV", "FA-DCM and the benchmark, 95% CI", draw, plot_height=2.2)
    for name, world in summary.worlds.items():
        if world.regret:
            curves, regret = (tables[table].filter(world=name) for table in ("regret_curves", "regret"))
            draw = partial(regret_charts.regret_curves, curves, regret)
            yield Chart(f"regret_{name}", f"Regret in {simulator(name)}", draw)
    if (found := summary.evaluation) and not found.is_only_replay:
        yield Chart("evaluation", "Off-policy estimates, 95% CI", partial(charts.evaluation, found))
    if found and found.replay:
        draw = partial(
            regret_charts.learning_curves, tables["replay_curves"], tables["replay_policies"], found.replay
        )
        yield Chart("learning_curves", "Learning on the log's shuffled pages", draw)
    if summary.experiment and tables["experiment_days"]["value"].count():
        draw = partial(charts.lift_by_day, summary.experiment, tables["experiment_days"])
        yield Chart("experiment", "Lift so far, always-valid 95% CI", draw)
    if summary.estimates:
        yield from charts.estimate_charts(tables, settings.gap_us / 1e6)


def _sentences(summary: Summary, tables: Mapping[str, pl.DataFrame], settings: Settings) -> dict[str, str]:
    """Those that only the page has, keyed by where they go."""
    sentences = comparison_notes(summary, tables, settings) | replay_sentences(summary, tables)
    if summary.grounds and summary.grounds.backtest:
        sentences["backtest"] = about_the_backtest(summary.grounds.backtest)
    if summary.evaluation:
        sentences["simulator"] = about_the_simulator(summary.evaluation, "On these pages")
    return sentences


def _about_a_log(
    summary: Summary, tables: Mapping[str, pl.DataFrame], settings: Settings, is_preview: bool
) -> dict[str, Any]:
    """The template variables of `run` and `estimate`."""
    rows = experiment_iv.regret_rows(tables)
    return {
        "topics": findings_by_topic(summary, tables),
        "experiment": {
            "families": experiment_iv.FAMILIES,
            "rows": rows.to_dicts(),
            "comparability": " ".join(experiment_iv.about_comparability(summary, settings)),
            "missing": experiment_iv.about_missing_policies(summary, rows, is_preview),
        },
    }


def report_page(
    summary: Summary,
    tables: Mapping[str, pl.DataFrame],
    worlds: Mapping[str, World],
    settings: Settings,
    folder: Path,
    figures: Figures,
    is_preview: bool = False,
) -> str:
    """The report of a run. Charts that `figures` lacks are drawn, and added to it and to the run's folder."""
    fitted = worlds.get("fitted") if summary.log else None
    wanted = [*_run_charts(summary, tables, settings), *charts.world_charts(fitted)]
    figures |= _drawn(
        (chart for chart in wanted if chart.name not in figures), summary.synthetic, folder / "figures"
    )
    name = "report" if summary.estimates else summary.command
    if name == "evaluate" and not summary.evaluation:
        name = "ab_test"
    elif name == "evaluate" and summary.evaluation and summary.evaluation.is_only_replay:
        name = "policies"
    return TEMPLATES.get_template("preview.html" if is_preview else f"{name}.html").render(
        summary=summary,
        tables={name: table.to_dicts() for name, table in tables.items()},
        fitted=fitted,
        figures=figures,
        settings=settings,
        sentences=_sentences(summary, tables, settings),
        max_curves=regret_charts.MAX_CURVES,
        **(_about_a_log(summary, tables, settings, is_preview) if summary.estimates else {}),
    )


def _history_charts(estimated: Mapping[int, Summary]) -> Iterator[Chart]:
    schema = {"name": pl.String, "run": pl.Int64} | dict.fromkeys(("value", "low", "high"), pl.Float64)

    def estimates(*names: str) -> list[tuple[Any, ...]]:
        return [
            (name if len(names) > 1 else "", run, *getattr(summary.estimates, name))
            for name in names
            for run, summary in estimated.items()
        ]

    regrets = [
        (row.label, run, row.mean, row.low, row.high)
        for run, summary in estimated.items()
        if "fitted" in summary.worlds
        for row in summary.worlds["fitted"].regret.values()
    ]
    for title, label, rows in (
        ("g and q", "Continuation probability", estimates("g", "q")),
        ("Click rate", "Clicks per impression", estimates("click_rate")),
        ("Fatigue rate", "λ", estimates("fatigue_rate")),
        ("Regret in the fitted simulator", "Regret (clicks lost)", regrets),
    ):
        series = pl.DataFrame(rows, schema, orient="row").drop_nulls("value")
        if series["run"].n_unique() > 1:
            yield Chart(title, title, partial(charts.over_runs, series, label))


def history_page(summaries: Mapping[str, Summary], published: Sequence[Publication], state: str) -> str:
    """`summaries` are keyed by the run's folder, oldest first. Synthetic runs are not charted with real ones."""
    numbered = {int(name.partition("-")[0]): summary for name, summary in summaries.items()}
    estimated = {run: summary for run, summary in numbered.items() if summary.estimates}
    synthetic = all(summary.synthetic for summary in estimated.values())
    charted = {run: summary for run, summary in estimated.items() if summary.synthetic == synthetic}
    runs = [
        {"number": number, "folder": folder, **dict(summary)}
        for (number, summary), folder in zip(numbered.items(), summaries, strict=True)
    ]
    figures = _drawn(_history_charts(charted), synthetic)
    return TEMPLATES.get_template("history.html").render(
        runs=runs[::-1], publications=published[::-1], figures=figures, state=state
    )
