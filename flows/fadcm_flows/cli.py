"""The `fadcm` command."""

import atexit
import contextlib
import gc
import json
import os
import re
import signal
import sys
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

import typer

from fadcm import __version__, published
from fadcm._files import is_full_disk
from fadcm._memory import reuse_freed
from fadcm.errors import InputError
from fadcm.runner import Runner
from fadcm.settings import Settings
from fadcm.synthetic.files import synthesize
from fadcm.workflow import commands
from fadcm_flows import schedule, terminal, watch
from fadcm_flows.launch import launch
from fadcm_flows.options import (
    ESTIMATING,
    EVALUATING,
    READING,
    REPLAYING,
    RUNNING,
    SERVING,
    TESTING,
    AsJson,
    Dask,
    NoPrefect,
    with_settings,
)
from fadcm_flows.server import ServerError

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode="markdown"
)
_LOGS = typer.Argument(metavar="LOG...", help="Files, folders or glob patterns", show_default=False)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"fadcm {__version__}")
        raise typer.Exit


@app.callback()
def _fadcm(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Offline log replay for fatigue-aware recommendation."""


@contextlib.contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """Keep standard output for the result, whatever a library, a worker or a user's policy prints."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def _execute(
    command: str, paths: list[str], settings: Settings, as_json: bool, no_prefect: bool, dask: str | None
) -> None:
    with _stdout_to_stderr():
        summary = launch(command, paths, settings, not no_prefect, dask)
    terminal.show_warnings(summary)
    if as_json:
        print(json.dumps(summary.as_json(), indent=2))
    else:
        terminal.show(summary)


@app.command()
@with_settings(READING, ESTIMATING, TESTING, REPLAYING, "top", RUNNING)
def run(
    settings: Settings,
    logs: Annotated[list[str] | None, _LOGS] = None,
    as_json: AsJson = False,
    no_prefect: NoPrefect = False,
    dask: Dask = None,
) -> None:
    """Estimate the click model, simulate policies and report their regret.

    With no LOG, use a synthetic log.
    """
    _execute("run", logs or [], settings, as_json, no_prefect, dask)


@app.command()
@with_settings(READING, ESTIMATING, TESTING, RUNNING)
def estimate(
    settings: Settings,
    logs: Annotated[list[str], _LOGS],
    as_json: AsJson = False,
    no_prefect: NoPrefect = False,
    dask: Dask = None,
) -> None:
    """Estimate the click model and write its simulators and a report, without simulating policies."""
    _execute("estimate", logs, settings, as_json, no_prefect, dask)


@app.command()
@with_settings(
    READING, EVALUATING, TESTING, "randomized", "gap", "log_end", "window", "policies", "tune", RUNNING
)
def evaluate(
    settings: Settings,
    logs: Annotated[list[str], _LOGS],
    as_json: AsJson = False,
    no_prefect: NoPrefect = False,
    dask: Dask = None,
) -> None:
    """Off-policy evaluation of a ranking on shuffled pages, or of a policy on a log with propensities.

    With --policy, replay bandits on the shuffled pages. With --column arm=NAME, read the A/B test in the log.
    """
    _execute("evaluate", logs, settings, as_json, no_prefect, dask)


@app.command()
@with_settings("policies", "horizon", "runs", "tune", "max_length", RUNNING)
def replay(
    settings: Settings,
    worlds: Annotated[
        list[str], typer.Argument(metavar="WORLD.json...", help="Simulator files", show_default=False)
    ],
    as_json: AsJson = False,
    no_prefect: NoPrefect = False,
    dask: Dask = None,
) -> None:
    """Compare policies in simulators: world files that were saved by a run or written by hand."""
    _execute("replay", worlds, settings, as_json, no_prefect, dask)


@app.command()
@with_settings("horizon", "runs", "tune", RUNNING)
def reproduce(
    settings: Settings, as_json: AsJson = False, no_prefect: NoPrefect = False, dask: Dask = None
) -> None:
    """Rerun the paper's Experiments I to III and compare with its published figures."""
    _execute("reproduce", [], settings, as_json, no_prefect, dask)


@app.command()
@with_settings("out")
def publish(
    settings: Settings,
    run: Annotated[str, typer.Argument(metavar="RUN", help="The run's folder or number", show_default=False)],
    as_json: AsJson = False,
    no_prefect: Annotated[bool, typer.Option("--no-prefect", hidden=True)] = False,  # it never uses Prefect
) -> None:
    """Make a run's re-ranker the workspace's reranker.json: promote it, or roll back to it."""
    entry = commands.publish(run, settings, terminal.say)
    told = f"Published the re-ranker {entry.id}, from {entry.run}, as {settings.out / 'reranker.json'}"
    print(json.dumps(entry.model_dump(), indent=2) if as_json else told)


