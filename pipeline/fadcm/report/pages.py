"""The HTML pages. Each is one file that loads nothing and runs no script."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from fadcm.model.world import World
from fadcm.report import charts
from fadcm.report.canvas import Chart, render
from fadcm.report.findings import about_the_backtest, comparison_notes
from fadcm.report.off_policy import about_the_simulator
from fadcm.report.templating import TEMPLATES
from fadcm.settings import Settings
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


def _run_charts(summary: Summary, tables: Mapping[str, pl.DataFrame], settings: Settings) -> Iterator[Chart]:
    if summary.command == "reproduce":
        for experiment, policy in (("I", "FA-DCM-P"), ("II", "FA-DCM")):
            curves = tables["case_curves"].filter(experiment=experiment)
            cases = tables["cases"].filter(experiment=experiment)
            yield Chart(
                f"experiment_{experiment}",
                f"Experiment {experiment}: {policy}",
                partial(charts.case_curves, curves, cases),
            )
        yield Chart(
            "experiment_III",
            "Experiment III",
            partial(charts.regret_curves, tables["regret_curves"], tables["regret"]),
        )
    for name, world in summary.worlds.items():
        if world.regret:
            curves = tables["regret_curves"].filter(world=name)
            regret = tables["regret"].filter(world=name)
            yield Chart(
                f"regret_{name}", f"Regret in the {name} world", partial(charts.regret_curves, curves, regret)
            )
    if summary.evaluation:
        yield Chart(
            "evaluation", "Estimates, with 95% intervals", partial(charts.evaluation, summary.evaluation)
        )
    if summary.estimates:
        yield from charts.estimate_charts(tables, settings.gap_us / 1e6)


def report_page(
    summary: Summary,
    tables: Mapping[str, pl.DataFrame],
    worlds: Mapping[str, World],
    settings: Settings,
    folder: Path,
    figures: Figures,
    is_preview: bool = False,
) -> str:
    """Draws those of its charts that `figures` lacks, and adds them there and to the run's folder."""
    fitted = worlds.get("fitted") if summary.log else None
    wanted = [*_run_charts(summary, tables, settings), *charts.world_charts(fitted)]
    figures |= _drawn(
        (chart for chart in wanted if chart.name not in figures), summary.synthetic, folder / "figures"
    )
    rows = {name: table.to_dicts() for name, table in tables.items()}
    sentences = comparison_notes(summary, tables, settings)
    if summary.grounds and summary.grounds.backtest:
        sentences["backtest"] = about_the_backtest(summary.grounds.backtest)
    if summary.evaluation:
        sentences["simulator"] = about_the_simulator(summary.evaluation, "On these pages")
    name = summary.command if summary.command in ("reproduce", "evaluate") else "report"
    return TEMPLATES.get_template("preview.html" if is_preview else f"{name}.html").render(
        summary=summary, tables=rows, fitted=fitted, figures=figures, settings=settings, sentences=sentences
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
        ("g and q", "Chance of going on", estimates("g", "q")),
        ("Click rate", "Clicks per impression", estimates("click_rate")),
        ("Fatigue rate", "λ", estimates("fatigue_rate")),
        ("Regret in the fitted world", "Regret (clicks)", regrets),
    ):
        series = pl.DataFrame(rows, schema, orient="row").drop_nulls("value")
        if series["run"].n_unique() > 1:
            yield Chart(title, title, partial(charts.over_runs, series, label))


def history_page(summaries: Mapping[str, Summary], state: str) -> str:
    """`summaries` are by the name of the run's folder, oldest first. Synthetic runs are not charted with real ones."""
    numbered = {int(name.partition("-")[0]): summary for name, summary in summaries.items()}
    estimated = {run: summary for run, summary in numbered.items() if summary.estimates}
    synthetic = all(summary.synthetic for summary in estimated.values())
    charted = {run: summary for run, summary in estimated.items() if summary.synthetic == synthetic}
    runs = [
        {"number": number, "folder": folder, **dict(summary)}
        for (number, summary), folder in zip(numbered.items(), summaries, strict=True)
    ]
    figures = _drawn(_history_charts(charted), synthetic)
    return TEMPLATES.get_template("history.html").render(runs=runs[::-1], figures=figures, state=state)
