"""The stages of each command, in order. Heavy libraries are imported late: a run with nothing new needs none."""

from __future__ import annotations

import contextlib
import logging
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TypeVar

from fadcm._files import code_digest, write_text
from fadcm.errors import InputError
from fadcm.logs.ingest import StoredLog, ingest
from fadcm.logs.store import prune
from fadcm.logs.synth import synthesize
from fadcm.model.world import Item, World
from fadcm.runner import Runner
from fadcm.settings import Settings
from fadcm.workflow import history
from fadcm.workflow.draft import Draft
from fadcm.workflow.result import Result
from fadcm.workflow.workspace import Workspace

Value = TypeVar("Value")
logger = logging.getLogger("fadcm")


@dataclass
class Driver:
    """How stages are run. This one calls them; Prefect's makes each a task. A stage can be run again."""

    runner: Runner = field(default_factory=Runner)
    holds_lock: bool = False

    def stage(self, name: str, work: Callable[[], Value]) -> Value:
        return work()

    def note(self, message: str) -> None:
        """For the record."""
        logger.info(message)

    def say(self, message: str) -> None:
        """For whoever is waiting."""
        logger.warning(message)


@contextmanager
def _drafting(command: str, settings: Settings, driver: Driver) -> Iterator[tuple[Workspace, Draft]]:
    workspace = Workspace(settings.out)
    lock = contextlib.nullcontext() if driver.holds_lock else workspace.locked(driver.say)
    with lock, workspace.scratch() as scratch:
        yield workspace, Draft(command, scratch / "run", settings.anchored())


def check_policies(settings: Settings) -> None:
    """Fail now rather than after the log has been read."""
    if settings.policies:
        from fadcm.replay.lineup import line_up

        line_up(settings.policies, settings.tune)


def warm_ups(command: str, settings: Settings) -> Iterator[Callable[[], object]]:
    """Imports and compilations that the command will need, in small steps, for a time of waiting."""
    for module in ("fadcm.estimation.estimate", "fadcm.report.pages", "fadcm.replay.contest"):
        yield partial(import_module, module)
    from fadcm.replay.contest import compare
    from fadcm.replay.lineup import line_up

    world = World(g=1, q=1, discount=(1,), items=(Item(id="a", category="a", relevance=0),))
    for spec in line_up(settings.policies, tune=False)[0] if command != "estimate" else []:
        if spec.built_in:
            yield partial(compare, world, [spec.policy_class], horizon=1, runs=1)


def _finish(workspace: Workspace, draft: Draft, driver: Driver) -> Result:
    driver.runner.progress("Writing the report", 0, 0)
    driver.stage("report", draft.write)
    run = workspace.publish(draft.folder)
    driver.stage("history", lambda: history.refresh(workspace, draft.settings.keep))
    driver.runner.progress("Writing the report", 1, 1)
    return Result(run)


def _stand_in(workspace: Workspace, settings: Settings, driver: Driver) -> Path:
    """The synthetic log that serves when none is given."""
    folder, stamp = workspace.root / "synthetic", f"{settings.seed} {code_digest()}"
    if not (folder / ".stamp").exists() or (folder / ".stamp").read_text() != stamp:
        (folder / ".stamp").unlink(missing_ok=True)
        synthesize(folder, seed=settings.seed, runner=driver.runner)
        write_text(folder / ".stamp", stamp)
    return folder


def from_logs(command: str, logs: Sequence[Path | str], settings: Settings, driver: Driver) -> Result:
    """`run` or `estimate`."""
    with _drafting(command, settings, driver) as (workspace, draft):
        settings = draft.settings
        if not logs and command == "run":
            driver.say("No log was given, so a synthetic stand-in is used.")
            logs = [driver.stage("synthesize", lambda: _stand_in(workspace, settings, driver))]
        log = driver.stage("ingest", lambda: _ingest(logs, settings, driver))
        provenance = history.provenance(command, log, settings)
        if repeated := history.repeat_of(workspace, provenance):
            driver.say("Nothing is new since the last run, so its result stands.")
            driver.stage("history", lambda: history.refresh(workspace, settings.keep))
            prune(workspace.root / "store", log.folders)
            return Result(repeated)
        if command == "run":
            check_policies(settings)
        drawn = _estimate(log, draft, driver)
        changes = list(history.changes(workspace, provenance, draft.summary["estimates"]))
        draft.summary["changes"] = changes
        draft.summary["warnings"] += [
            *map(history.change_warning, changes),
            *history.stale_warnings(log, settings),
        ]
        if command == "run":
            if draft.summary["cannot_replay"]:
                raise InputError(
                    f"cannot replay this log. {draft.summary['cannot_replay']} "
                    "`fadcm estimate` reports what the log does support"
                )
            _replay(draft, driver, drawn)
        provenance.save(draft.folder)
        result = _finish(workspace, draft, driver)
        prune(workspace.root / "store", log.folders)
        return result


