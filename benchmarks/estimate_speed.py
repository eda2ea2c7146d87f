"""`fadcm estimate` on synthetic logs of Taobao's size.

Usage: FOLDER [full] [events] [daily] [small-days] [tenfold] [one-user]

The logs are written into FOLDER once: 1.1 GB, and up to 4.5 GB more for each word. With BASELINE set to a
checkout of another commit, `full` and the daily runs measure that too.
"""

import shutil
import sys
from functools import partial
from pathlib import Path

import polars as pl

from benchmarks.measure import AT_BASELINE, measure, side_by_side
from fadcm.published import TAOBAO_COUNTS
from tests.support.running import command_line

ROWS, DAY = TAOBAO_COUNTS["impressions"], 86_400
FOLDER, WORKSPACE = Path(sys.argv[1]), Path(sys.argv[1]) / "workspace"


def log_of(rows):
    if not (FOLDER / str(rows) / "truth.json").exists():
        measure(command_line("synth", FOLDER / str(rows), "--rows", rows))
    return FOLDER / str(rows)


def estimate(*arguments, fresh=True, env=None):
    if fresh:
        shutil.rmtree(WORKSPACE, ignore_errors=True)
    return measure(command_line("estimate", *arguments, "--no-prefect", "--out", WORKSPACE), env)


def script(name, log):
    return measure([sys.executable, Path(__file__).with_name(f"{name}_baseline.py"), log])


def print_store():
    for name, folder in (("store", WORKSPACE / "store"), ("its cache", WORKSPACE / "store" / "cache")):
        print(f"{name}: {sum(path.stat().st_size for path in folder.rglob('*')) / 1e9:.2f} GB")


def full():
    log = log_of(ROWS)
    side_by_side(
        lambda: {
            "pandas script": script("pandas", log),
            "Polars script": script("polars", log),
            **({"estimate at BASELINE": estimate(log, env=AT_BASELINE)} if AT_BASELINE else {}),
            "g, q and click rates only": measure([sys.executable, "-m", "benchmarks.counts_only", log]),
            "estimate, empty workspace": estimate(log),
            "estimate, nothing new": estimate(log, fresh=False),
            "estimate, another gap": estimate(log, "--gap", "15m", fresh=False),
        }
    )
    print_store()


def events():
    """The same log with each click as a row of its own, a second after its impression."""
    log, stream = log_of(ROWS), FOLDER / "events.csv"
    if not stream.exists():
        rows = pl.scan_csv(log / "raw_sample.csv")
        clicks = rows.filter(clk=1).with_columns(pl.col("time_stamp") + 1)
        shown = rows.with_columns(pl.col("clk") * 0, pl.col("nonclk") * 0 + 1)
        pl.concat([shown, clicks]).sink_csv(stream)
    flags = ["--items", log / "ad_feature.csv", "--attribution", "30m"]
    side_by_side(lambda: {"joined": estimate(log), "as events": estimate(stream, *flags)})


def days_of(log, share):
    """A file a day: the log's eight days four times over, each time dealt to the same users in another way."""
    days = [FOLDER / f"days-{share}" / f"{day:02}.csv" for day in range(32)]
    if not days[-1].exists():
        days[0].parent.mkdir(exist_ok=True)
        rows, time = pl.read_csv(log / "raw_sample.csv"), pl.col("time_stamp")
        users = int(rows["user"].max() * share)
        for day, path in enumerate(days):
            turn, day_of_log = divmod(day, 8)
            rows.filter((time - 1_494_000_000) // DAY == day_of_log, pl.col("user") <= users).with_columns(
                time + turn * 8 * DAY, (pl.col("user") + turn * 250_007) % users
            ).write_csv(path)
    return days


def daily(share=1):
    """With that share of the log's users."""
    log = log_of(ROWS)
    days = days_of(log, share)

    def one_round():
        items, week = ["--items", log / "ad_feature.csv"], ["--window", "7d"]
        costs = {"the 32nd day alone": estimate(days[-1], *items)}
        for name, flags in (("32nd day, --window 7d", items + week), ("32nd day", items)):
            estimate(*days[:-1], *flags)
            costs[name] = estimate(*days, *flags, fresh=False)
        costs = {"rebuild": estimate(*days, *items)} | costs
        if AT_BASELINE:
            estimate(*days[:-1], *items, env=AT_BASELINE)
            costs["32nd day at BASELINE"] = estimate(*days, *items, fresh=False, env=AT_BASELINE)
            costs["rebuild at BASELINE"] = estimate(*days, *items, env=AT_BASELINE)
        return costs

    side_by_side(one_round)
    print_store()


def tenfold():
    """One copy of the log as Parquet, and ten, each with users and ads of its own."""
    log = log_of(ROWS)
    for copies in (1, 10):
        folder = FOLDER / f"{copies}-fold"
        if not (folder / "ad_feature.parquet").exists():
            folder.mkdir(exist_ok=True)
            for name, ids in (("raw_sample", ["user", "adgroup_id"]), ("ad_feature", ["adgroup_id"])):
                rows = pl.scan_csv(log / f"{name}.csv", null_values="NULL")
                shifts = rows.select(pl.col(ids).max()).collect().row(0, named=True)
                pl.concat(
                    rows.with_columns(pl.col(column) + copy * shift for column, shift in shifts.items())
                    for copy in range(copies)
                ).sink_parquet(folder / f"{name}.parquet")
    side_by_side(lambda: {"once": estimate(FOLDER / "1-fold"), "tenfold": estimate(FOLDER / "10-fold")})


def one_user():
    step = pl.int_range(10**6)
    busy = pl.select(
        user=0, time_stamp=1_494_000_000 + step // 2, adgroup_id=step % 50_000 + 1, clk=step % 20 == 0
    )
    busy.write_csv(FOLDER / "busy.csv")
    log = log_of(2_000_000)
    side_by_side(
        lambda: {"2 million rows": estimate(log), "and the busy user": estimate(log, FOLDER / "busy.csv")}
    )


WORDS = {
    "full": full,
    "events": events,
    "daily": daily,
    "small-days": partial(daily, share=0.25),
    "tenfold": tenfold,
    "one-user": one_user,
}

estimate(log_of(100_000))  # so that compiling is not timed
if AT_BASELINE:
    estimate(log_of(100_000), env=AT_BASELINE)
for name in sys.argv[2:] or ["full"]:
    WORDS[name]()
