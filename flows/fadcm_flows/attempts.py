"""Notifies `fadcm serve` when a run's process starts or ends, through a pipe that needs no disk or server."""

from __future__ import annotations

import inspect
import os
from importlib.metadata import version
from typing import Any, Literal, Self
from uuid import UUID

from pydantic import BaseModel

_TESTED_PREFECT = "3.9.8"


class Event(BaseModel):
    kind: Literal["began", "ended", "unsupported"]
    flow_run: str
    exit_status: int | None = None  # negative after a signal


def unsupported() -> str:
    return (
        f"fadcm serve cannot follow the runs of Prefect {version('prefect')}, whose runner has changed. "
        f"Install prefect=={_TESTED_PREFECT}, or upgrade fadcm. `fadcm run` is not affected"
    )


def _is_as_expected(manager: Any) -> bool:
    arguments = {"add": 2, "remove": 1, "get": 1}
    return all(
        callable(method := getattr(manager, name, None))
        and len(inspect.signature(method).parameters) == count
        and inspect.iscoroutinefunction(method) == (name != "get")
        for name, count in arguments.items()
    )


def announce(runner: Any, pipe: int) -> None:
    """Make an entered Prefect runner write events to `pipe`, by patching its private `_process_manager`.

    Prefect has no public hook for a process that dies before its flow begins. If the patch does not fit, this stops.
    """

    def tell(event: Event) -> None:
        os.write(pipe, event.model_dump_json().encode() + b"\n")

    manager: Any = getattr(runner, "_process_manager", None)
    if not _is_as_expected(manager):
        tell(Event(kind="unsupported", flow_run=""))
        raise RuntimeError(unsupported())
    add = manager.add
    remove = manager.remove

    async def on_add(flow_run: UUID, handle: Any) -> None:
        tell(Event(kind="began", flow_run=str(flow_run)))
        await add(flow_run, handle)

    async def on_remove(flow_run: UUID) -> None:
        if handle := manager.get(flow_run):
            tell(Event(kind="ended", flow_run=str(flow_run), exit_status=handle.returncode))
        await remove(flow_run)

    manager.add = on_add
    manager.remove = on_remove


class Listener:
    """The reading end of the pipe. Pass `pipe` to the runner's process."""

    def __init__(self) -> None:
        source, self.pipe = os.pipe()
        os.set_blocking(source, False)
        self._source = os.fdopen(source, "rb", buffering=0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._source.close()
        os.close(self.pipe)

    def events(self) -> list[Event]:
        """Return the events since the last call. Lines are short enough to be written atomically."""
        return [Event.model_validate_json(line) for line in (self._source.read() or b"").splitlines()]
