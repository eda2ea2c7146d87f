"""A local Prefect server on loopback, with its home in the workspace, isolated from the user's settings."""

from __future__ import annotations

import contextlib
import gc
import http.client
import os
import shutil
import socket
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import IO

from filelock import BaseFileLock, FileLock

from fadcm._files import scratch_name
from fadcm.errors import InputError
from fadcm_flows.children import child, die_with_parent
from fadcm_flows.origins import guarded

_START_LIMIT = 300  # seconds; Prefect's own 20 are too few for a first start on a small machine
_LONGEST_LOG = 10**7  # bytes
_NETWORK_FILE_SYSTEMS = ("nfs", "cifs", "smb", "lustre", "gpfs", "ceph", "beegfs", "9p", "afs", "fuse.")
_PASSED_ON = {"PREFECT_SERVER_ANALYTICS_ENABLED", "PREFECT_SERVER_API_AUTH_STRING"}


class ServerError(RuntimeError):
    """Prefect's server did not start, or does not answer."""


def _blank_database() -> Path:
    """Path of a cached empty database, beside the bytecode.

    Migrations take half the time of a first start.
    """
    return Path(__file__).with_name("__pycache__") / f"prefect-{version('prefect')}.db"


def _cache_blank_database(database: Path) -> None:
    scratch = scratch_name(_blank_database())
    with contextlib.suppress(OSError, sqlite3.Error):  # the installation may be read-only
        scratch.parent.mkdir(exist_ok=True)
        with contextlib.closing(sqlite3.connect(f"{database.as_uri()}?mode=ro", uri=True)) as source:
            source.execute("vacuum into ?", [str(scratch)])
        scratch.replace(_blank_database())


def _is_healthy(port: int) -> bool:
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=0.3)) as connection:
        try:
            connection.request("GET", "/api/health")
            return connection.getresponse().status == 200
        except (OSError, http.client.HTTPException):
            return False


@dataclass(frozen=True)
class LocalServer:
    port: int
    home: Path
    process: subprocess.Popen[bytes]
    _starting: BaseFileLock

    @property
    def address(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    def wait(self, chores: Iterable[Callable[[], object]] = ()) -> None:
        """Wait until the server responds, running as many `chores` as fit in the meantime."""
        deadline = time.monotonic() + _START_LIMIT
        remaining = iter(chores)
        while not _is_healthy(self.port):
            if self.process.poll() is not None or time.monotonic() > deadline:
                log = self.home / "server.log"
                raise ServerError(f"Prefect's server did not start; see {log}")
            next(remaining, lambda: time.sleep(0.05))()
        if not (self.home / "ready").exists() and not _blank_database().exists():
            _cache_blank_database(self.home / "prefect.db")
        (self.home / "ready").touch()
        self._starting.release()


def is_on_a_network(folder: Path, mounts: Path = Path("/proc/self/mounts")) -> bool:
    """Whether the folder is on a network file system, which lacks the shared memory that SQLite needs."""
    lines = [line.split() for line in mounts.read_text().splitlines()] if mounts.exists() else []
    kinds = {Path(line[1].replace("\\040", " ")): line[2] for line in lines}
    nearest = next(
        (kinds[path] for path in (folder.resolve(), *folder.resolve().parents) if path in kinds), ""
    )
    return nearest.startswith(_NETWORK_FILE_SYSTEMS)


def open_log(path: Path) -> IO[bytes]:
    """Open a log file for appending, rotating it first if it is large."""
    if path.exists() and path.stat().st_size > _LONGEST_LOG:
        path.replace(path.with_suffix(".old"))
    return path.open("ab")


def _environment(home: Path, address: str, scheduling: bool) -> dict[str, str]:
    """Build the server's environment.

    It starts in its home folder, where it finds no .env file and its database has a relative path that needs
    no escaping.
    """
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.upper().startswith("PREFECT_") or name in _PASSED_ON
    }
    paths = filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))
    return inherited | {
        "PYTHONPATH": os.pathsep.join(str(Path(path).absolute()) for path in paths),
        "PREFECT_HOME": str(home),
        "PREFECT_API_URL": f"{address}/api",
        "PREFECT_SERVER_DATABASE_CONNECTION_URL": "sqlite+aiosqlite:///prefect.db",
        "PREFECT_SERVER_CORS_ALLOWED_ORIGINS": address,
        "PREFECT_API_BLOCKS_REGISTER_ON_START": "false",  # no flow here uses a block
        "PREFECT_SERVER_UI_ENABLED": str(scheduling),
        "PREFECT_SERVER_UI_API_URL": "/api",
        "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(home / "ui"),
        "PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "20",
    }


@contextlib.contextmanager
def local_server(home: Path, scheduling: bool, port: int = 0) -> Iterator[LocalServer]:
    """Start a server and point this process at it.

    Without `scheduling` it is Prefect's temporary server, with no UI and no scheduler. It is started
    here rather than by Prefect so that it can boot while this process does its own imports.
    """
    with contextlib.ExitStack() as stack:
        if is_on_a_network(home):
            home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="fadcm-prefect-")))
        home.mkdir(parents=True, exist_ok=True)
        starting = stack.enter_context(FileLock(home / "start.lock"))
        if not (home / "ready").exists():  # a first start was killed, and may have left half a database
            for stale in [*home.glob("prefect.db*"), *home.glob("memo_store.toml")]:
                stale.unlink()
            if _blank_database().exists():
                shutil.copyfile(_blank_database(), home / "prefect.db")
        try:
            listener = stack.enter_context(socket.create_server(("127.0.0.1", port)))
        except OSError as error:
            raise InputError(f"--port: cannot listen on {port}: {os.strerror(error.errno or 0)}") from None
        port = listener.getsockname()[1]
        address = f"http://127.0.0.1:{port}"
        bypass = ",".join(filter(None, ["127.0.0.1", os.environ.get("no_proxy", os.environ.get("NO_PROXY"))]))
        os.environ.pop("PREFECT_PROFILE", None)
        os.environ.update(
            PREFECT_HOME=str(home),
            PREFECT_PROFILES_PATH=str(home / "profiles.toml"),
            PREFECT_API_URL=f"{address}/api",
            no_proxy=bypass,
            NO_PROXY=bypass,
        )
        log = stack.enter_context(open_log(home / "server.log"))
        descriptor = listener.fileno()
        server = stack.enter_context(
            child(
                __name__,
                str(descriptor),
                str(scheduling),
                patience=5,
                pass_fds=[descriptor],
                env=_environment(home, address, scheduling),
                cwd=home,
                stdout=log,
                stderr=log,
            )
        )
        yield LocalServer(port, home, server, starting)


def _main(descriptor: int, scheduling: bool) -> None:
    die_with_parent()
    gc.disable()  # startup creates millions of objects, nearly all long-lived
    import uvicorn
    from prefect.server.api.server import create_app

    app = create_app(ephemeral=not scheduling, final=True)
    gc.freeze()
    gc.enable()
    config = uvicorn.Config(guarded(app), log_level="error", lifespan="on", timeout_graceful_shutdown=1)
    uvicorn.Server(config).run(sockets=[socket.socket(fileno=descriptor)])


if __name__ == "__main__":
    _main(int(sys.argv[1]), sys.argv[2] == "True")
