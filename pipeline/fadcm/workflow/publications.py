"""The published re-ranker: `reranker.json` at the top of the workspace, and the record of what was there when.

The record is written first, marked as pending, and the file is then replaced atomically. So a kill leaves one whole
file or the other, and the next command finishes the job. The caller holds the workspace's lock.
"""

from __future__ import annotations

import json
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ValidationError

from fadcm._files import write_bytes, write_json
from fadcm.decision.thresholds import COMPARED_DAYS, OLD_AFTER_DAYS
from fadcm.errors import InputError
from fadcm.status import Publication
from fadcm.workflow.result import Result
from fadcm.workflow.workspace import Workspace, number_of

RERANKER_FILE = "reranker.json"
REPLAY_FILE = "replay.npz"


class _Record(BaseModel):
    format: Literal[1] = 1
    entries: list[Publication] = []  # oldest first
    is_pending: bool = False  # the last one's file may not be in place yet


def read_reranker(path: Path) -> dict[str, Any] | None:
    """The file's contents, with an id. None if it is missing, or is no re-ranker."""
    from fadcm.serving.reranker import Reranker  # noqa: PLC0415 (not needed for a run with nothing new)

    try:
        document = json.loads(path.read_bytes())
        return {"id": Reranker(document).id} | document
    except (FileNotFoundError, ValueError):
        return None


def days_between(earlier: str, later: str) -> float:
    return (datetime.fromisoformat(later) - datetime.fromisoformat(earlier)) / timedelta(days=1)


class Publications:
    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self.file = workspace.root / RERANKER_FILE
        self._folder = workspace.root / "published"
        path = self._folder / "history.json"
        try:
            self._record = _Record.model_validate_json(path.read_bytes())
        except FileNotFoundError:
            self._record = _Record()
        except ValidationError:
            raise InputError(
                f"{path} is damaged, or from a later version. Upgrade fadcm, or move that file away to go on"
            ) from None

    @property
    def entries(self) -> list[Publication]:
        return self._record.entries

    @property
    def current(self) -> Publication | None:
        return self.entries[-1] if self.entries and self.file.exists() else None

    def oldest_compared(self, log_end: str) -> Publication:
        """The first publication of the days before `log_end`, or the last one by hand if that is later."""
        found = latest = self.entries[-1]
        for entry in self.entries[-2::-1]:
            is_alike = entry.synthetic == latest.synthetic
            if found.by_hand or not is_alike or days_between(entry.log_end, log_end) > COMPARED_DAYS:
                break
            found = entry
        return found

    @property
    def needed_runs(self) -> list[str]:
        """The published run, and the one before it."""
        return [*dict.fromkeys(entry.run for entry in reversed(self.entries))][:2]

    def copy_of(self, entry: Publication, name: str) -> Path:
        """A run's file, which is kept here while later re-rankers are compared with it, whatever --keep says."""
        return self._folder / f"{entry.run}.{name}"

    def age_warning(self, newest: str | None) -> str | None:
        """It is old by the clock, or beside the `newest` impression."""
        if (entry := self.current) is None:
            return None
        now = datetime.now(UTC).isoformat()
        age = max(days_between(entry.at, now), days_between(entry.log_end, newest or entry.log_end))
        if age <= OLD_AFTER_DAYS:
            return None
        return f"The published re-ranker, from run {number_of(entry.run)}, is over {OLD_AFTER_DAYS} days old."

    def publish(self, run: Path, by_hand: bool, newest: str | None) -> Publication:
        """`newest` is the time of the newest impression that any run has seen."""
        summary = Result(run)._summary
        document = read_reranker(run / RERANKER_FILE)
        if not (document and summary.reranker and summary.log):
            raise InputError(f"run {number_of(run.name)} has no re-ranker to publish")
        entry = Publication(
            run=run.name,
            id=document["id"],
            at=datetime.now(UTC).isoformat(timespec="seconds"),
            by_hand=by_hand,
            synthetic=summary.synthetic,
            log_start=summary.log.start,
            log_end=summary.log.end,
            clicks=summary.log.clicks,
            gain=summary.reranker.objective,
            from_scores=summary.reranker.from_scores,
            newest_run=number_of(self._workspace.runs()[-1].name),
            newest_impression=newest or summary.log.end,
        )
        self._folder.mkdir(exist_ok=True)
        self._keep_a_foreign_file()
        for name in (RERANKER_FILE, REPLAY_FILE):
            if (run / name).exists():
                write_bytes(self.copy_of(entry, name), (run / name).read_bytes())
        self._write(_Record(entries=[*self.entries, entry], is_pending=True))
        self._put_in_place()
        return entry

    def catch_up(self) -> None:
        """Finish a publication that was cut short, and publish the newest run's re-ranker if that run says so."""
        if self._record.is_pending:
            self._put_in_place()
        for run in self._workspace.runs()[-1:]:
            if self.entries and self.entries[-1].newest_run >= number_of(run.name):
                return
            try:
                found = Result(run)._summary.reranker
            except (InputError, ValidationError):
                return
            if found and found.published and not (self.current and self.current.id == found.id):
                self.publish(run, by_hand=False, newest=None)

    def _keep_a_foreign_file(self) -> None:
        """A file that the user put there, or edited, is in no run's folder."""
        if not self.file.exists():
            return
        content = self.file.read_bytes()
        own = self.entries and self.copy_of(self.entries[-1], RERANKER_FILE)
        if not (own and own.exists() and own.read_bytes() == content):
            write_bytes(self._folder / f"replaced-{datetime.now(UTC):%Y%m%dT%H%M%SZ}.json", content)

    def _write(self, record: _Record) -> None:
        write_json(self._folder / "history.json", record.model_dump())
        self._record = record

    def _put_in_place(self) -> None:
        write_bytes(self.file, self.copy_of(self.entries[-1], RERANKER_FILE).read_bytes())
        self._write(_Record(entries=self.entries))
        oldest = self.oldest_compared(self.entries[-1].log_end)
        needed = {entry.run for entry in self.entries[self.entries.index(oldest) :]}
        for path in self._folder.glob("[0-9]*"):
            if path.name.partition(".")[0] not in needed:
                path.unlink()
