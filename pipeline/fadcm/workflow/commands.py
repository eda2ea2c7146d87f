"""The commands: check the inputs, lock the workspace, and skip the work if nothing has changed.

The work itself is in `stages`. That module is imported late, since a run with nothing new needs none of its
heavy libraries.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from pathlib import Path

from fadcm._files import code_digest, write_text
from fadcm.errors import InputError
from fadcm.reading.times import iso
from fadcm.roles import Purpose
from fadcm.settings import Settings
from fadcm.status import Publication
from fadcm.store.anywhere import Anywhere
from fadcm.store.checksums import DamagedError, scrub
from fadcm.store.discover import require_paths
from fadcm.store.folders import names_in_expressions
from fadcm.store.ingest import ingest
from fadcm.store.retention import remove
from fadcm.store.stored_log import StoredLog
from fadcm.synthetic.files import synthesize
from fadcm.workflow import history
from fadcm.workflow.compiler import Compiler
from fadcm.workflow.driver import Driver
from fadcm.workflow.publications import Publications
from fadcm.workflow.rankings import NEEDS_SHUFFLING, ranking_of
from fadcm.workflow.result import Result
from fadcm.workflow.status import Recorder, attempt
from fadcm.workflow.workspace import Workspace

_REPAIRS = 2  # how many times one run may repair the store


def check_settings(command: str, settings: Settings) -> None:
    """Raise InputError for settings that are invalid whatever the files hold."""
    if command != "replay":
        settings.require_what_flags_depend_on()
        names_in_expressions(settings)
    only_replays = settings.replays_on_log and not (
        settings.ranking or {"score", "arm"} & {*settings.columns}
    )
    if (
        command == "replay"
        or (command == "run" and settings.policies)
        or (command == "evaluate" and only_replays)
    ):
        from fadcm.workflow import stages  # noqa: PLC0415

        stages.check_policies(command, settings)


def check_inputs(command: str, paths: Sequence[Path | str], settings: Settings) -> None:
    """Run all the quick checks of settings and input files, before something slow is started."""
    if command == "replay":
        from fadcm.workflow import stages  # noqa: PLC0415

        stages.load_worlds(paths)
    check_settings(command, settings)
    if command != "replay":
        tables = [*settings.clicks, *settings.candidates, *filter(None, [settings.items, settings.ranking])]
        require_paths([*paths, *tables], Anywhere())
    if command == "evaluate":
        ranking_of(settings, Anywhere())


def warm_ups(command: str, settings: Settings, compiles: bool = True) -> Iterator[Callable[[], object]]:
    """The imports and compilations that the command will need, as small steps to run while waiting."""
    for module in ("workflow.analysis", "workflow.stages"):
        yield partial(import_module, f"fadcm.{module}")
    if compiles and command not in ("estimate", "evaluate"):
        warm_up = import_module("fadcm.replay.warm_up")
        yield from warm_up.steps(warm_up.families(settings.policies, with_log=command == "run"))


@contextmanager
def _locked_workspace(
    command: str, paths: Sequence[Path | str], settings: Settings, driver: Driver
) -> Iterator[Workspace]:
    """Lock the workspace and record the attempt, unless the caller already has."""
    with contextlib.ExitStack() as stack:
        if not driver.prepared:
            stack.enter_context(
                attempt(command, settings, driver.say, partial(check_inputs, command, paths, settings))
            )
        workspace = Workspace(settings.out)
        Publications(workspace).catch_up()
        if workspace.is_served_by_another():
            driver.say(
                f"Warning: `fadcm serve` is using {workspace.root}. This run will replace its latest.html "
                "until the next scheduled run. Use another --out to keep them apart."
            )
        yield workspace


def _synthetic_log(workspace: Workspace, settings: Settings, driver: Driver) -> Path:
    """The synthetic log that `run` uses if none is given. It is rewritten if the seed or the code changes."""
    folder = workspace.root / "synthetic"
    stamp = f"{settings.seed} {code_digest()}"
    if not (folder / ".stamp").exists() or (folder / ".stamp").read_text() != stamp:
        (folder / ".stamp").unlink(missing_ok=True)
        synthesize(folder, seed=settings.seed, runner=driver.runner)
        write_text(folder / ".stamp", stamp)
    return folder


def _ingest(
    logs: Sequence[Path | str],
    settings: Settings,
    driver: Driver,
    purpose: Purpose = "estimate",
    needed: set[str] | None = None,
) -> StoredLog:
    log = ingest(logs, settings, driver.runner, purpose, needed=needed)
    parsed = sum(file.parsed for file in log.files)
    driver.note(
        f"{log.count('kept'):,} rows are in the store; {parsed} of {len(log.files)} tables were parsed."
    )
    return log


def _repairing(work: Callable[[], Path], workspace: Workspace, driver: Driver) -> Path:
    """Run `work`. If it reads a corrupt file, check the whole store, remove what is corrupt, and retry."""
    for _ in range(_REPAIRS):
        try:
            return work()
        except DamagedError as error:
            driver.say(f"Warning: {error}. Checking the store, and rebuilding what is damaged.")
            remove(error.path.parent)
            scrub(workspace.root / "store")
    return work()


def from_logs(command: str, logs: Sequence[Path | str], settings: Settings, driver: Driver) -> Result:
    """The `run` and `estimate` commands."""
    settings = settings.anchored()
    with (
        _locked_workspace(command, logs, settings, driver) as workspace,
        contextlib.closing(Compiler(settings, driver.runner)) as compiler,
    ):
        if command == "run" and not workspace.runs():  # a later run may have no work to do
            compiler.start()
        reading = settings
        if not logs and command == "run":
            driver.say("No log was given, so a synthetic log is used.")
            logs = [driver.stage("synthesize", lambda: _synthetic_log(workspace, settings, driver))]
            reading = settings.model_copy(update={"settle": "1ms"})  # the log is complete
        retention = workspace.retention()

        def work() -> Path:
            with retention.trimming():
                log = driver.stage("ingest", lambda: _ingest(logs, reading, driver, needed=retention.needed))
                retention.needed = set(log.folders)
            provenance = history.provenance(command, log, settings)
            if run := history.repeat_of(workspace, provenance):
                driver.say("Nothing is new since the last run, so its result is reused.")
                return run
            from fadcm.workflow import stages  # noqa: PLC0415

            if command == "run":
                compiler.start()
            return stages.on_log(command, log, provenance, workspace, settings, driver, compiler.wait)

        run = _repairing(work, workspace, driver)
        retention.commit()
        return _finish(run, workspace, settings, driver)


def from_policy(logs: Sequence[Path | str], settings: Settings, driver: Driver) -> Result:
    """The `evaluate` command. It removes nothing from the store, since `run` may need what is there."""
    from fadcm.workflow import stages  # noqa: PLC0415

    settings = settings.anchored()
    with _locked_workspace("evaluate", logs, settings, driver) as workspace:
        ranking = ranking_of(settings, Anywhere())
        purpose: Purpose = "shuffled"
        if ranking is None and not settings.replays_on_log:
            purpose = "experiment" if settings.columns.get("arm") else "weighted"

        def work() -> Path:
            try:
                log = driver.stage("ingest", lambda: _ingest(logs, settings, driver, purpose))
            except InputError as error:
                if settings.policies and purpose == "weighted":
                    raise InputError(NEEDS_SHUFFLING.format("--policy")) from error
                raise
            return stages.on_policy(log, ranking, workspace, settings, driver)

        return _finish(_repairing(work, workspace, driver), workspace, settings, driver)


def from_worlds(paths: Sequence[Path | str], settings: Settings, driver: Driver) -> Result:
    """The `replay` command."""
    from fadcm.workflow import stages  # noqa: PLC0415

    with _locked_workspace("replay", paths, settings, driver) as workspace:
        worlds = stages.load_worlds(paths)
        return _finish(stages.on_worlds(worlds, workspace, settings, driver), workspace, settings, driver)


def from_paper(settings: Settings, driver: Driver) -> Result:
    """The `reproduce` command."""
    from fadcm.workflow import stages  # noqa: PLC0415

    with _locked_workspace("reproduce", [], settings, driver) as workspace:
        return _finish(stages.on_paper(workspace, settings, driver), workspace, settings, driver)


def publish(run: str, settings: Settings, say: Callable[[str], None]) -> Publication:
    """The `publish` command. It is no attempt at a run, so the status keeps its state."""
    workspace = Workspace(settings.out)
    workspace.run_named(run)  # before a workspace is created, or waited for
    with workspace.locked(say):
        publications = Publications(workspace)
        publications.catch_up()
        newest = history.newest(workspace)
        entry = publications.publish(
            workspace.run_named(run), by_hand=True, newest=None if newest is None else iso(newest)
        )
        Recorder(workspace, settings, say).notice_a_publication()
        return entry


def execute(command: str, paths: Sequence[Path | str], settings: Settings, driver: Driver) -> Result:
    if command == "reproduce":
        return from_paper(settings, driver)
    if command == "replay":
        return from_worlds(paths, settings, driver)
    if command == "evaluate":
        return from_policy(paths, settings, driver)
    return from_logs(command, paths, settings, driver)


def _finish(run: Path, workspace: Workspace, settings: Settings, driver: Driver) -> Result:
    driver.stage("history", lambda: history.refresh(workspace, settings.keep))
    return Result(run)
