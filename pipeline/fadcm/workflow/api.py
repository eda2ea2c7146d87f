"""The commands as functions, for notebooks and scripts. They run in this process, without Prefect."""

from __future__ import annotations

from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from fadcm._docstrings import document_settings
from fadcm.runner import Runner
from fadcm.settings import Settings
from fadcm.workflow.commands import check_inputs, check_settings, execute, from_paper
from fadcm.workflow.driver import Driver
from fadcm.workflow.frames import Frames
from fadcm.workflow.result import Result
from fadcm.workflow.status import attempt
from fadcm.workflow.workspace import Workspace

Logs = Any
"""A path, an address, a frame (Polars, pandas, Arrow, DuckDB or a PyIceberg scan), or a list of those."""

# The settings that each function's docstring lists.
_RUNNING = ("seed", "out", "keep", "notify", "memory_limit", "threads")
_EVALUATING = ("ranking", "top")
_REPLAYING = ("policies", "horizon", "runs", "tune", "draws")
_ESTIMATING = ("stale_after", "groupings", "categories", "items_per_category", "max_length")
_READING = tuple(
    name
    for name in Settings.model_fields
    if name not in (*_RUNNING, *_EVALUATING, *_REPLAYING, *_ESTIMATING, "timeout")
)


def _from_logs(command: str, logs: Logs, config: Path | str | None, given: dict[str, Any]) -> Result:
    tables = {name: given.pop(name, None) for name in ("items", "ranking")}
    lists = {name: given.pop(name, None) for name in ("clicks", "candidates")}
    workspace = Workspace(Settings.load(config, **given).out)
    frames = Frames(workspace.root)
    paths = frames.paths("log", logs)
    given |= {name: frames.path(name, table) for name, table in tables.items()}
    given |= {name: frames.paths(name, each) for name, each in lists.items() if each is not None}
    settings = Settings.load(config, **given)
    driver = Driver(Runner(settings.threads), prepared=bool(frames.waiting))
    with ExitStack() as stack:
        if driver.prepared:
            stack.enter_context(
                attempt(command, settings, driver.say, partial(check_settings, command, settings))
            )
            stack.enter_context(frames.written(settings))
            check_inputs(command, paths, settings)
        return execute(command, paths, settings, driver)


def estimate(logs: Logs, config: Path | str | None = None, **settings: Any) -> Result:
    """Estimate the click model from impression logs, and write a report.

    This estimates continuation (g and q), fatigue and click rates, builds the simulators, learns a re-ranker,
    and recommends an action. It is `run` without the policy comparison.

    Args:
        logs: A file, a folder, an object store address, a data frame (Polars, pandas, Arrow, DuckDB or a
            PyIceberg scan), or a list of those.
        config: A TOML file of settings, or an earlier run's settings.json.
        **settings: Any of the keywords below. They override `config`. A table is a path, an address or a data
            frame. Durations are written like "90s", "30m" or "7d".

    Keyword Args:
        {settings}

    Returns:
        The finished run: its summary, tables, simulators and report.

    Raises:
        InputError: The log or a setting is not valid.

    Example:
        >>> import fadcm
        >>> truth = fadcm.synthesize("log", rows=20_000)
        >>> result = fadcm.estimate("log", gap="15m", out="fadcm-out")
        >>> sorted(result.summary["estimates"]["g"])
        ['high', 'low', 'value']
    """
    return _from_logs("estimate", logs, config, settings)


