"""Collects what the stages of a run find, and writes its folder."""

from __future__ import annotations

import platform
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

import polars as pl

from fadcm import _tables
from fadcm._files import write_json, write_text
from fadcm._settings_file import FORMAT as SETTINGS_FORMAT
from fadcm._version import __version__
from fadcm.decision import policies
from fadcm.decision.evidence import Subject
from fadcm.experiments.read_out import ReadOut
from fadcm.model.world import World
from fadcm.proposals.reranker import LearnedReranker
from fadcm.replay.comparison import Comparison, about_the_search
from fadcm.replay.on_log.comparison import LogComparison
from fadcm.replay.verdict import among_cold_starts
from fadcm.report.decision import decision
from fadcm.report.findings import findings
from fadcm.report.warnings import world_caveat
from fadcm.settings import Settings
from fadcm.stats.estimate import Estimate
from fadcm.store.stored_log import StoredLog
from fadcm.summary import (
    FORMAT,
    Claims,
    PolicyRegret,
    Summary,
    WorldResult,
)
from fadcm.synthetic.marks import synthetic_notice
from fadcm.workflow.ab_test import experiment_result
from fadcm.workflow.analysis import Analysis
from fadcm.workflow.evaluating import Evaluated
from fadcm.workflow.log_replay import Replayed, check_simulator, with_replay
from fadcm.workflow.publications import REPLAY_FILE, RERANKER_FILE
from fadcm.workflow.summarising import recommendation_of, summarise

_LIBRARIES = ("duckdb", "polars", "pyarrow", "numpy", "scipy", "numba")


def new_summary(command: str) -> Summary:
    libraries = {name: version(name) for name in _LIBRARIES}
    return Summary(
        format=FORMAT,
        command=command,
        created=datetime.now(UTC).isoformat(sep=" ", timespec="seconds"),
        synthetic=False,
        report="report.html",
        findings=[],
        warnings=[],
        log=None,
        estimates=None,
        worlds={},
        versions={"fadcm": __version__, "python": platform.python_version()} | libraries,
    )


