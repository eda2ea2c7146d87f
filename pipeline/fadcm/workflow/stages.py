"""The stages of each command, in order. Each `on_` function adds a run to the workspace, and returns its folder."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from fadcm.errors import InputError
from fadcm.estimation.worlds import Calibration
from fadcm.experiments.read_out import read_test
from fadcm.model.world import World
from fadcm.off_policy.ranking import Ranking
from fadcm.replay.comparison import require_cold
from fadcm.replay.experiments import experiment_three, reproduce_cases
from fadcm.replay.lineup import line_up
from fadcm.replay.on_log.comparison import LogComparison
from fadcm.serving.reranker import Reranker
from fadcm.sessions.passes import Sessions, cut_sessions
from fadcm.sessions.workers import Workers
from fadcm.settings import Settings
from fadcm.store.cache import Cache
from fadcm.store.stored_log import StoredLog
from fadcm.summary import CaseResult, LabelledRegret
from fadcm.workflow import history
from fadcm.workflow.ab_test import predicted_before
from fadcm.workflow.analysis import analyse
from fadcm.workflow.blas import one_blas_thread
from fadcm.workflow.comparisons import Comparisons
from fadcm.workflow.driver import Driver
from fadcm.workflow.evaluating import by_propensities, by_ranking, only_counts
from fadcm.workflow.log_replay import Shuffled, read_shuffled, replay_on_log, shuffled_rows
from fadcm.workflow.publications import Publications
from fadcm.workflow.publishing import consider_publishing
from fadcm.workflow.rankings import NEEDS_SHUFFLING
from fadcm.workflow.run_builder import RunBuilder
from fadcm.workflow.workspace import Workspace


def check_policies(command: str, settings: Settings) -> None:
    """Validate the policies now, so that a bad one fails before the slow estimation."""
    specs, _ = line_up(settings.policies, settings.tune)
    if command != "run":
        require_cold(specs)


def load_worlds(paths: Sequence[Path | str]) -> dict[str, World]:
    """Load world files, each named after its file's stem."""
    stems = [Path(path).stem for path in paths]
    if twice := next((stem for stem in stems if stems.count(stem) > 1), None):
        raise InputError(f"two worlds would be named {twice!r}; rename one of the files")
    return {stem: World.load(path) for stem, path in zip(stems, paths, strict=True)}


@contextmanager
def _building(command: str, workspace: Workspace, settings: Settings) -> Iterator[RunBuilder]:
    with workspace.scratch() as scratch:
        yield RunBuilder(command, scratch / "run", settings.anchored())


def _finish(builder: RunBuilder, workspace: Workspace, driver: Driver) -> Path:
    driver.runner.progress("Writing the report", 0, 0)
    driver.stage("report", builder.write)
    driver.runner.progress("Writing the report", 1, 1)
    return workspace.add_run(builder.folder)


def _cut_sessions(log: StoredLog, cache: Cache, builder: RunBuilder, driver: Driver) -> Sessions:
    folders = (builder.folder.parent, builder.folder / "tables")
    return driver.stage(
        "sessions", partial(cut_sessions, log, builder.settings, driver.runner, cache, *folders)
    )


@one_blas_thread()
def _analyse(
    log: StoredLog, workspace: Workspace, builder: RunBuilder, driver: Driver
) -> tuple[Calibration, Shuffled | None]:
    """Run everything before the policy comparison. Only what that needs is kept, so other memory can be freed."""
    settings = builder.settings
    with workspace.cache("sessions", made_by="sessions.passes") as cache:
        sessions = _cut_sessions(log, cache, builder, driver)
        analysis = analyse(log, sessions, settings, driver)
    builder.add_analysis(log, analysis)
    consider_publishing(analysis, builder.summary, Publications(workspace))
    is_replayed = builder.command == "run" and shuffled_rows(sessions, settings)
    return analysis.fit.calibration, _read_shuffled(sessions, builder, driver) if is_replayed else None


def _read_shuffled(sessions: Sessions, builder: RunBuilder, driver: Driver) -> Shuffled:
    assert builder.summary.log
    work = partial(
        read_shuffled, builder.command, sessions, builder.summary.log, builder.settings, driver.runner
    )
    return driver.stage("shuffled pages", work)


def _replay_on_log(
    shuffled: Shuffled, is_required: bool, builder: RunBuilder, driver: Driver
) -> LogComparison | None:
    work = partial(replay_on_log, builder.command, shuffled, is_required, builder.settings, driver.runner)
    replayed = driver.stage("replay on the log", work)
    builder.add_log_replay(replayed)
    return replayed.comparison


