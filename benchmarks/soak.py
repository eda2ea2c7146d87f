"""`fadcm serve` through 30 cycles of new files, broken files, kills and an outage of the user's server."""

import contextlib
import json
import signal
import tempfile
from pathlib import Path

import psutil

import fadcm
from fadcm.workflow.workspace import Workspace
from tests.support.planted import daily_log
from tests.support.processes import alive, started, wait_for
from tests.support.running import QUICK, QUICK_REPLAY, outcome
from tests.support.servers import OwnServer, files_with_the_secret, listener

CYCLES = 30
TROUBLE = {
    4: "broken",
    9: "kill serve",
    13: "kill the run",
    17: "outage",
    22: "broken",
    26: "terminate serve",
}
ERRORS = {"broken": "cut off", "outage": "does not answer"}

with contextlib.ExitStack() as stack:
    folder, told = Path(stack.enter_context(tempfile.TemporaryDirectory())), stack.enter_context(listener())
    logs, workspace, server, family = folder / "logs", Workspace(folder / "fadcm-out"), OwnServer(folder), []
    logs.mkdir()
    server.start()
    stack.callback(server.stop)

    def start():
        flags = ["--every", "3s", "--settle", "1ms", "--notify", told.url, *QUICK_REPLAY]
        return stack.enter_context(started(folder, "serve", logs, *flags, env=server.env))

    def status():
        path = workspace.root / "status.json"
        return json.loads(path.read_text()) if path.exists() else {"state": None, "failures": []}

    def has_read(files):
        return (
            status()["state"] == "ok" and len(fadcm.Result(workspace.root / "latest").table("files")) == files
        )

    serve = None
    for cycle in range(CYCLES):
        trouble, failures = TROUBLE.get(cycle), len(status()["failures"])
        if trouble == "broken":
            (logs / "broken.csv.gz").write_bytes(b"\x1f\x8b\x08\x00")
        if trouble == "outage":
            server.stop()
        daily_log(cycle, 0.09, 300).write_csv(folder / "next.csv")
        (folder / "next.csv").rename(logs / f"{cycle}.csv")
        serve = serve or start()
        if trouble in ERRORS:
            wait_for(lambda: len(status()["failures"]) > failures, 400)  # noqa: B023
            server.start() if trouble == "outage" else (logs / "broken.csv.gz").unlink()
        elif trouble:
            wait_for(lambda: status()["state"] == "running" and any(workspace.root.glob(".tmp-*/run")))
            family += serve.children(recursive=True)
            if trouble == "kill the run":
                psutil.Process(int((workspace.root / ".holder").read_text().split()[1])).kill()
            else:
                serve.send_signal(signal.SIGKILL if trouble == "kill serve" else signal.SIGTERM)
                serve.wait(60)
                serve = start()
        wait_for(lambda: has_read(cycle + 1), 400)  # noqa: B023
        errors = [failure["error"] for failure in status()["failures"][failures:]]
        assert bool(errors) == bool(trouble), errors
        assert all(ERRORS.get(trouble, "before it ended") in error for error in errors), errors
        print(f"{cycle + 1:2}. {trouble or 'a new file'}: {errors}", flush=True)
    family += serve.children(recursive=True)
    serve.terminate()
    assert serve.wait(60) == 0
    wait_for(lambda: not alive(family), 20)
    rebuilt = fadcm.run(logs, out=folder / "rebuild", **QUICK)
    assert outcome(fadcm.Result(workspace.root / "latest").summary) == outcome(rebuilt.summary)
    page = (workspace.root / "index.html").read_text()
    assert all(failure["first"][:19].replace("T", " ") in page for failure in status()["failures"])
    assert not files_with_the_secret(folder)
    print(f"The last result equals a rebuild, and no process is left. Told: {told.titles}")
