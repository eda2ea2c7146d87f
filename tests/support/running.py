"""Short ways to write logs and run stages or commands on them."""

import csv
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import polars as pl

from fadcm.estimation.continuation import count_exits
from fadcm.runner import Runner
from fadcm.sessions.passes import cut_sessions, sum_catalogue, take_sample
from fadcm.settings import Settings
from fadcm.store.cache import CACHE_FOLDER, Cache
from fadcm.store.ingest import ingest
from fadcm.store.parts import Bucket, read_bucket
from fadcm.workflow.analysis import analyse
from fadcm.workflow.blas import one_blas_thread
from fadcm.workflow.counts import about_events, counts_of
from fadcm.workflow.driver import Driver
from fadcm.workflow.joins import about_joins
from fadcm.workflow.run_builder import new_summary
from fadcm.workflow.summarising import summarise

KUAIRAND_COLUMNS = {
    "user": "user_id",
    "time": "time_ms",
    "item": "video_id",
    "click": "is_click",
    "category": "tag",
}
_OF_THE_FORM = {"columns", "rows_filtered", "click_events", "clicks_unmatched"}
QUICK = {"policies": ["random", "fa-dcm"], "horizon": 300, "runs": 3, "draws": 2}
QUICK_REPLAY = ["--policy", "random", "--policy", "fa-dcm", "--horizon", "300", "--runs", "3", "--draws", "2"]


def write_rows(path, rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, rows[0], lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    return path


def _settings(folder, settings):
    loaded = Settings.load(**{"out": tempfile.mkdtemp(prefix=".", dir=folder), "settle": "1ms"} | settings)
    loaded.out.mkdir(exist_ok=True)
    return loaded


def ingested(folder, *logs, **settings):
    return ingest(logs, _settings(folder, settings), Runner())


def stored_rows(log):
    """What the store holds, in a fixed order."""
    rows = read_bucket(log.parts, Bucket(0, 0))
    return rows.sort(rows.columns).rows()


def sessions_of(folder, *logs, runner=None, **settings):
    """The stages up to the sums. A log may be a frame."""
    if isinstance(logs[0], pl.DataFrame):
        logs[0].write_parquet(folder / "log.parquet")
        logs = [folder / "log.parquet"]
    loaded = _settings(folder, settings)
    runner, scratch = runner or Runner(loaded.threads), Path(tempfile.mkdtemp(dir=loaded.out))
    log, cache = ingest(logs, loaded, runner), Cache(loaded.out / "store" / CACHE_FOLDER)
    sessions = cut_sessions(log, loaded, runner, cache, scratch, scratch)
    cache.drop_unused()
    return log, sessions, loaded, runner


def handed_on(sessions, settings, runner):
    """All that the estimates are made from, in a form that compares exactly."""
    sums, items = sessions.sums, sessions.items
    tables = [
        sums.outcomes,
        sums.pauses,
        sums.activity,
        sessions.outliers,
        sum_catalogue(sessions, items.catalogue, settings, runner),
        items.catalogue,
    ]
    sample = [column.tolist() for column in take_sample(sessions, settings, runner).sample]
    return sums.counts, items.summary, [table.to_dicts() for table in tables], sample


def counted(folder, *logs, **settings):
    """The stages up to the sample, with no fit. Two logs with the same `essence` give the same estimates."""
    log, sessions, loaded, runner = sessions_of(folder, *logs, **settings)
    counts = counts_of(log, sessions, loaded)
    sums, items, *rest = handed_on(sessions, loaded, runner)
    items = items._replace(listed_items=0, listed_beyond=0)  # whether an item table gave the categories
    moments = {name: total for name, total in sums.items() if len(name) <= 2 or name.endswith("users")}
    return SimpleNamespace(
        counts=counts,
        warnings=[*log.warnings, *about_events(counts, loaded), *about_joins(log, sessions, loaded)],
        exits=count_exits(sessions.sums.outcomes),
        catalogue=sessions.items.catalogue,
        essence=(counts.model_dump(exclude=_OF_THE_FORM), moments, items, *rest),
    )


@one_blas_thread()
def estimated(folder, *logs, subjects=(), threads=1, **settings):
    """The summary's fields, its tables and the analysis behind them, without the report. It proposes `subjects`."""
    log, sessions, loaded, runner = sessions_of(folder, *logs, threads=threads, **settings)
    analysis = analyse(log, sessions, loaded, Driver(runner), subjects)
    summary = new_summary("estimate")
    summary.warnings += log.warnings
    tables = summarise(log, analysis, summary)
    parts = {"analysis": analysis, "calibration": analysis.fit.calibration, "sample": analysis.inputs.sample}
    return SimpleNamespace(**dict(summary), **parts, counts=summary.log, tables=tables)


def essence(estimates):
    """All that was estimated, in a form that compares exactly."""
    tables = {name: table.rows() for name, table in estimates.tables.items()}
    counts = estimates.counts.model_dump(exclude=_OF_THE_FORM)
    return counts, estimates.estimates, estimates.claims, tables, estimates.calibration.worlds()


def outcome(summary):
    """A summary without what differs between two runs on the same data: times, paths and history."""
    worlds = {name: world | {"file": None} for name, world in summary["worlds"].items()}
    return summary["log"], summary["estimates"], summary["check"], worlds


def command_line(*arguments):
    return [sys.executable, "-m", "fadcm_flows", *map(str, arguments)]


def own_environment(home):
    """Without the Prefect server or the profiles of whoever runs the tests."""
    return {name: value for name, value in os.environ.items() if not name.startswith("PREFECT")} | {
        "HOME": str(home)
    }


def fadcm(folder, *arguments, env=None):
    environment = own_environment(folder) | (env or {})
    return subprocess.run(
        command_line(*arguments), cwd=folder, env=environment, capture_output=True, text=True, timeout=400
    )


def fadcm_json(folder, *arguments, env=None):
    done = fadcm(folder, *arguments, "--json", env=env)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)
