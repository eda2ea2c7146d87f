"""Keeps Prefect's runner alive, and records the failures that a run cannot record itself."""

from __future__ import annotations

import contextlib
import json
import os
import signal
import subprocess
import time
from collections.abc import Callable
from typing import Literal

from fadcm._files import is_full_disk, write_text
from fadcm._quantities import duration
from fadcm.settings import NOTIFY_VARIABLE
from fadcm.workflow import history, room
from fadcm.workflow.status import KILLED, Recorder, read_status, record_failure
from fadcm.workflow.workspace import SERVED_VARIABLE, Workspace
from fadcm_flows import attempts, database, deployment, own_server, server
from fadcm_flows.children import child
from fadcm_flows.deployment import Plan, Start
from fadcm_flows.terminal import say

_POLL = 0.3  # seconds
_RETRY = 5  # seconds between checks of the server, the disk and data freshness

_Failure = Literal["stopped", "outage", "full disk", "timeout"]


class Supervisor:
    """Restarts the runner as needed, and prints one line per attempt. Other output goes to serve.log."""

    def __init__(self, plan: Plan, workspace: Workspace, url: str | None) -> None:
        """`url` is the user's own Prefect server, or None for a local one."""
        self._plan = plan
        self._settings = plan.settings
        self._workspace = workspace
        self._url = url
        self._local: server.LocalServer | None = None
        self._server = contextlib.ExitStack()
        self._log = workspace.root / "prefect" / "serve.log"
        self._seen = read_status(workspace)
        self._stale = self._seen.stale  # the last stale-data warning reported
        self._awaits_first_run = plan.every is not None
        self._began: float | None = None  # start time of the current attempt

    def close(self) -> None:
        self._server.close()

    def start_server(self, port: int) -> server.LocalServer:
        """Start the local server, stopping any earlier one."""
        self._server.close()
        self._local = self._server.enter_context(server.local_server(self._log.parent, True, port))
        return self._local

    def run(self) -> None:
        start: Start = "first"
        needs_server = False
        while True:
            try:
                if needs_server and self._local:
                    self.start_server(self._local.port).wait()
                failure = self._run_the_runner(start)
            except (OSError, server.ServerError) as error:
                if not (is_full_disk(error) or room.is_full(self._workspace.root)):
                    self._fail(str(error))
                    raise
                failure = "full disk"
            failure = self._diagnose(failure)
            self._recover(failure)
            needs_server = failure == "full disk"  # the server's database is on the same disk
            start = "after a timeout" if failure == "timeout" else "behind"

    def _diagnose(self, failure: _Failure) -> _Failure:
        if failure != "stopped":
            return failure
        error = read_status(self._workspace).error or ""
        # The disk may have been full until the failed run removed its temporary files.
        has_just_been_full = error != room.FULL_DISK and is_full_disk(error)
        if has_just_been_full or room.is_full(self._workspace.root):
            return "full disk"
        return "stopped" if self._answers() else "outage"

    def _recover(self, failure: _Failure) -> None:
        if failure == "stopped":
            what = "server" if self._local and self._local.process.poll() is not None else "runner"
            self._fail(f"Prefect's {what} has stopped")
            raise server.ServerError(f"Prefect's {what} has stopped; see the logs in {self._log.parent}")
        if failure == "timeout":
            self._fail(f"the run took longer than --timeout {self._settings.timeout}, and was ended")
        elif failure == "outage":
            self._fail("the Prefect server does not answer, so no run can start")
            self._wait_until(self._answers)
            say("The Prefect server answers again.")
        else:
            self.wait_for_room()

    def wait_for_room(self) -> None:
        self._fail(room.FULL_DISK)
        self._wait_until(lambda: not room.is_full(self._workspace.root))
        say("The disk has free space again.")

    def _wait_until(self, is_over: Callable[[], bool]) -> None:
        time.sleep(_RETRY)
        while not is_over():
            self._check_freshness()
            time.sleep(_RETRY)

    def _answers(self) -> bool:
        try:
            if self._url:
                own_server.require_answer(self._url)
        except server.ServerError:
            return False
        return True

    def _run_the_runner(self, start: Start) -> _Failure:
        root = self._workspace.root
        self._log.parent.mkdir(exist_ok=True)
        room.keep_reserve(root)
        write_text(root / deployment.PLAN, self._plan.model_dump_json())
        write_text(root / deployment.LOGS, json.dumps(self._plan.logs))
        env = os.environ | {SERVED_VARIABLE: str(root), NOTIFY_VARIABLE: " ".join(self._settings.notify_urls)}
        with (
            server.open_log(self._log) as log,
            attempts.Listener() as listener,
            child(
                deployment.__name__,
                str(root),
                start,
                str(listener.pipe),
                patience=10,
                env=env,
                stdout=log,
                pass_fds=[listener.pipe],
            ) as runner,
        ):
            failure = self._watch(runner, listener)
            if failure in ("timeout", "full disk"):  # after SIGTERM a run would record the wrong cause
                os.killpg(runner.pid, signal.SIGKILL)
            return failure

    def _watch(self, runner: subprocess.Popen[bytes], listener: attempts.Listener) -> _Failure:
        assert self._settings.timeout
        watched = [runner, *([self._local.process] if self._local else [])]
        self._began = None
        looked = time.monotonic()
        while all(process.poll() is None for process in watched):
            time.sleep(_POLL)
            for event in listener.events():
                self._note(event)
            if self._began and time.monotonic() > self._began + duration(self._settings.timeout) / 1e6:
                return "timeout"
            self._report()
            if time.monotonic() > looked + _RETRY and not self._workspace.is_busy():
                if room.seems_full(self._workspace.root) and room.is_full(self._workspace.root):
                    return "full disk"
                if not self._answers():
                    return "outage"
                if not (self._began or self._awaits_first_run):  # otherwise new data may be about to be read
                    self._check_freshness()
                looked = time.monotonic()
        for event in listener.events():
            if event.kind == "unsupported":
                self._note(event)
        return "stopped"

    def _note(self, event: attempts.Event) -> None:
        if event.kind == "unsupported":
            raise server.ServerError(attempts.unsupported())
        if event.kind == "began":
            self._began = time.monotonic()
            return
        self._began = None
        self._awaits_first_run = False
        if event.exit_status and event.flow_run not in read_status(self._workspace).flow_runs:
            crashed = f"the run crashed before it could begin its work; see {self._log}"
            cause = KILLED if event.exit_status < 0 else crashed
            self._fail(room.FULL_DISK if room.is_full(self._workspace.root) else cause)
        if self._local:
            database.trim(self._local.home, self._settings.keep, say)

    def _fail(self, error: str) -> None:
        self._awaits_first_run = False
        record_failure(self._workspace, self._settings, say, error)
        self._report()

    def _when_idle(self, change: Callable[[Recorder], None]) -> None:
        """Apply a status change unless a run holds the workspace lock: that run updates the status itself."""
        with contextlib.suppress(OSError), self._workspace.locked(say, patience=0):
            change(Recorder(self._workspace, self._settings, say))

    def _check_freshness(self) -> None:
        """Report stale data between attempts too, and when no run can start."""

        def tell(recorder: Recorder) -> None:
            self._stale = stale[0]
            recorder.notice_stale_data()

        stale = history.stale_warnings(history.newest(self._workspace), self._settings)
        if stale and stale[0] != self._stale:
            self._when_idle(tell)
            self._report()

    def _report(self) -> None:
        status = read_status(self._workspace)
        if status.state == "running":
            if not self._workspace.is_busy():
                self._when_idle(Recorder.notice_a_kill)
            return
        if (status.state, status.at) != (self._seen.state, self._seen.at):
            when = f"{status.at[:19].replace('T', ' ')} UTC"
            is_new = status.last_good != self._seen.last_good
            if status.error:
                say(f"{when}: failed: {' '.join(status.error.split())}", "red")
            else:
                say(f"{when}: {f'a new report, {status.last_good}' if is_new else 'nothing is new'}.")
        if status.stale and not self._seen.stale:
            say(f"Warning: {status.stale}", "yellow")
        self._seen = status
