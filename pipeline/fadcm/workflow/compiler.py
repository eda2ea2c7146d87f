"""Compile the policies in a subprocess while the log is read and fitted. A thread would hold the GIL."""

from __future__ import annotations

import contextlib
import subprocess
import sys
from importlib import import_module
from typing import ClassVar

from fadcm.runner import Runner
from fadcm.settings import Settings

_PROGRAM = "fadcm.replay.warm_up"
_LABEL = "Compiling the policies, on first use only"


class Compiler:
    """Fills Numba's disk cache in the background. If that fails, the replay compiles what it needs."""

    _process: ClassVar[subprocess.Popen[bytes] | None] = None  # shared, as there is one cache

    def __init__(self, settings: Settings, runner: Runner) -> None:
        self._policies = settings.policies
        self._runner = runner

    def start(self) -> bool:
        """Start compiling, if it is needed and a core is free. Returns whether it has been started."""
        if not Compiler._process and self._runner.threads > 1 and not self._runner.remote:
            warm_up = import_module(_PROGRAM)
            nowhere = subprocess.DEVNULL
            if warm_up.needs_compiling(names := warm_up.families(self._policies, with_log=True)):
                with contextlib.suppress(OSError):
                    command = [sys.executable, "-P", "-m", _PROGRAM, *names]
                    Compiler._process = subprocess.Popen(
                        command, stdin=nowhere, stdout=nowhere, stderr=nowhere
                    )
        return Compiler._process is not None

    def wait(self) -> None:
        if (process := Compiler._process) and process.poll() is None:
            self._runner.progress(_LABEL, 0, 0)
            process.wait()
            self._runner.progress(_LABEL, 1, 1)

    def close(self) -> None:
        process = Compiler._process
        Compiler._process = None
        if process:
            process.kill()
            process.wait()