def on_log(
    command: str,
    log: StoredLog,
    provenance: history.Provenance,
    workspace: Workspace,
    settings: Settings,
    driver: Driver,
    before_comparisons: Callable[[], None],
) -> Path:
    with _building(command, workspace, settings) as builder:
        calibration, shuffled = _analyse(log, workspace, builder, driver)
        summary = builder.summary
        summary.changes = list(history.changes(workspace, provenance, summary))
        summary.warnings += map(history.change_warning, summary.changes)
        summary.warnings += history.stale_warnings(log.span.last, settings)
        if command == "run":
            if summary.cannot_replay:
                raise InputError(
                    f"cannot replay this log. {summary.cannot_replay} "
                    "`fadcm estimate` reports what the log does support"
                )
            driver.preview(driver.stage("preview", partial(builder.write_preview, workspace.preview)))
            replayed = _replay_on_log(shuffled, False, builder, driver) if shuffled else None
            before_comparisons()
            with workspace.cache("contests") as cache:
                Comparisons(cache, builder, driver).on_log(dict(builder.worlds), calibration, replayed)
        provenance.save(builder.folder)
        return _finish(builder, workspace, driver)


@one_blas_thread()
def on_policy(
    log: StoredLog,
    ranking: Ranking | Reranker | None,
    workspace: Workspace,
    settings: Settings,
    driver: Driver,
) -> Path:
    with _building("evaluate", workspace, settings) as builder:
        if settings.policies and not settings.has_shuffled_pages:
            builder.summary.warnings.append(
                f"The policies were not replayed: {NEEDS_SHUFFLING.format('--policy')}."
            )
        if ranking is None and not log.has("arm") and not settings.replays_on_log:
            work = partial(by_propensities, log, settings, driver.runner)
            builder.add_evaluation(log, driver.stage("evaluate", work))
            return _finish(builder, workspace, driver)
        sessions = _cut_sessions(log, Cache(builder.folder.with_name("cache")), builder, driver)
        if ranking is None:
            builder.add_evaluation(log, only_counts(log, sessions, settings))
        else:
            work = partial(by_ranking, log, ranking, sessions, settings, driver.runner)
            builder.add_evaluation(log, driver.stage("evaluate", work))
        if settings.replays_on_log:
            is_required = ranking is None and not log.has("arm")
            _replay_on_log(_read_shuffled(sessions, builder, driver), is_required, builder, driver)
            if ranking is None and log.has("reward"):
                builder.summary.warnings.append(
                    "The policies learn from clicks and are scored in clicks, not rewards."
                )
        if log.has("arm"):
            found = driver.stage(
                "experiment", partial(read_test, log, sessions, Workers(driver.runner, settings))
            )
            if builder.summary.evaluation is None and found.experiment is None:
                raise InputError(f"--column arm: {found.warnings[0]}")
            published = Publications(workspace).entries
            builder.add_ab_test(found, predicted_before(published, found.period))
        return _finish(builder, workspace, driver)


def on_worlds(worlds: Mapping[str, World], workspace: Workspace, settings: Settings, driver: Driver) -> Path:
    capped = {
        name: world.model_copy(update={"max_length": settings.max_length or world.max_length})
        for name, world in worlds.items()
    }
    with _building("replay", workspace, settings) as builder:
        if synthetic := [name for name, world in worlds.items() if world.synthetic]:
            builder.mark_synthetic(f"These simulators come from synthetic data: {', '.join(synthetic)}.")
        with workspace.cache("replays") as cache:
            for name, world in capped.items():
                Comparisons(cache, builder, driver).on_world(name, world)
        return _finish(builder, workspace, driver)


def on_paper(workspace: Workspace, settings: Settings, driver: Driver) -> Path:
    with _building("reproduce", workspace, settings) as builder:
        cases = driver.stage("cases", lambda: reproduce_cases(settings, driver.runner))
        regret, curves, findings = driver.stage(
            "experiment III", lambda: experiment_three(settings, driver.runner)
        )
        builder.mark_synthetic(
            "These simulators are synthetic, as in the paper: relevance is drawn at random for each run."
        )
        builder.tables |= {
            "cases": cases.cases,
            "case_curves": cases.curves,
            "regret": regret,
            "regret_curves": curves,
        }
        builder.summary.findings = cases.findings + findings
        builder.summary.cases = [CaseResult(**row) for row in cases.cases.to_dicts()]
        builder.summary.experiment_iii = {row["policy"]: LabelledRegret(**row) for row in regret.to_dicts()}
        return _finish(builder, workspace, driver)
