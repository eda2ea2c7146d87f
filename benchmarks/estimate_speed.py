"""`fadcm estimate` on synthetic logs of Taobao's size. Usage: FOLDER [full] [events] [daily] [tenfold] [one-user]

The logs are written into FOLDER once: 2.3 GB, and 11 GB more for tenfold. With BASELINE set to a checkout
of another commit, `full` measures that too.
"""

import os
import shutil
import sys
from pathlib import Path

import polars as pl

from benchmarks.measure import measure, median
from fadcm.published import TAOBAO_COUNTS
from tests.support.running import command_line

ROWS = TAOBAO_COUNTS["impressions"]
FOLDER, WORKSPACE = Path(sys.argv[1]), Path(sys.argv[1]) / "workspace"


def log_of(rows):
    if not (FOLDER / str(rows) / "truth.json").exists():
        measure(command_line("synth", FOLDER / str(rows), "--rows", rows))
    return FOLDER / str(rows)


def estimate(*arguments, fresh=True, checkout=None):
    if fresh:
        shutil.rmtree(WORKSPACE, ignore_errors=True)
    env = checkout and {"PYTHONPATH": f"{checkout}/pipeline:{checkout}/flows"}
    return measure(command_line("estimate", *arguments, "--no-prefect", "--out", WORKSPACE), env)


def full():
    log, baseline = log_of(ROWS), os.environ.get("BASELINE")
    scan = "import duckdb, sys; duckdb.read_csv(sys.argv[1]).aggregate('max(columns(*))').fetchall()"
    rounds = [
        {
            "pandas script": measure([sys.executable, Path(__file__).with_name("pandas_baseline.py"), log]),
            "DuckDB's bare scan": measure([sys.executable, "-c", scan, log / "raw_sample.csv"]),
            **({"estimate at BASELINE": estimate(log, checkout=baseline)} if baseline else {}),
            "estimate, empty workspace": estimate(log),
            "estimate, nothing new": estimate(log, fresh=False),
            "estimate, another gap": estimate(log, "--gap", "15m", fresh=False),
        }
        for _ in range(3)
    ]
    costs = {name: median(costs[name] for costs in rounds) for name in rounds[0]}
    for name, cost in costs.items():
        print(f"{name:28} {cost} {cost.seconds / costs['pandas script'].seconds:5.2f} of pandas")
    print(f"store: {sum(path.stat().st_size for path in (WORKSPACE / 'store').rglob('*')) / 1e9:.2f} GB")


def events():
    """The same log with each click as a row of its own, a second after its impression."""
    log, stream = log_of(ROWS), FOLDER / "events.csv"
    if not stream.exists():
        rows = pl.scan_csv(log / "raw_sample.csv")
        clicks = rows.filter(clk=1).with_columns(pl.col("time_stamp") + 1)
        shown = rows.with_columns(pl.col("clk") * 0, pl.col("nonclk") * 0 + 1)
        pl.concat([shown, clicks]).sink_csv(stream)
    joined, apart = estimate(log), estimate(stream, "--items", log / "ad_feature.csv", "--attribution", "30m")
    print(f"joined {joined}; as events {apart}, {apart.seconds / joined.seconds:.2f} times as long")


def daily():
    log, days = log_of(ROWS), [FOLDER / "days" / f"{day}.csv" for day in range(8)]
    if not days[-1].exists():
        days[0].parent.mkdir(exist_ok=True)
        rows = pl.scan_csv(log / "raw_sample.csv")
        for day, path in enumerate(days):
            rows.filter((pl.col("time_stamp") - 1_494_000_000) // 86_400 == day).sink_csv(path)
    items = ["--items", log / "ad_feature.csv"]
    estimate(*days[:7], *items)
    eighth, nothing, rebuild = (estimate(*days, *items, fresh=fresh) for fresh in (False, False, True))
    print(
        f"rebuild {rebuild}; eighth day {eighth}, {eighth.seconds / rebuild.seconds:.2f} of it; nothing new {nothing}"
    )


def tenfold():
    """Ten copies of the log, each with users and ads of its own, in one file."""
    logs = log_of(ROWS), FOLDER / "tenfold"
    if not (logs[1] / "ad_feature.csv").exists():
        logs[1].mkdir(exist_ok=True)
        for name, ids in (("raw_sample.csv", ["user", "adgroup_id"]), ("ad_feature.csv", ["adgroup_id"])):
            rows = pl.scan_csv(logs[0] / name, null_values="NULL")
            shifts = rows.select(pl.col(ids).max()).collect().row(0, named=True)
            with (logs[1] / name).open("wb") as file:
                for copy in range(10):
                    shifted = rows.with_columns(
                        pl.col(column) + copy * shift for column, shift in shifts.items()
                    )
                    shifted.sink_csv(file, include_header=copy == 0)
    one, ten = (estimate(log, "--memory-limit", "4GB") for log in logs)
    print(f"once {one}; tenfold {ten}, {ten.seconds / one.seconds:.1f} times as long")


def one_user():
    step = pl.int_range(10**6)
    busy = pl.select(
        user=0, time_stamp=1_494_000_000 + step // 2, adgroup_id=step % 50_000 + 1, clk=step % 20 == 0
    )
    busy.write_csv(FOLDER / "busy.csv")
    log = log_of(2_000_000)
    print(
        f"2 million rows {estimate(log)}; with one user of a million more {estimate(log, FOLDER / 'busy.csv')}"
    )


for name in sys.argv[2:] or ["full"]:
    {"full": full, "events": events, "daily": daily, "tenfold": tenfold, "one-user": one_user}[name]()
