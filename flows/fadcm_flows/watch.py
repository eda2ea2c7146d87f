"""Watches a flow that the command line runs, for cancellation in the UI and for a lost server."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any
from uuid import UUID

from fadcm.summary import Summary
from fadcm.workflow.driver import Driver
from fadcm.workflow.result import Result

_FINISH_TIMEOUT = 15  # seconds that Prefect gets to record the end of a run
_POLL = 3

is_stuck = threading.Event()
"""Set once Prefect has stopped responding. Its exit handlers would then block for minutes."""


class CancelledError(RuntimeError):
    """The run was cancelled in Prefect's UI."""


class _Interrupted(BaseException):
    pass


@dataclass
class Caller(Driver):
    """The command line's driver for a flow: its progress bars and messages, and the run's outcome."""

    show: Callable[[str], None] = print
    show_preview: Callable[[Summary], None] | None = None
    run: UUID | None = None
    outcome: Result | Exception | None = None
    is_cancelled: threading.Event = field(default_factory=threading.Event)

    def say(self, message: str) -> None:
        self.show(message)

    def preview(self, summary: Summary) -> None:
        if self.show_preview:
            self.show_preview(summary)

    def end(self, outcome: Result | Exception) -> None:
        self.outcome = outcome
        # The timer repeats, since Prefect responds to an interruption with more requests.
        signal.setitimer(signal.ITIMER_REAL, _FINISH_TIMEOUT, 0.5)


def _interrupt(*_: Any) -> None:
    raise _Interrupted


def _poll(caller: Caller, is_over: threading.Event) -> None:
    from prefect import get_client

    while not is_over.wait(_POLL):
        with contextlib.suppress(Exception), get_client(sync_client=True) as client:  # the server may be down
            state = client.read_flow_run(caller.run).state if caller.run else None
            if state and (state.is_cancelling() or state.is_cancelled()) and caller.outcome is None:
                caller.is_cancelled.set()
                signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGALRM)
                return


def _flush_to_server() -> None:
    """Send pending logs and task states while the server is still up. `drain_all` is private to Prefect."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    for worker in (APILogWorker, EventsWorker):
        if not is_stuck.is_set() and worker.drain_all(timeout=10).not_done:
            is_stuck.set()


@contextlib.contextmanager
def watching(caller: Caller) -> Iterator[None]:
    """Watch a flow for cancellation. Once the work has an outcome, no failure of Prefect changes it."""
    is_over = threading.Event()
    before = signal.signal(signal.SIGALRM, _interrupt)
    threading.Thread(target=_poll, args=(caller, is_over), daemon=True).start()
    try:
        try:
            yield
        finally:
            signal.signal(signal.SIGALRM, signal.SIG_IGN)
    except (Exception, _Interrupted) as error:
        if caller.is_cancelled.is_set():
            _confirm_cancel(caller)
            raise CancelledError("the run was cancelled in Prefect's UI") from None
        if caller.outcome is None:
            raise
        if error is not caller.outcome:
            is_stuck.set()
    finally:
        is_over.set()
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
        _flush_to_server()
    if is_stuck.is_set():
        caller.say(
            "Warning: Prefect's server stopped answering, so its record of this run may be incomplete."
        )
    if isinstance(caller.outcome, Exception):
        raise caller.outcome


def _confirm_cancel(caller: Caller) -> None:
    from prefect import get_client
    from prefect.states import Cancelled

    with get_client(sync_client=True) as client:
        client.set_flow_run_state(caller.run, Cancelled(), force=True)
