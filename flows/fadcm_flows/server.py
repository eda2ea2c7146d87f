"""Which Prefect server a run talks to: the user's own, or one on loopback with its home in the workspace."""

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
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

from filelock import BaseFileLock, FileLock

from fadcm._files import scratch_name
from fadcm.errors import InputError
from fadcm_flows.children import child, die_with_parent

_START_LIMIT = 300  # seconds; Prefect's own 20 are too few for a first start on a small machine


class ServerError(RuntimeError):
    """Prefect's server did not start."""


def configured_url() -> str | None:
    """The user's server. Prefect is asked, in another process, only if one of its files may name one."""
    if url := os.environ.get("PREFECT_API_URL"):
        return url
    home = Path(os.environ.get("PREFECT_HOME", "~/.prefect")).expanduser()
    profiles = Path(os.environ.get("PREFECT_PROFILES_PATH", home / "profiles.toml"))
    marks = {
        profiles: b"prefect_api_url",
        Path(".env"): b"prefect_api_url",
        Path("prefect.toml"): b"url",
        Path("pyproject.toml"): b"[tool.prefect",
    }
    if not any(path.is_file() and mark in path.read_bytes().lower() for path, mark in marks.items()):
        return None
    ask = "from prefect.settings import get_current_settings as s; print(s().api.url or '')"
    answer = subprocess.run([sys.executable, "-P", "-c", ask], capture_output=True, text=True, check=False)
    return answer.stdout.strip() or None


def require_answer(url: str | None) -> None:
    """Fail in one message, not in a traceback, if the user's server is down."""
    from prefect import get_client

    with get_client(sync_client=True) as client:
        if problem := client.api_healthcheck():
            raise ServerError(
                f"the Prefect server at {url} does not answer: {problem}. --no-prefect runs without it"
            )


def _blank_database() -> Path:
    """Migrating a new database is half of a first start, so an empty one is cached beside the bytecode."""
    return Path(__file__).with_name("__pycache__") / f"prefect-{version('prefect')}.db"


def _keep_blank(database: Path) -> None:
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
        """Until the server answers. As many chores are done as fit into that time."""
        deadline, remaining = time.monotonic() + _START_LIMIT, iter(chores)
        while not _is_healthy(self.port):
            if self.process.poll() is not None or time.monotonic() > deadline:
                log = self.home / "server.log"
                raise ServerError(f"Prefect's server did not start; see {log}. --no-prefect runs without it")
            next(remaining, lambda: time.sleep(0.05))()
        if not (self.home / "ready").exists() and not _blank_database().exists():
            _keep_blank(self.home / "prefect.db")
        (self.home / "ready").touch()
        self._starting.release()


@contextlib.contextmanager
def local_server(home: Path, scheduling: bool, port: int = 0) -> Iterator[LocalServer]:
    """Start a server and point this process at it.

    Without `scheduling` it is Prefect's temporary server, with no UI and no scheduler. It is started
    here rather than by Prefect so that it can boot while this process does its own imports.
    """
    home.mkdir(exist_ok=True)
    with contextlib.ExitStack() as stack:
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
        os.environ.update(
            PREFECT_HOME=str(home), PREFECT_API_URL=f"{address}/api", no_proxy=bypass, NO_PROXY=bypass
        )
        options = {
            "PREFECT_API_BLOCKS_REGISTER_ON_START": "false",  # no flow here uses a block
            "PREFECT_SERVER_UI_ENABLED": str(scheduling),
            "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
            "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(home / "ui"),
            "PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "20",
        }
        log = stack.enter_context((home / "server.log").open("ab" if scheduling else "wb"))
        descriptor = listener.fileno()
        server = stack.enter_context(
            child(
                __name__,
                str(descriptor),
                str(scheduling),
                patience=5,
                pass_fds=[descriptor],
                env=os.environ | options,
                stdout=log,
                stderr=log,
            )
        )
        yield LocalServer(port, home, server, starting)


def _main(descriptor: int, scheduling: bool) -> None:
    die_with_parent()
    gc.disable()  # the start makes millions of objects, and nearly all of them stay
    import uvicorn
    from prefect.server.api.server import create_app

    app = create_app(ephemeral=not scheduling, final=True)
    gc.freeze()
    gc.enable()
    config = uvicorn.Config(app, log_level="error", lifespan="on", timeout_graceful_shutdown=1)
    uvicorn.Server(config).run(sockets=[socket.socket(fileno=descriptor)])


if __name__ == "__main__":
    _main(int(sys.argv[1]), sys.argv[2] == "True")
