"""A run in the making: what its stages have found, and the writing of its folder."""

from __future__ import annotations

import platform
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl

from fadcm import _tables, published
from fadcm._files import write_json
from fadcm._version import __version__
from fadcm.logs.ingest import StoredLog
from fadcm.logs.synth import synthetic_notice
from fadcm.model.world import World
from fadcm.settings import FORMAT as SETTINGS_FORMAT
from fadcm.settings import Settings
from fadcm.workflow.result import FORMAT

if TYPE_CHECKING:
    from fadcm.estimation.estimate import Estimates
    from fadcm.replay.contest import Comparison

_LIBRARIES = ("duckdb", "polars", "pyarrow", "numpy", "scipy", "numba")


@dataclass
class Draft:
    command: str
    folder: Path
    settings: Settings
    summary: dict[str, Any] = field(init=False)
    tables: dict[str, pl.DataFrame] = field(default_factory=dict)
    worlds: dict[str, World] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in ("tables", "figures", "worlds"):
            (self.folder / name).mkdir(parents=True)
        self.summary = {
            "format": FORMAT,
            "command": self.command,
            "created": datetime.now(UTC).isoformat(sep=" ", timespec="seconds"),
            "synthetic": False,
            "report": "report.html",
            "findings": [],
            "warnings": [],
            "log": None,
            "estimates": None,
            "worlds": {},
            "versions": {"fadcm": __version__, "python": platform.python_version()}
            | {name: version(name) for name in _LIBRARIES},
        }

    def mark_synthetic(self, notice: str) -> None:
        self.summary["synthetic"] = True
        self.summary["warnings"].insert(0, notice)

    def add_estimates(self, log: StoredLog, estimates: Estimates) -> None:
        from fadcm.estimation.gaps import closest

        calibration, check = estimates.calibration, estimates.check
        continuation = calibration.continuation
        named = {
            "g": continuation.g,
            "q": continuation.q,
            "g_minus_q": continuation.difference,
            "click_rate": continuation.click_rate,
            "fatigue_rate": calibration.fatigue.rate,
        }
        self.summary |= {
            "log": estimates.counts,
            "estimates": {name: estimate._asdict() for name, estimate in named.items()},
            "suggested_gap": estimates.suggested_gap,
            "fatigue_impressions": calibration.fatigue.impressions,
            "check": {"passed": check.passed, "verdict": check.verdict, "misfits": check.misfits},
            "cannot_replay": " ".join(estimates.obstacles) or None,
        }
        self.summary["warnings"] += [*log.warnings, *estimates.warnings]
        if log.synthetic:
            self.mark_synthetic(synthetic_notice(log.synthetic))
        elif published.is_full_taobao(estimates.counts):
            nearest = closest(estimates.tables["gaps"], published.G, published.Q)
            self.summary["experiment_iv"] = {
                "g": published.G,
                "q": published.Q,
                "regret": published.EXPERIMENT_IV,
                "closest_gap": nearest,
            }
        files = [
            (file.name, file.table.kind, file.count("kept"), file.count("rejected"), file.parsed)
            for file in log.files
        ]
        self.tables["files"] = pl.DataFrame(
            files, ["file", "kind", "kept", "rejected", "parsed"], orient="row"
        )
        self.tables |= estimates.tables
        _tables.save(log.rejects(), self.folder / "tables", "rejects")
        for name, world in calibration.worlds().items():
            self.add_world(name, world)

    def add_world(self, name: str, world: World) -> None:
        world.save(self.folder / "worlds" / f"{name}.json")
        self.worlds[name] = world
        self.summary["worlds"][name] = {
            "file": f"worlds/{name}.json",
            "optimal_reward": world.expected_reward(world.optimal_sequence()),
            "regret": {},
        }

    def add_comparison(self, name: str, comparison: Comparison) -> None:
        regret = comparison.regret.rows_by_key("policy", named=True, unique=True)
        self.summary["worlds"][name] |= {
            "optimal_reward": comparison.optimal_reward,
            "blind_loss": comparison.blind_loss,
            "regret": regret,
            "verdict": comparison.verdict,
        }
        for table, frame in (
            ("regret", comparison.regret),
            ("regret_differences", comparison.differences),
            ("regret_curves", comparison.curves),
            ("regret_runs", comparison.runs),
            ("tuning", comparison.tuning),
        ):
            rows = frame.select(pl.repeat(name, len(frame)).alias("world"), pl.all())
            self.tables[table] = pl.concat([self.tables[table], rows]) if table in self.tables else rows

    def add_win_shares(self, shares: pl.DataFrame) -> None:
        self.tables["win_shares"] = shares
        self.summary["worlds"]["fitted"]["win_share"] = dict(shares.select("policy", "win_share").rows())

    def write(self) -> None:
        from fadcm.report.findings import findings
        from fadcm.report.pages import write_report

        summary = self.summary | {
            "findings": self.summary["findings"] or findings(self.summary, self.tables, self.settings)
        }
        for name, table in self.tables.items():
            labelled = table.with_columns(synthetic=True) if summary["synthetic"] else table
            _tables.save(labelled, self.folder / "tables", name)
        write_report(summary, self.tables, self.settings, self.folder)
        write_json(
            self.folder / "settings.json", {"format": SETTINGS_FORMAT} | self.settings.model_dump(mode="json")
        )
        write_json(self.folder / "summary.json", summary)