@app.command()
def synth(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Output folder", show_default=False)],
    rows: Annotated[int, typer.Option(help="Number of impressions; the Taobao log has 26557961")] = 2_000_000,
    kind: Annotated[
        str,
        typer.Option(
            metavar="taobao|sequential|feed",
            help="A Taobao-like log, an exact fatigue-aware DCM, or a feed with a personalized ranker",
        ),
    ] = "taobao",
    g: Annotated[float, typer.Option("--g", help="Continuation probability after a click")] = published.G,
    q: Annotated[float, typer.Option("--q", help="Continuation probability after a skip")] = published.Q,
    fatigue_rate: Annotated[
        float, typer.Option(help="λ in the fatigue curve f(h) = exp(-λh), where h is the same-category count")
    ] = published.FATIGUE_RATE,
    seed: Annotated[int, typer.Option(help="Random seed")] = 0,
    as_json: AsJson = False,
    no_prefect: Annotated[bool, typer.Option("--no-prefect", hidden=True)] = False,  # it never uses Prefect
) -> None:
    """Write a synthetic log, and its true parameters."""
    with terminal.Bars() as bars:
        truth = synthesize(
            folder, rows, kind, seed, g=g, q=q, fatigue_rate=fatigue_rate, runner=Runner(progress=bars)
        )
    told = f"Wrote {rows:,} synthetic rows to {folder}; truth.json has their parameters.\n{truth['notice']}"
    print(json.dumps(truth, indent=2) if as_json else told)


@app.command()
@with_settings(READING, ESTIMATING, TESTING, REPLAYING, "top", RUNNING, SERVING)
def serve(
    settings: Settings,
    logs: Annotated[list[str], _LOGS],
    cron: Annotated[
        str | None,
        typer.Option(metavar="EXPRESSION", help='Cron schedule in --timezone, such as "0 6 * * *"'),
    ] = None,
    every: Annotated[
        str | None,
        typer.Option(metavar="DURATION", help="Time between runs, such as 1h; the first starts now"),
    ] = None,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="Port of the local Prefect server; 0 picks a free one")
    ] = 0,
    dask: Dask = None,
) -> None:
    """Run on a schedule until stopped, reading only new or changed files."""
    try:
        schedule.serve(schedule.Plan(logs=logs, settings=settings, dask=dask, cron=cron, every=every), port)
    except (KeyboardInterrupt, _Terminated):
        terminal.say("Stopped.")


class _Terminated(BaseException):
    """Raised on SIGTERM, so that child processes and temporary files are cleaned up as after Ctrl-C."""


def _terminate(*_: Any) -> None:
    raise _Terminated


class _Interrupted(KeyboardInterrupt):
    """Raised on Ctrl-C. If a plain KeyboardInterrupt passes through `exec`, Python exits with the signal even
    when the exception was caught.
    """


def _interrupt(*_: Any) -> None:
    raise _Interrupted


def _refuse_stray_urls(arguments: list[str]) -> None:
    """Reject `--notify URL1 URL2`: URL2 would be read as a path, and the error would print its secret."""
    if not any(argument.startswith("--notify") for argument in arguments):
        return
    for before, argument in pairwise(arguments):
        is_a_value = before.startswith("--") and "=" not in before
        if not is_a_value and re.match(r"(?!(s3a?|gs|az)://)[\w+.-]+://", argument, re.IGNORECASE):
            raise InputError("--notify takes one URL. Repeat the flag for each: --notify URL1 --notify URL2")


def main() -> None:
    """Exit status: 0 done, 2 bad input or usage, 1 anything else."""
    gc.set_threshold(200_000)  # imports make many objects and little garbage
    reuse_freed()
    atexit.register(gc.freeze)
    signal.signal(signal.SIGTERM, _terminate)
    signal.signal(signal.SIGINT, _interrupt)  # a shell ignores it in a background job
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    status = _status()
    if watch.is_stuck.is_set():
        sys.stdout.flush()
        os._exit(status)
    sys.exit(status)


def _status() -> int:
    try:
        _refuse_stray_urls(sys.argv[1:])
        app()
    except SystemExit as end:
        return int(end.code or 0)
    except InputError as error:
        terminal.say(f"Error: {error}", "red")
        return 2
    except _Terminated:
        return 128 + signal.SIGTERM
    except Exception as error:
        if not (is_full_disk(error) or isinstance(error, ServerError | watch.CancelledError | OSError)):
            raise
        message = f"Error: {error}"
        if is_full_disk(error):
            message += ". The last successful report is intact; free some space and run again"
        terminal.say(message, "red")
        return 1
    return 0
