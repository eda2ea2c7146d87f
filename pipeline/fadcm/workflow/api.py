"""The commands as functions, for notebooks and scripts. They run in this process, without Prefect."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fadcm.runner import Runner
from fadcm.settings import Settings
from fadcm.workflow.commands import from_logs, from_paper, from_policy
from fadcm.workflow.driver import Driver
from fadcm.workflow.result import Result

Logs = Path | str | Sequence[Path | str]


def _from_logs(command: str, logs: Logs, settings: Settings) -> Result:
    paths = [logs] if isinstance(logs, Path | str) else logs
    driver = Driver(Runner(settings.threads))
    return (
        from_policy(paths, settings, driver)
        if command == "evaluate"
        else from_logs(command, paths, settings, driver)
    )


def estimate(logs: Logs, config: Path | str | None = None, **settings: Any) -> Result:
    """From logs to estimates, worlds and a report. The keywords are the settings of docs/reference.md."""
    return _from_logs("estimate", logs, Settings.load(config, **settings))


def run(logs: Logs = (), config: Path | str | None = None, **settings: Any) -> Result:
    """`estimate`, then the replay on both worlds. With no logs it uses a synthetic stand-in."""
    return _from_logs("run", logs, Settings.load(config, **settings))


def evaluate(logs: Logs, config: Path | str | None = None, **settings: Any) -> Result:
    """What another policy would have earned: a `ranking` on `randomized` pages, or one given by propensities."""
    return _from_logs("evaluate", logs, Settings.load(config, **settings))


def reproduce(config: Path | str | None = None, **settings: Any) -> Result:
    """The paper's Experiments I to III beside its published figures."""
    loaded = Settings.load(config, **settings)
    return from_paper(loaded, Driver(Runner(loaded.threads)))
