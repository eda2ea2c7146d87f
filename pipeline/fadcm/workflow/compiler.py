"""Compiling the contest in a process of its own, while a log is read and fitted. A thread would hold the GIL."""

from __future__ import annotations

import contextlib
import subprocess
import sys
from importlib import import_module

from fadcm.runner import Runner
from fadcm.settings import Settings

_PROGRAM = "fadcm.replay.warm_up"
_LABEL = "Compiling the policies, on first use only"


class Compiler:
    """It only fills Numba's cache on disk. If it fails, the contest compiles what it needs."""

    def __init__(self, settings: Settings, runner: Runner) -> None:
        self._policies, self._runner = settings.policies, runner
        self._process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        """Unless it has started, or there is no need, or no core to spare."""
        if self._process or self._runner.threads == 1 or self._runner.remote:
            return
        warm_up, nowhere = import_module(_PROGRAM), subprocess.DEVNULL
        if warm_up.is_due(names := warm_up.families(self._policies, with_log=True)):
            with contextlib.suppress(OSError):
                command = [sys.executable, "-P", "-m", _PROGRAM, *names]
                self._process = subprocess.Popen(command, stdin=nowhere, stdout=nowhere, stderr=nowhere)

    def wait(self) -> None:
        if self._process and self._process.poll() is None:
            self._runner.progress(_LABEL, 0, 0)
            self._process.wait()
            self._runner.progress(_LABEL, 1, 1)

    def close(self) -> None:
        if self._process:
            self._process.kill()
            self._process.wait()