def run(logs: Logs = (), config: Path | str | None = None, **settings: Any) -> Result:
    """Do all that `estimate` does, then compare bandit policies in the simulators built from the log.

    This is the paper's Experiment IV. There are two simulators: the paper's model, and the fitted model with
    any further terms that the log supports. If the log has enough shuffled pages, the policies are also replayed
    on those.

    Args:
        logs: A file, a folder, an object store address, a data frame (Polars, pandas, Arrow, DuckDB or a
            PyIceberg scan), or a list of those. By default, a synthetic log of 2 million rows.
        config: A TOML file of settings, or an earlier run's settings.json.
        **settings: Any of the keywords below. They override `config`. A table is a path, an address or a data
            frame. Durations are written like "90s", "30m" or "7d".

    Keyword Args:
        {settings}

    Returns:
        The finished run: its summary, tables, simulators and report.

    Raises:
        InputError: The log or a setting is not valid, or the log cannot support a simulator.

    Example:
        >>> import fadcm
        >>> truth = fadcm.synthesize("log", rows=20_000)
        >>> result = fadcm.run("log", policies=["fa-dcm", "random"], horizon=500, runs=3, draws=0)
        >>> sorted(result.summary["worlds"]["fitted"]["regret"])
        ['fa-dcm', 'random']
    """
    return _from_logs("run", logs, config, settings)


def evaluate(logs: Logs, config: Path | str | None = None, **settings: Any) -> Result:
    """Estimate off-policy what another ranking or policy would have earned on the logged traffic.

    For a ranking, the log needs pages that were shown in random order: set `randomized`, and give a `ranking`
    or a `score` column. On such pages, `policies` replays bandits that learn as they go. For any other policy, the
    log needs the columns `propensity` and `target`: the probabilities of each logged action under the logging policy
    and under the new one. With the role `arm`, it reads the log's A/B test, and needs neither.

    Args:
        logs: A file, a folder, an object store address, a data frame (Polars, pandas, Arrow, DuckDB or a
            PyIceberg scan), or a list of those.
        config: A TOML file of settings, or an earlier run's settings.json.
        **settings: Any of the keywords below. They override `config`. A table is a path, an address or a data
            frame. Durations are written like "90s", "30m" or "7d".

    Keyword Args:
        {settings}

    Returns:
        The finished run. `summary["evaluation"]` holds the estimates (IPS, SNIPS, doubly robust and others),
            each with a 95% CI, and the replayed policies under "policies". `summary["experiment"]` holds the
            A/B test's read-out.

    Raises:
        InputError: The log or a setting is not valid, or the log has neither shuffled pages nor propensities.

    Example:
        The logging policy chose between two items at random. The new one always shows "a":

        >>> import polars as pl
        >>> import fadcm
        >>> log = pl.DataFrame(
        ...     {"item": ["a", "b"] * 100, "click": [1, 0] * 100, "propensity": 0.5, "target": [1, 0] * 100}
        ... )
        >>> evaluation = fadcm.evaluate(log, out="evaluation").summary["evaluation"]
        >>> evaluation["logged"]["value"], evaluation["ips"]["value"]
        (0.5, 1.0)
    """
    return _from_logs("evaluate", logs, config, settings)


def reproduce(config: Path | str | None = None, **settings: Any) -> Result:
    """Run the paper's Experiments I to III, and report the results next to the published figures.

    Args:
        config: A TOML file of settings, or an earlier run's settings.json.
        **settings: Any of the keywords below. They override `config`.

    Keyword Args:
        {settings}

    Returns:
        The finished run. Its tables `cases` and `regret` hold the results.

    Raises:
        InputError: A setting is not valid.

    Example:
        >>> import fadcm
        >>> result = fadcm.reproduce(horizon=200, runs=2, out="paper")  # the paper's horizon is 10,000
        >>> "cases" in result.tables
        True
    """
    loaded = Settings.load(config, **settings)
    return from_paper(loaded, Driver(Runner(loaded.threads)))


document_settings(estimate, Settings.model_fields, [*_READING, *_ESTIMATING, *_RUNNING])
document_settings(run, Settings.model_fields, [*_READING, *_ESTIMATING, *_REPLAYING, "top", *_RUNNING])
document_settings(evaluate, Settings.model_fields, [*_EVALUATING, "policies", "tune", *_READING, *_RUNNING])
document_settings(reproduce, Settings.model_fields, ["horizon", "runs", "tune", *_RUNNING])
