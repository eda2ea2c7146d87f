"""`fadcm serve` through 30 cycles of new files, with broken files, kills, an outage, a full disk, a hang and damage.

Usage: [TROUBLE...], for one cycle of each of those only. The full disk is a tmpfs in a private mount namespace.
"""

import contextlib
import json
import os
import signal
import sys
import tempfile
from pathlib import Path

import fadcm
from fadcm.report.dates import when
from fadcm.workflow.workspace import Workspace
from tests.support import disks
from tests.support.planted import daily_log
from tests.support.processes import alive, run_of, started, wait_for
from tests.support.running import QUICK, QUICK_REPLAY, outcome
from tests.support.servers import OwnServer, files_with_the_secret, listener

TROUBLE = {
    2: "damage",
    4: "broken",
    7: "full disk",
    9: "kill serve",
    13: "kill the run",
    15: "kill at once",
    17: "outage",
    19: "hang",
    22: "broken",
    26: "terminate serve",
}
CYCLES = 30
if sys.argv[1:]:
    if unknown := set(sys.argv[1:]) - set(TROUBLE.values()):
        sys.exit(f"No such trouble: {unknown}. There are {sorted(set(TROUBLE.values()))}")
    TROUBLE = dict(enumerate(sys.argv[1:], 1))
    CYCLES = len(TROUBLE) + 1
TIMEOUT = "90s"
ERRORS = {"broken": "cut off", "outage": "does not answer", "full disk": "No space left", "hang": "--timeout"}

if not disks.has_own_mounts():
    if not disks.may_mount():
        sys.exit("The full disk needs `unshare --map-root-user --mount`, which does not work here.")
    os.execvp("unshare", disks.with_own_mounts([sys.executable, "-m", "benchmarks.soak", *sys.argv[1:]]))

with contextlib.ExitStack() as stack:
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    told = stack.enter_context(listener())
    disk = stack.enter_context(disks.small_disk(folder / "disk"))
    logs = folder / "logs"
    workspace = Workspace(disk / "fadcm-out")
    server = stack.enter_context(OwnServer(folder))
    family = []
    logs.mkdir()
    server.start()

    def start():
        flags = ["--every", "3s", "--settle", "1ms", "--notify", told.url, *QUICK_REPLAY]
        flags += ["--out", workspace.root, "--timeout", TIMEOUT]
        return stack.enter_context(started(folder, "serve", logs, *flags, env=server.env))

    def status():
        path = workspace.root / "status.json"
        return json.loads(path.read_text()) if path.exists() else {"state": None, "failures": []}

    def has_read(files):
        return (
            status()["state"] == "ok" and len(fadcm.Result(workspace.root / "latest").table("files")) == files
        )

    def zero_the_store():
        """A block in the middle of each file of rows or of the cache."""
        store = workspace.root / "store"
        with workspace.locked(lambda _: None):
            paths = [*store.glob("*/rows-*"), *store.glob("cache/*/*/[!.]*")]
            assert paths
            for path in paths:
                size = path.stat().st_size
                with path.open("rb+") as file:
                    file.seek(size // 2)
                    file.write(bytes(min(4096, size // 4)))

    def new_run():
        """Its process, as soon as it is there."""
        earlier = run_of(serve)
        return wait_for(lambda: (found := run_of(serve)) != earlier and found)

    serve = None
    for cycle in range(CYCLES):
        trouble = TROUBLE.get(cycle)
        failures = len(status()["failures"])
        heard = len(told.titles)
        if trouble == "broken":
            (logs / "broken.csv.gz").write_bytes(b"\x1f\x8b\x08\x00")
        elif trouble == "outage":
            server.stop()
        elif trouble == "damage":
            zero_the_store()
        elif trouble == "full disk":
            disks.fill(disk)
        elif trouble == "hang":
            wait_for(lambda: status()["state"] == "running" and run_of(serve)).suspend()  # noqa: B023
        elif trouble == "kill at once":
            new_run().kill()
        daily_log(cycle, 0.09, 300).write_csv(folder / "next.csv")
        (folder / "next.csv").rename(logs / f"{cycle}.csv")
        serve = serve or start()
        if trouble in ERRORS:
            wait_for(lambda: len(status()["failures"]) > failures, 400)  # noqa: B023
            if trouble == "outage":
                server.start()
            for cause in (logs / "broken.csv.gz", disk / "filler"):
                cause.unlink(missing_ok=True)
        elif trouble in ("kill the run", "kill serve", "terminate serve"):
            wait_for(lambda: status()["state"] == "running" and any(workspace.root.glob(".tmp-*/run")))
            family += serve.children(recursive=True)
            if trouble == "kill the run":
                run_of(serve).kill()
            else:
                serve.send_signal(signal.SIGKILL if trouble == "kill serve" else signal.SIGTERM)
                serve.wait(60)
                serve = start()
        wait_for(lambda: has_read(cycle + 1), 400)  # noqa: B023
        errors = [failure["error"] for failure in status()["failures"][failures:]]
        assert bool(errors) == (trouble not in (None, "damage")), errors
        assert all(ERRORS.get(trouble, "before it ended") in error for error in errors), errors
        if errors:
            wait_for(lambda: "runs work again" in told.titles[heard:])  # noqa: B023
        assert told.titles[heard:].count("a run failed") == len(errors), told.titles[heard:]
        if trouble == "damage":
            files = fadcm.Result(workspace.root / "latest").table("files")
            assert all(
                parsed for name, parsed in files["file", "parsed"].rows() if Path(name).stem != str(cycle)
            )
        print(f"{cycle + 1:2}. {trouble or 'a new file'}: {errors}", flush=True)
    family += serve.children(recursive=True)
    serve.terminate()
    assert serve.wait(60) == 0
    wait_for(lambda: not alive(family), 20)
    rebuilt = fadcm.run(logs, out=folder / "rebuild", **QUICK)
    assert outcome(fadcm.Result(workspace.root / "latest").summary) == outcome(rebuilt.summary)
    page = (workspace.root / "index.html").read_text()
    assert all(when(failure["first"]) in page for failure in status()["failures"])
    assert not files_with_the_secret(folder)
    print(f"The last result equals a rebuild, and no process is left. Told: {told.titles}")
