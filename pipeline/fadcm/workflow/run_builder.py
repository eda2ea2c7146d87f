"""A run in the making: what its stages have found, and the writing of its folder."""

from __future__ import annotations

import platform
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

import polars as pl

from fadcm import _tables, published
from fadcm._files import write_json, write_text
from fadcm._settings_file import FORMAT as SETTINGS_FORMAT
from fadcm._version import __version__
from fadcm.estimation.gaps import closest
from fadcm.estimation.recommendation import Recommendation
from fadcm.model.world import World
from fadcm.replay.comparison import Comparison, about_the_search
from fadcm.replay.verdict import among_cold_starts
from fadcm.report.decision import decision
from fadcm.report.findings import findings
from fadcm.settings import Settings
from fadcm.store.stored_log import StoredLog
from fadcm.summary import (
    FORMAT,
    CheckResult,
    ExperimentFour,
    GapRow,
    LogCounts,
    PolicyRegret,
    Recommended,
    Summary,
    WorldResult,
)
from fadcm.synthetic.marks import synthetic_notice
from fadcm.validation import claims
from fadcm.validation.advice import advise
from fadcm.validation.reranker_advice import better_founded
from fadcm.workflow.estimating import Estimation
from fadcm.workflow.evaluating import Evaluated
from fadcm.workflow.shipping import Shipment

_LIBRARIES = ("duckdb", "polars", "pyarrow", "numpy", "scipy", "numba")


@dataclass
class RunBuilder:
    command: str
    folder: Path
    settings: Settings
    summary: Summary = field(init=False)
    tables: dict[str, pl.DataFrame] = field(default_factory=dict)
    worlds: dict[str, World] = field(default_factory=dict)
    _caveat: str | None = None  # of the fitted world
    _figures: dict[str, dict[str, str]] = field(default_factory=dict)  # those that have been drawn

    def __post_init__(self) -> None:
        for name in ("tables", "figures", "worlds"):
            (self.folder / name).mkdir(parents=True)
        self.summary = Summary(
            format=FORMAT,
            command=self.command,
            created=datetime.now(UTC).isoformat(sep=" ", timespec="seconds"),
            synthetic=False,
            report="report.html",
            findings=[],
            warnings=[],
            log=None,
            estimates=None,
            worlds={},
            versions={"fadcm": __version__, "python": platform.python_version()}
            | {name: version(name) for name in _LIBRARIES},
        )

    def mark_synthetic(self, notice: str) -> None:
        self.summary.synthetic = True
        self.summary.warnings.insert(0, notice)

    def _add_log(self, log: StoredLog, counts: LogCounts, warnings: list[str]) -> None:
        self.summary.log = counts
        self.summary.warnings += [*log.warnings, *warnings]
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
        self._add_log(log, evaluated.counts, evaluated.warnings)
        self.summary.evaluation = evaluated.evaluation

    def add_estimates(self, log: StoredLog, estimates: Estimation) -> None:
        summary = self.summary
        calibration = estimates.calibration
        check = estimates.check
        self._add_log(log, estimates.counts, estimates.warnings)
        summary.estimates = estimates.estimates
        summary.evaluation = estimates.evaluation
        summary.claims = estimates.claims
        summary.evidence = estimates.evidence
        summary.grounds = estimates.grounds
        self._caveat = estimates.caveat
        summary.suggested_gap = estimates.suggested_gap
        summary.fatigue_impressions = calibration.fatigue.impressions
        summary.check = CheckResult(
            passed=check.passed,
            verdict=check.verdict,
            misfits=check.misfits,
            unchecked=check.unchecked,
            gaps=check.gaps,
        )
        summary.cannot_replay = " ".join(estimates.obstacles) or None
        if not log.synthetic and published.is_full_taobao(estimates.counts.model_dump()):
            nearest = closest(estimates.tables["gaps"], published.G, published.Q)
            summary.experiment_iv = ExperimentFour(
                g=published.G,
                q=published.Q,
                regret=published.EXPERIMENT_IV,
                closest_gap=GapRow.model_validate(nearest) if nearest else None,
            )
        self.tables |= estimates.tables

    def add_reranker(self, shipment: Shipment | None) -> None:
        self.summary.reranker = shipment.result if shipment else None
        if shipment:
            write_json(self.folder / shipment.result.file, shipment.document)
            self.tables |= shipment.tables
            self.summary.warnings += shipment.warnings

    def add_world(self, name: str, world: World, comparison: Comparison | None = None) -> None:
        """With the result of its replay, if it had one."""
        best = comparison.optimal_reward if comparison else world.expected_reward(world.optimal_sequence())
        earlier = self.summary.worlds.get(name)
        result = self.summary.worlds[name] = WorldResult(
            file=f"worlds/{name}.json",
            optimal_reward=best,
            regret={},
            is_searched=not world._is_papers,
            caveat=self._caveat if name == "fitted" else None,
            recommendation=earlier.recommendation if earlier else None,
        )
        world.save(self.folder / result.file)
        self.worlds[name] = world
        if comparison is None:
            return
        result.regret = {row["policy"]: PolicyRegret(**row) for row in comparison.regret.to_dicts()}
        result.blind_loss = comparison.blind_loss
        result.verdict = claims.verdict(comparison.verdict, self.summary.evidence)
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

    def add_winner(self, comparison: Comparison, shares: pl.DataFrame | None) -> None:
        """Of the contest in the fitted world, and of those in any drawn worlds."""
        summary = self.summary
        assert summary.claims and summary.evidence
        fitted = summary.worlds["fitted"]
        summary.claims.winner = claims.winner(comparison._winner, summary.evidence, shares)
        cold = among_cold_starts(comparison.regret, comparison.differences)
        if cold and claims.may_rank_policies(summary.evidence):
            fitted.cold_verdict = cold
        if shares is not None:
            self.tables["win_shares"] = shares
            fitted.win_share = dict(shares.select("policy", "win_share").rows())

    def add_advice(self, found: Recommendation | None) -> None:
        summary = self.summary
        assert summary.claims and summary.evidence and summary.grounds
        if found:
            self.tables |= {"recommendation": found.table, "rules": found.rules}
            summary.worlds["fitted"].recommendation = Recommended(
                items=found.table["item"].to_list(), gain=found.gain, ab_test_users=found.test_users
            )
        advice = advise(
            found.gain if found else None, summary.grounds, summary.evidence, bool(summary.worlds)
        )
        advice = better_founded(advice, summary.reranker)
        summary.grounds.about = advice.about
        summary.claims.action = advice.action
        summary.claims.subject = advice.subject
        summary.grounds.obstacle = advice.obstacle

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
        """The report as it stands before the contest, which changes none of its figures."""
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
