"""Progress and messages on standard error; the result on standard output."""

from __future__ import annotations

import contextlib
import re
from typing import Self

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table

from fadcm.summary import Summary
from fadcm_flows.digest import briefs


def _console(stderr: bool) -> Console:
    """Return a console that never interprets users' text as markup."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def _printable(text: str) -> str:
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", text)


def say(message: str, style: str | None = None) -> None:
    with contextlib.suppress(OSError):  # standard error may be a file on a full disk
        _console(stderr=True).print(_printable(message), style=style, soft_wrap=True)


class Bars:
    """Shows each stage as a progress bar on a terminal, and as one line otherwise."""

    def __init__(self) -> None:
        self._console = _console(stderr=True)
        self._tasks: dict[str, TaskID] = {}
        self._bars = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            console=self._console,
            disable=not self._console.is_terminal,
            refresh_per_second=4,
            redirect_stdout=False,
        )

    def __enter__(self) -> Self:
        self._bars.start()
        return self

    def __exit__(self, *error: object) -> None:
        if self._console.is_terminal:
            self._bars.stop()

    def __call__(self, label: str, done: float, total: float) -> None:
        if label not in self._tasks:
            self._tasks[label] = self._bars.add_task(label, total=None)
            if not self._console.is_terminal:
                self.say(f"{label} ...")
        self._bars.update(self._tasks[label], completed=done, total=total or None)

    def say(self, message: str) -> None:
        self._console.print(_printable(message), soft_wrap=True)

    def preview(self, summary: Summary) -> None:
        _show_results(summary, self._console, summary.decision)
        self.say(f"\nPreview report, while the policy comparison runs: {summary.report}\n")


def show_warnings(summary: Summary) -> None:
    for warning in summary.warnings:
        say(f"Warning: {warning}", "yellow")


def _show_results(summary: Summary, console: Console, findings: list[str]) -> None:
    for title, headings, rows in briefs(summary):
        table = Table(box=box.SIMPLE_HEAD, show_edge=False)
        for index, heading in enumerate(headings):
            table.add_column(heading, justify="right" if index else "left", overflow="fold")
        for row in rows:
            table.add_row(*map(_printable, row))
        console.print(f"\n{_printable(title)}", style="bold")
        console.print(table)
    console.print()
    for finding in findings:
        console.print(f"- {_printable(finding)}")
    if summary.synthetic:
        console.print(f"- {summary.warnings[0]}", soft_wrap=True)


def show(summary: Summary) -> None:
    console = _console(stderr=False)
    _show_results(summary, console, summary.findings)
    console.print(f"\nReport: {summary.report}", soft_wrap=True)