def _ingest(logs: Sequence[Path | str], settings: Settings, driver: Driver) -> StoredLog:
    log = ingest(logs, settings, driver.runner)
    parsed = sum(file.parsed for file in log.files)
    driver.note(
        f"{log.count('kept'):,} rows are in the store; {parsed} of {len(log.files)} tables were parsed."
    )
    return log


def _estimate(log: StoredLog, draft: Draft, driver: Driver) -> list[World]:
    """Returns worlds drawn from the estimates' uncertainty."""
    from fadcm.estimation.estimate import calibrate, cut_sessions

    settings, scratch = draft.settings, draft.folder.with_name("buckets")
    scratch.mkdir()
    tables = draft.folder / "tables"
    sessions = driver.stage("sessions", lambda: cut_sessions(log, settings, driver.runner, scratch, tables))
    estimates = driver.stage("estimate", lambda: calibrate(log, sessions, settings, driver.runner, scratch))
    shutil.rmtree(scratch, ignore_errors=True)
    draft.add_estimates(log, estimates)
    return (
        estimates.calibration.draws(settings.draws, settings.seed)
        if draft.worlds and draft.command == "run"
        else []
    )


def _replay(draft: Draft, driver: Driver, drawn: Sequence[World] = ()) -> None:
    from fadcm.replay.contest import contest, win_shares

    settings = draft.settings
    for name, world in draft.worlds.items():
        runner = driver.runner.about(f"{name} world")
        comparison = driver.stage(
            f"replay {name}", partial(contest, world, settings.policies, settings, runner)
        )
        draft.add_comparison(name, comparison)
        if name == "fitted" and drawn and len(comparison.regret) > 1:
            shares = driver.stage(
                "uncertainty", partial(win_shares, comparison, drawn, settings, driver.runner)
            )
            draft.add_win_shares(shares)


def load_worlds(paths: Sequence[Path | str]) -> dict[str, World]:
    """Each named after its file's stem."""
    stems = [Path(path).stem for path in paths]
    if twice := next((stem for stem in stems if stems.count(stem) > 1), None):
        raise InputError(f"two worlds would be named {twice!r}; rename one of the files")
    return {stem: World.load(path) for stem, path in zip(stems, paths, strict=True)}


def from_worlds(paths: Sequence[Path | str], settings: Settings, driver: Driver) -> Result:
    worlds = load_worlds(paths)
    with _drafting("replay", settings, driver) as (workspace, draft):
        for name, world in worlds.items():
            capped = world.model_copy(update={"max_length": settings.max_length or world.max_length})
            draft.add_world(name, capped)
        if synthetic := [name for name, world in worlds.items() if world.synthetic]:
            draft.mark_synthetic(f"These worlds come from synthetic data: {', '.join(synthetic)}.")
        _replay(draft, driver)
        return _finish(workspace, draft, driver)


def from_paper(settings: Settings, driver: Driver) -> Result:
    from fadcm.replay.experiments import experiment_three, reproduce_cases

    with _drafting("reproduce", settings, driver) as (workspace, draft):
        cases = driver.stage("cases", lambda: reproduce_cases(settings, driver.runner))
        regret, curves, findings = driver.stage(
            "experiment III", lambda: experiment_three(settings, driver.runner)
        )
        draft.mark_synthetic(
            "These worlds are synthetic, as in the paper: relevance is drawn at random for each run."
        )
        draft.tables |= {
            "cases": cases.cases,
            "case_curves": cases.curves,
            "regret": regret,
            "regret_curves": curves,
        }
        draft.summary |= {
            "findings": cases.findings + findings,
            "cases": cases.cases.to_dicts(),
            "experiment_iii": regret.rows_by_key("policy", named=True, unique=True),
        }
        return _finish(workspace, draft, driver)
