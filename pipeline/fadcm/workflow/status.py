"""Record every attempted run in status.json and on the history page, and send notifications of changes."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable, Iterator
from datetime import UTC, datetime

from pydantic import ValidationError

from fadcm._files import is_full_disk, write_json, write_text
from fadcm.errors import InputError
from fadcm.reading.times import iso
from fadcm.report.attempts import with_attempts
from fadcm.settings import Settings
from fadcm.status import Failure, Status
from fadcm.summary import Summary
from fadcm.workflow import history, notify, room
from fadcm.workflow.publications import Publications, days_between
from fadcm.workflow.result import Result
from fadcm.workflow.workspace import Workspace

KILLED = "the run was killed, or its machine went down, before it ended"
_KEPT = 200  # the most failures, and the most pending notifications, that are kept
_KEPT_FLOW_RUNS = 10
_MOST_REFUSED = 5  # if so many notifications fail in a row, their service is taken to be down
# A re-ranker that is held back is told again after this many days of the log: every night, but not every hour.
_REMINDER = 0.8
_LOCK_TIMEOUT = 10  # seconds to wait for the workspace's lock in order to record a failure
# What varies between messages of the same fault: times, temporary names, and numbers outside a path.
_INCIDENTAL = re.compile(
    r"(?<= )\d{4}-\d\d-\d\d[ T][\d:.+-]+|\.tmp-[0-9a-f]{32}|(?<![^\s(])\d(?:[\d,.]|e-)*(?![\w/,.-]*[^\W\d])"
)
_BAD_ROWS = re.compile(
    r"\n  .*?, line \d+: (.*)(?:\n  .*)*"
)  # of their list, only the most common reason counts


def read_status(workspace: Workspace) -> Status:
    try:
        return Status.model_validate_json((workspace.root / "status.json").read_bytes())
    except (FileNotFoundError, ValidationError):
        return Status()


def _described(error: BaseException) -> str:
    if not isinstance(error, Exception):
        return "the run was stopped before it ended"
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def _cause(error: str) -> str:
    """The error without its incidental details, so that repeats of one fault compare equal."""
    return room.FULL_DISK if is_full_disk(error) else _INCIDENTAL.sub("#", _BAD_ROWS.sub(r" \1", error))


class Recorder:
    """Updates the status and sends notifications. Without the workspace's lock, it only sends them."""

    def __init__(
        self, workspace: Workspace, settings: Settings, say: Callable[[str], None], has_lock: bool = True
    ) -> None:
        self._workspace = workspace
        self._settings = settings
        self._say = say
        self._has_lock = has_lock
        self.status = read_status(workspace)
        if not has_lock:  # pending notifications are left to the lock's holder
            self.status.untold = []
            self.status.told = {}

    def begin(self, command: str, flow_run: str | None = None) -> None:
        if flow_run:
            self.status.flow_runs = [*self.status.flow_runs, flow_run][-_KEPT_FLOW_RUNS:]
        self.notice_a_kill()
        self.status.command = command
        room.keep_reserve(self._workspace.root)
        self._enter("running", None)
        self._write()

    def notice_a_kill(self) -> None:
        """Record a failure if the last attempt is still marked as running."""
        if self.status.state == "running":
            self.fail(KILLED)

    def notice_stale_data(self) -> None:
        self._check_staleness()
        self._check_the_published()
        self._save_and_deliver()

    def fail(self, error: str) -> None:
        status = self.status
        now = _now()
        if status.is_failing and status.failures and _cause(status.failures[-1].error) == _cause(error):
            status.failures[-1].last = now
            status.failures[-1].count = status.failures[-1].count + 1
            status.failures[-1].error = error
        else:
            status.failures = [*status.failures, Failure(first=now, last=now, count=1, error=error)][-_KEPT:]
            self._queue("a run failed", error)
        status.is_failing = True
        self._end("failed", error)

    def succeed(self, is_new: bool) -> None:
        if self.status.is_failing:
            self._queue("runs work again", "The last run succeeded.")
        self.status.is_failing = False
        if is_new:
            self._notice_results(Result(self._workspace.runs()[-1])._summary)
        self._end("ok", None)

    def notice_a_publication(self) -> None:
        """Record one that was made by hand."""
        self.status.published = Publications(self._workspace).current
        self.status.held_back = self.status.too_old = None
        if not self.status.at:  # status.json was deleted
            self._enter("ok", None)
        history.write_index(self._workspace)
        self._save(self._write)

    def _notice_results(self, summary: Summary) -> None:
        status = self.status
        if summary.changes:
            self._queue("an estimate has changed", " ".join(map(history.change_warning, summary.changes)))
        if not (summary.publishing and summary.claims and summary.log):
            return
        action = summary.claims.action
        if status.action not in (None, action):
            self._queue(
                f"the action has changed from {status.action} to {action}", " ".join(summary.decision)
            )
        status.action = action
        held_back = summary.publishing.held_back
        end = summary.log.end or ""
        was_just_told = status.held_back and days_between(status.held_back_told or end, end) < _REMINDER
        if held_back and not was_just_told:
            self._queue("a re-ranker was held back", held_back)
            status.held_back_told = end
        elif status.held_back and summary.publishing.why_not is None:
            self._queue("re-rankers are published again", "The last run's re-ranker was published.")
        status.held_back = held_back

    def _check_the_published(self) -> None:
        with contextlib.suppress(InputError):  # the attempt itself reports a damaged record
            publications = Publications(self._workspace)
            self.status.published = publications.current
            newest = history.newest(self._workspace) if publications.current else None
            too_old = publications.age_warning(None if newest is None else iso(newest))
            if too_old and not self.status.too_old:
                self._queue("the published re-ranker is old", too_old)
            self.status.too_old = too_old

    def _queue(self, title: str, text: str) -> None:
        """Queue a notification, if there is a URL to send it to."""
        if self._settings.notify_urls:
            self.status.untold.append((f"fadcm: {title}", f"{text}\n{self._workspace.root / 'index.html'}"))
            self._drop_oldest(max(0, len(self.status.untold) - _KEPT))

    def _drop_oldest(self, count: int) -> None:
        """Drop the `count` oldest queued notifications."""
        del self.status.untold[:count]
        self.status.told = {name: had - count for name, had in self.status.told.items() if had > count}

    def _check_staleness(self) -> None:
        """Check for stale data. It uses the last good run, so it works even when reading the log fails."""
        if self._settings.stale_after:
            stale = next(iter(history.stale_warnings(history.newest(self._workspace), self._settings)), None)
            if stale and not self.status.stale:
                self._queue("the data is stale", stale)
            self.status.stale = stale

    def _end(self, state: str, error: str | None) -> None:
        self._check_staleness()
        self._check_the_published()
        self._enter(state, error)
        self._save_and_deliver()

    def _save_and_deliver(self) -> None:
        try:
            self._save(self._write)
        finally:  # notify even if the status could not be written
            self._deliver()

    def _warn(self, message: str) -> None:
        with contextlib.suppress(OSError):
            self._say(f"Warning: --notify: {message}")

    def _deliver_to(self, url: str, name: str, number: int) -> None:
        """A message that fails just before and just after another arrives is refused, and must not block the rest."""
        status = self.status
        failed: list[tuple[str, str]] = []
        for message in status.untold[status.told.get(name, 0) :]:
            if not notify.send(url, *message):
                failed.append(message)
                if len(failed) == _MOST_REFUSED:
                    break
                continue
            for title, text in failed:
                if not notify.send(url, title, text):
                    self._warn(f"URL {number} refused the message {title!r}.")
            status.told[name] = status.told.get(name, 0) + len(failed) + 1
            failed = []
            with contextlib.suppress(OSError):
                self._save(self._write_status)
        if failed:
            self._warn(f"URL {number} could not be reached.")

    def _deliver(self) -> None:
        """Send each URL its queued notifications in order. Failures are retried after the next attempt."""
        status = self.status
        names = [notify.name_of(url) for url in self._settings.notify_urls]
        for number, (name, url) in enumerate(zip(names, self._settings.notify_urls, strict=True), 1):
            self._deliver_to(url, name, number)
        if done := min((status.told.get(name, 0) for name in names), default=0):
            self._drop_oldest(done)
            with contextlib.suppress(OSError):
                self._save(self._write_status)

    def _enter(self, state: str, error: str | None) -> None:
        runs = self._workspace.runs()
        last_good = runs[-1].relative_to(self._workspace.root).as_posix() if runs else None
        update = {"state": state, "at": _now(), "error": error, "last_good": last_good}
        self.status = self.status.model_copy(update=update)

    def _save(self, write: Callable[[], None]) -> None:
        if not self._has_lock:
            return
        try:
            write()
        except OSError:
            room.release_reserve(self._workspace.root)
            write()

    def _write_status(self) -> None:
        write_json(self._workspace.root / "status.json", self.status.model_dump())

    def _write(self) -> None:
        self._write_status()
        if self.status.state != "running":
            history.write_index(self._workspace)
        if (index := self._workspace.root / "index.html").exists():
            write_text(index, with_attempts(index.read_text(encoding="utf-8"), self.status))


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def record_failure(workspace: Workspace, settings: Settings, say: Callable[[str], None], error: str) -> None:
    """Record a failure outside an `attempt`. It notifies even if the workspace is locked or unwritable."""
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
        has_lock = False
        with contextlib.suppress(OSError, InputError):
            stack.enter_context(workspace.locked(say, _LOCK_TIMEOUT))
            has_lock = True
        Recorder(workspace, settings, say, has_lock).fail(error)


@contextlib.contextmanager
def attempt(
    command: str,
    settings: Settings,
    say: Callable[[str], None],
    check: Callable[[], object],
    flow_run: str | None = None,
) -> Iterator[Workspace]:
    """Lock the workspace and record how the work ends. If `check` fails, no new workspace is created."""
    workspace = Workspace(settings.out)
    refusal = None
    notify.check(settings.notify_urls)
    try:
        check()
    except (InputError, ConnectionError) as error:
        if not workspace.exists():
            raise
        refusal = error
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(workspace.locked(say))
        except OSError as error:
            with contextlib.suppress(OSError):
                Recorder(workspace, settings, say, has_lock=False).fail(_described(error))
            raise
        recorder = Recorder(workspace, settings, say)
        before = workspace.runs()[-1:]
        try:
            recorder.begin(command, flow_run)
            if refusal:
                raise refusal
            yield workspace
        except BaseException as error:
            with contextlib.suppress(OSError):  # on a full disk, the first error is the one to show
                recorder.fail(_described(error))
            raise
        recorder.succeed(is_new=workspace.runs()[-1:] != before)