@dataclass
class RunBuilder:
    command: str
    folder: Path
    settings: Settings
    summary: Summary = field(init=False)
    tables: dict[str, pl.DataFrame] = field(default_factory=dict)
    worlds: dict[str, World] = field(default_factory=dict)
    _figures: dict[str, dict[str, str]] = field(default_factory=dict)  # those that have been drawn

    def __post_init__(self) -> None:
        for name in ("tables", "figures", "worlds"):
            (self.folder / name).mkdir(parents=True)
        self.summary = new_summary(self.command)

    def mark_synthetic(self, notice: str) -> None:
        self.summary.synthetic = True
        self.summary.warnings.insert(0, notice)

    def _add_log(self, log: StoredLog) -> None:
        self.summary.warnings += log.warnings
        if log.synthetic:
            self.mark_synthetic(synthetic_notice(log.synthetic))
        files = [
            (file.name, file.table.kind, file.count("kept"), file.count("rejected"), file.parsed)
            for file in log.files
        ]
        self.tables["files"] = pl.DataFrame(
            files, ["file", "kind", "kept", "rejected", "parsed"], orient="row"
        )
        _tables.save(log.rejects(), self.folder / "tables", "rejects")

    def add_evaluation(self, log: StoredLog, evaluated: Evaluated) -> None:
        self._add_log(log)
        self.summary.log = evaluated.counts
        self.summary.warnings += evaluated.warnings
        self.summary.evaluation = evaluated.evaluation

    def add_log_replay(self, replayed: Replayed) -> None:
        summary = self.summary
        summary.warnings += [warning for warning in replayed.warnings if warning not in summary.warnings]
        if found := replayed.comparison:
            summary.evaluation = with_replay(summary.evaluation, found)
            self.tables |= {
                "replay_policies": found.values,
                "replay_differences": found.differences,
                "replay_curves": found.curves,
                "replay_tuning": found.tuning,
            }

    def add_ab_test(self, found: ReadOut, predicted: Estimate | None) -> None:
        """For `evaluate`, where nothing else bears on the action."""
        summary = self.summary
        summary.experiment = experiment_result(
            found, predicted, bool(self.settings.treatment), self.settings.timezone
        )
        summary.warnings += found.warnings
        if found.by_day is not None:
            self.tables["experiment_days"] = found.by_day
        if summary.experiment and (action := summary.experiment.action):
            subject: Subject | None = "reranker" if action in ("serve", "test") else None
            summary.claims = Claims(
                continuation="unknown", fatigue="unknown", winner=None, action=action, subject=subject
            )

    def _add_reranker(self, reranker: LearnedReranker) -> None:
        """Its file begins with what it is: its id, when and from which days it was learned, and its lift."""
        summary = self.summary
        assert summary.log and summary.reranker
        record = {name: reranker.document[name] for name in ("format", "id")}
        record |= {"learned_at": summary.created, "log_start": summary.log.start, "log_end": summary.log.end}
        record |= summary.reranker.model_dump(include={"gain", "value_gain"})
        write_json(self.folder / RERANKER_FILE, record | reranker.document)
        if reranker.saved_replay:
            reranker.saved_replay.save(self.folder / REPLAY_FILE)

    def add_analysis(self, log: StoredLog, analysis: Analysis) -> None:
        self._add_log(log)
        self.tables |= summarise(log, analysis, self.summary)
        if analysis.reranker:
            self._add_reranker(analysis.reranker)
        calibration = analysis.fit.calibration
        for name, world in calibration.worlds().items():
            self._add_world(name, world, world.expected_reward(world.optimal_sequence()))
        if fitted := self.summary.worlds.get("fitted"):
            fitted.caveat = world_caveat(calibration.fatigue, analysis.decision.findings.fatigue)
            fitted.recommendation = recommendation_of(analysis.recommended)

    def _add_world(self, name: str, world: World, optimal_reward: float) -> None:
        result = self.summary.worlds[name] = WorldResult(
            file=f"worlds/{name}.json",
            optimal_reward=optimal_reward,
            regret={},
            is_searched=not world._is_papers,
            caveat=None,
            recommendation=None,
        )
        world.save(self.folder / result.file)
        self.worlds[name] = world

    def add_comparison(self, name: str, world: World, comparison: Comparison) -> None:
        if name not in self.worlds:
            self._add_world(name, world, comparison.optimal_reward)
        evidence = self.summary.evidence
        result = self.summary.worlds[name]
        result.optimal_reward = comparison.optimal_reward
        result.regret = {row["policy"]: PolicyRegret(**row) for row in comparison.regret.to_dicts()}
        result.blind_loss = comparison.blind_loss
        result.verdict = policies.comparison_verdict(
            comparison.verdict, evidence.too_noisy if evidence else None
        )
        self.summary.warnings += about_the_search(name, comparison, self.settings.horizon)
        for table, frame in (
            ("regret", comparison.regret),
            ("regret_differences", comparison.differences),
            ("regret_curves", comparison.curves),
            ("regret_runs", comparison.runs),
            ("tuning", comparison.tuning),
        ):
            rows = frame.select(pl.repeat(name, len(frame)).alias("world"), pl.all())
            self.tables[table] = pl.concat([self.tables[table], rows]) if table in self.tables else rows

    def _contradicted_family(self, comparison: Comparison, on_log: LogComparison | None) -> str | None:
        """The family of the simulator's best replayed policy, if another beats that policy on the log."""
        if on_log is None:
            return None
        evaluation = self.summary.evaluation
        assert evaluation and evaluation.replay
        favourite, rival = check_simulator(on_log, comparison.regret)
        evaluation.replay.simulators_best = favourite
        evaluation.replay.beaten_by = rival
        return evaluation.policies[favourite].family if favourite and rival else None

    def add_winner(
        self, comparison: Comparison, shares: pl.DataFrame | None, on_log: LogComparison | None
    ) -> None:
        """From the comparison in the fitted simulator, its posterior draws, and any replay on the log."""
        summary = self.summary
        assert summary.claims and summary.evidence
        fitted = summary.worlds["fitted"]
        too_noisy = summary.evidence.too_noisy
        families = (
            {} if shares is None else dict(shares.sort("mean", "policy").select("policy", "family").rows())
        )
        is_contradicted = self._contradicted_family(comparison, on_log) == comparison.regret["family"][0]
        summary.claims.winner = policies.winner(comparison._winner, too_noisy, families, is_contradicted)
        cold = among_cold_starts(comparison.regret, comparison.differences)
        if cold and not too_noisy:
            fitted.cold_verdict = cold
        if shares is not None:
            self.tables["win_shares"] = shares
            fitted.win_share = dict(shares.select("policy", "win_share").rows())

    def _add_findings(self, summary: Summary) -> None:
        if summary.estimates:
            summary.decision = list(decision(summary))
        summary.findings = summary.findings or [
            *summary.decision,
            *findings(summary, self.tables),
        ]

    def _page(self, summary: Summary, is_preview: bool = False) -> str:
        from fadcm.report.pages import report_page  # noqa: PLC0415 (Matplotlib would add to the fits' memory)

        return report_page(
            summary, self.tables, self.worlds, self.settings, self.folder, self._figures, is_preview
        )

    def write_preview(self, path: Path) -> Summary:
        """The report as it stands before the policy comparison, which changes none of its numbers."""
        summary = self.summary.model_copy(update={"report": str(path)})
        self._add_findings(summary)
        write_text(path, self._page(summary, is_preview=True))
        return summary

    def write(self) -> None:
        summary = self.summary
        self._add_findings(summary)
        for name, table in self.tables.items():
            labelled = table.with_columns(synthetic=True) if summary.synthetic else table
            _tables.save(labelled, self.folder / "tables", name)
        write_text(self.folder / "report.html", self._page(summary))
        write_json(
            self.folder / "settings.json", {"format": SETTINGS_FORMAT} | self.settings.model_dump(mode="json")
        )
        write_json(self.folder / "summary.json", summary.as_json())
