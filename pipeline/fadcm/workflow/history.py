"""Relate a run to earlier ones: reuse an identical run, detect changed estimates, and write the index page."""

from __future__ import annotations

import contextlib
import math
from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from fadcm._files import code_digest, digest, write_text
from fadcm._quantities import duration
from fadcm.decision.thresholds import HISTORY_RUNS, VERY_STRICT
from fadcm.errors import InputError
from fadcm.reading.times import DAY
from fadcm.settings import Settings
from fadcm.store.stored_log import StoredLog
from fadcm.summary import Change, Summary
from fadcm.workflow.publications import Publications
from fadcm.workflow.result import Result
from fadcm.workflow.workspace import Workspace, number_of

_WATCHED = {"g": "g", "q": "q", "click_rate": "The click rate", "fatigue_rate": "The fatigue rate"}
_NO_EFFECT_ON_RESULTS = {"out", "memory_limit", "threads", "keep", "settle", "stale_after", "timeout"}


class Provenance(BaseModel):
    """What a run was computed from."""

    format: Literal[1] = 1
    inputs: str  # equal for two runs that must give the same result
    definitions: str  # equal for two runs whose estimates mean the same
    rows: dict[str, int]  # by file content and day

    def save(self, folder: Path) -> None:
        write_text(folder / "provenance.json", self.model_dump_json())


def provenance(command: str, log: StoredLog, settings: Settings) -> Provenance:
    values = settings.model_dump(mode="json", exclude=_NO_EFFECT_ON_RESULTS)
    # A user's policy may import anything, so a run that has one is never taken as a repeat.
    unknowable = (
        datetime.now(UTC).isoformat() if any(".py:" in policy for policy in settings.policies) else ""
    )
    rows: Counter[str] = Counter()
    for file in log.of_kind("log"):
        for first, last, count in (day for chunk in file.table.chunks for day in chunk.days):
            inside = 1.0
            if log.start is not None:
                inside = (min(last, log.end) - max(first, log.start) + 1) / (last - first + 1)
            rows[f"{file.folder.name}/{file.table.member}/{first // DAY}"] += round(count * max(inside, 0))
    definitions = [
        settings.gap_us,
        log.has("session"),
        log.has("position"),
        settings.columns,
        bool(log.synthetic),
    ]
    if settings.randomized:
        definitions.append("randomized")
    of_clicks = (settings.attribution_us, settings.skew_us, settings.clicks_columns, settings.clicks_where)
    definitions += [
        value for value in (settings.derive, settings.where, *of_clicks, settings.page_gap_us) if value
    ]
    return Provenance(
        inputs=digest(
            [
                command,
                log.fingerprint,
                values,
                code_digest(),
                unknowable,
                stale_warnings(log.span.last, settings),
            ]
        ),
        definitions=digest(definitions),
        rows=dict(+rows),
    )


def _provenance_of(run: Path) -> Provenance | None:
    try:
        return Provenance.model_validate_json((run / "provenance.json").read_bytes())
    except (FileNotFoundError, ValidationError):
        return None


def repeat_of(workspace: Workspace, current: Provenance) -> Path | None:
    """The newest run, if nothing has changed since."""
    for run in workspace.runs()[-1:]:
        earlier = _provenance_of(run)
        if earlier and earlier.inputs == current.inputs and (run / "report.html").exists():
            return run
    return None


def _summaries(runs: list[Path]) -> Iterator[tuple[Path, Summary]]:
    for run in runs:
        try:
            yield run, Result(run)._summary
        except (InputError, ValidationError):
            continue  # one damaged folder must not hide the others


def newest(workspace: Workspace) -> int | None:
    """The time of the newest impression, as the last run that read a log found it."""
    times = (summary.log.newest for _, summary in _summaries(workspace.runs()[::-1]) if summary.log)
    found = next(filter(None, times), None)
    return None if found is None else round(datetime.fromisoformat(found).timestamp() * 1e6)


def stale_warnings(last: int | None, settings: Settings) -> list[str]:
    if settings.stale_after is None or last is None:
        return []
    newest = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=last)
    if datetime.now(UTC) - newest <= timedelta(microseconds=duration(settings.stale_after)):
        return []
    return [
        f"The data is stale: the newest impression, of {newest:%F %R} UTC, is over {settings.stale_after} old."
    ]


def _distance(name: str, runs: tuple[Summary, Summary], sources: tuple[Provenance, Provenance]) -> float:
    """The difference between two runs' estimates, in standard errors.

    Runs of n and m rows that share some have errors with correlation shared / sqrt(n m), which makes the difference
    less noisy. Fatigue is fitted on a fresh sample in each run, so its errors are treated as independent.
    """
    before, after = (getattr(run.estimates, name) for run in runs)
    if before.low is None or after.low is None:
        return 0.0
    earlier, current = (Counter(source.rows) for source in sources)
    overlap = min(0.95, (earlier & current).total() / math.sqrt(max(1, earlier.total() * current.total())))
    if name == "fatigue_rate":
        overlap = 0.0
    one = before.standard_error
    other = after.standard_error
    noise = math.sqrt(one**2 + other**2 - 2 * overlap * one * other)
    return float(abs(after.value - before.value) / max(noise, 1e-12))


def changes(workspace: Workspace, current: Provenance, summary: Summary) -> Iterator[Change]:
    """The estimates that differ by more than sampling noise from a comparable run's.

    A slow drift shows only against older runs. The search stops at one that reported a change of the
    same estimate, so that no change is reported twice.
    """
    sources = {run: source for run in workspace.runs()[-HISTORY_RUNS:] if (source := _provenance_of(run))}
    earlier = list(
        _summaries([run for run in reversed(sources) if sources[run].definitions == current.definitions])
    )
    for name in _WATCHED:
        for age, (run, before) in enumerate(earlier):
            level = VERY_STRICT.bonferroni(HISTORY_RUNS) if age else VERY_STRICT
            if _distance(name, (before, summary), (sources[run], current)) > level.z:
                old = getattr(before.estimates, name).value
                new = getattr(summary.estimates, name).value
                yield Change(estimate=name, before=old, after=new, since=run.name)
                break
            if any(change.estimate == name for change in before.changes):
                break


def change_warning(change: Change) -> str:
    return (
        f"{_WATCHED[change.estimate]} has changed from {change.before:.4f} to {change.after:.4f} since "
        f"run {number_of(change.since)}: a shift beyond sampling noise."
    )


def refresh(workspace: Workspace, keep: int | None) -> None:
    """Update the stable paths and the index page to match the runs. This also completes a killed run's last steps."""
    workspace.point_to(workspace.runs()[-1])
    publications = Publications(workspace)
    publications.catch_up()
    workspace.keep_newest(keep, publications.needed_runs)
    write_index(workspace)


def write_index(workspace: Workspace) -> None:
    runs = workspace.runs()
    index = workspace.root / "index.html"
    published = []
    with contextlib.suppress(InputError):  # so that the page can show that very error
        published = Publications(workspace).entries
    state = digest(["attempts", len(published), *(run.name for run in runs)])
    if index.exists() and state.encode() in index.read_bytes():
        return
    from fadcm.report.pages import history_page  # noqa: PLC0415 (Matplotlib)

    write_text(
        index, history_page({run.name: summary for run, summary in _summaries(runs)}, published, state)
    )
