"""A run's summary as short tables, for the terminal and for Prefect's UI."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

from fadcm.report.experiment import METRICS
from fadcm.report.labels import ESTIMATES, EVALUATIONS, simulator
from fadcm.report.numbers import interval, number, percent, significant
from fadcm.summary import Summary

_QUOTED = re.compile(r"""(?<= )(['"])(?:\\.|(?!\1)[^\\])*\1""")  # a text as `repr` writes it


class Brief(NamedTuple):
    title: str
    headings: list[str]
    rows: list[list[str]]


def briefs(summary: Summary) -> Iterator[Brief]:
    tag = " (synthetic)" if summary.synthetic else ""
    if summary.log:
        names = [
            "rows_read",
            "rows_rejected",
            "duplicates_dropped",
            "impressions",
            "clicks",
            "users",
            "sessions",
        ]
        headings = ["Rows", "Rejected", "Duplicates", "Impressions", "Clicks", "Users", "Sessions"]
        yield Brief("Log" + tag, headings, [[number(getattr(summary.log, name)) for name in names]])
    if summary.estimates:
        rows = [
            [ESTIMATES[name], number(found.value, 4), interval(found, 4)]
            for name, found in summary.estimates.items()
            if found.value is not None or not name.endswith("_examined")
        ]
        yield Brief("Estimates" + tag, ["Estimate", "Value", "95% CI"], rows)
    if summary.command == "evaluate" and (result := summary.evaluation) and not result.is_only_replay:
        rows = [
            [name, significant(found.value), f"{significant(found.low)} to {significant(found.high)}"]
            for key, name in EVALUATIONS.items()
            if (found := getattr(result, key)).value is not None
        ]
        yield Brief(
            f"{result.outcome.capitalize()} per {result.unit}{tag}",
            ["Estimate", "Value", "95% CI"],
            rows,
        )
    if summary.evaluation and summary.evaluation.policies:
        rows = [
            [row.label, number(row.value, 3), interval(row, 3), number(row.regret.value, 3)]
            for row in summary.evaluation.policies.values()
        ]
        yield Brief(
            "Replay on the log" + tag, ["Policy", "Clicks per page", "95% CI", "Regret per page"], rows
        )
    if test := summary.experiment:
        rows = [
            [
                name,
                label,
                percent(lift.value),
                f"{percent(lift.sequential_low)} to {percent(lift.sequential_high)}",
            ]
            for name, arm in test.arms.items()
            for metric, label in METRICS.items()
            if (lift := getattr(arm, metric)).value is not None
        ]
        title = f"A/B test, against {test.control}{' (a check failed)' if test.failed_check else ''}{tag}"
        yield Brief(title, ["Arm", "Metric", "Lift", "Always-valid 95% CI"], rows)
    for name, world in summary.worlds.items():
        rows = [
            [row.label, number(row.mean), interval(row), percent(row.share)] for row in world.regret.values()
        ]
        if rows:
            yield Brief(
                f"Regret in {simulator(name)}{tag}",
                ["Policy", "Regret", "95% CI", "% lost"],
                rows,
            )
    if summary.cases:
        rows = [
            [
                row.case,
                row.form,
                number(row.published),
                number(row.mean),
                interval(row),
                number(row.ratio, 2),
            ]
            for row in summary.cases
        ]
        yield Brief(
            "Experiments I to III" + tag,
            ["Case", "Settings", "Published", "This run", "95% CI", "Ratio"],
            rows,
        )


def without_user_ids(warning: str) -> str:
    """Mask what a warning about user ids quotes, since Prefect's server may be on another machine."""
    return _QUOTED.sub("(id in the report)", warning) if "user ids" in warning else warning


def as_markdown(summary: Summary) -> str:
    def plain(text: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|!&#~])", r"\\\1", " ".join(text.split()))

    lines = [f"- {plain(finding)}" for finding in summary.findings]
    lines += [f"- **Warning:** {plain(without_user_ids(warning))}" for warning in summary.warnings]
    for title, headings, rows in briefs(summary):
        lines += ["", f"### {plain(title)}", ""]
        lines += [f"| {' | '.join(map(plain, row))} |" for row in (headings, ["---"] * len(headings), *rows)]
    return "\n".join([*lines, "", f"Report: {plain(summary.report)}"])
