"""The commands: check the inputs, take the workspace, and find out whether there is anything new.

The work itself is in `stages`. That module is imported late, since a run with nothing new needs none
of its heavy libraries.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from pathlib import Path

from fadcm._files import code_digest, write_text
from fadcm.settings import Settings
from fadcm.store.discover import require_paths
from fadcm.store.folders import prune
from fadcm.store.ingest import StoredLog, ingest
from fadcm.synthetic.files import synthesize
from fadcm.workflow import history
from fadcm.workflow.driver import Driver
from fadcm.workflow.result import Result
from fadcm.workflow.workspace import Workspace


def require_logs(logs: Sequence[Path | str], settings: Settings) -> None:
    require_paths([*logs, *filter(None, [settings.items])])


def check_inputs(command: str, paths: Sequence[Path | str], settings: Settings) -> None:
    """All that can be refused at once, for a caller who is about to start something slow."""
    if command != "replay":
        require_logs(paths, settings)
    if command == "replay" or (command == "run" and settings.policies):
        from fadcm.workflow import stages  # noqa: PLC0415

        stages.load_worlds(paths if command == "replay" else ())
        stages.check_policies(settings)


def warm_ups(command: str, settings: Settings) -> Iterator[Callable[[], object]]:
    """Imports and compilations that the command will need, in small steps, for a time of waiting."""
    for module in ("workflow.estimating", "report.pages", "workflow.stages"):
        yield partial(import_module, f"fadcm.{module}")
    if command != "estimate":
        yield from import_module("fadcm.workflow.stages").compilations(settings)


@contextmanager
def _holding(settings: Settings, driver: Driver) -> Iterator[Workspace]:
    workspace = Workspace(settings.out)
    with contextlib.nullcontext() if driver.prepared else workspace.locked(driver.say):
        yield workspace


def _stand_in(workspace: Workspace, settings: Settings, driver: Driver) -> Path:
    """The synthetic log that serves when none is given."""
    folder, stamp = workspace.root / "synthetic", f"{settings.seed} {code_digest()}"
    if not (folder / ".stamp").exists() or (folder / ".stamp").read_text() != stamp:
        (folder / ".stamp").unlink(missing_ok=True)
        synthesize(folder, seed=settings.seed, runner=driver.runner)
        write_text(folder / ".stamp", stamp)
    return folder


def _ingest(logs: Sequence[Path | str], settings: Settings, driver: Driver) -> StoredLog:
    log = ingest(logs, settings, driver.runner)
    parsed = sum(file.parsed for file in log.files)
    driver.note(
        f"{log.count('kept'):,} rows are in the store; {parsed} of {len(log.files)} tables were parsed."
    )
    return log


def from_logs(command: str, logs: Sequence[Path | str], settings: Settings, driver: Driver) -> Result:
    """`run` or `estimate`."""
    settings = settings.anchored()
    if not driver.prepared:
        require_logs(logs, settings)
    with _holding(settings, driver) as workspace:
        if not logs and command == "run":
            driver.say("No log was given, so a synthetic stand-in is used.")
            logs = [driver.stage("synthesize", lambda: _stand_in(workspace, settings, driver))]
        log = driver.stage("ingest", lambda: _ingest(logs, settings, driver))
        provenance = history.provenance(command, log, settings)
        if run := history.repeat_of(workspace, provenance):
            driver.say("Nothing is new since the last run, so its result stands.")
        else:
            from fadcm.workflow import stages  # noqa: PLC0415

            run = stages.on_log(command, log, provenance, workspace, settings, driver)
        prune(workspace.root / "store", log.folders)
        return _finish(run, workspace, settings, driver)


def from_worlds(paths: Sequence[Path | str], settings: Settings, driver: Driver) -> Result:
    from fadcm.workflow import stages  # noqa: PLC0415

    worlds = stages.load_worlds(paths)
    if not driver.prepared:
        stages.check_policies(settings)
    with _holding(settings, driver) as workspace:
        return _finish(stages.on_worlds(worlds, workspace, settings, driver), workspace, settings, driver)


def from_paper(settings: Settings, driver: Driver) -> Result:
    from fadcm.workflow import stages  # noqa: PLC0415

    with _holding(settings, driver) as workspace:
        return _finish(stages.on_paper(workspace, settings, driver), workspace, settings, driver)


def _finish(run: Path, workspace: Workspace, settings: Settings, driver: Driver) -> Result:
    driver.stage("history", lambda: history.refresh(workspace, settings.keep))
    return Result(run)
