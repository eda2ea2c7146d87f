"""Kill a run at random moments: the last report must stay whole, and the next run give the clean result.

Usage: [KILLS] [more flags for fadcm run, such as --no-prefect]
"""

import random
import shutil
import sys
import tempfile
import time
from pathlib import Path

import fadcm
from tests.support.planted import planted_log
from tests.support.processes import alive, started, wait_for
from tests.support.running import QUICK_REPLAY, fadcm_json, outcome

KILLS = int(sys.argv[1]) if sys.argv[1:] else 20
RUN = ["run", "logs", *QUICK_REPLAY, *sys.argv[2:]]

with tempfile.TemporaryDirectory() as name:
    folder, rng = Path(name), random.Random(0)
    (folder / "logs").mkdir()
    planted_log(50_000, 0).write_csv(folder / "logs" / "first.csv")
    before = outcome(fadcm_json(folder, *RUN, "--out", "before"))
    planted_log(200_000, 1).write_csv(folder / "logs" / "second.csv")
    began = time.monotonic()
    clean = outcome(fadcm_json(folder, *RUN, "--out", "clean"))
    length, out, kills = time.monotonic() - began, folder / "fadcm-out", 0
    while kills < KILLS:
        shutil.rmtree(out, ignore_errors=True)
        shutil.copytree(folder / "before", out, symlinks=True)
        with started(folder, *RUN) as run:
            time.sleep(moment := rng.uniform(0, length))
            family = run.children(recursive=True) if run.poll() is None else []
        if run.returncode == 0:
            continue
        kills += 1
        wait_for(lambda: not alive(family), 10)  # noqa: B023
        assert outcome(fadcm.Result(out / "latest").summary) in (before, clean)
        assert (out / "latest.html").read_text().rstrip().endswith("</html>")
        assert outcome(fadcm_json(folder, *RUN)) == clean
        assert outcome(fadcm.Result(out / "latest").summary) == clean
        assert not list(out.rglob(".tmp-*"))
        stage = ["start", *(folder / "fadcm.err").read_text().splitlines()][-1]
        print(
            f"{kills:2}. killed at {moment:4.1f} of {length:.1f} s ({stage[:45]}): nothing lost", flush=True
        )
