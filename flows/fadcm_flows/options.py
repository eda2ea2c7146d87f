"""The command line's flags, declared once. Each is None unless given, so that --config can fill it."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from fadcm.errors import InputError
from fadcm.settings import Settings

READING = "Reading the log"
ESTIMATING = "Estimating"
TESTING = "Reading an A/B test"
EVALUATING = "Evaluating"
REPLAYING = "Replaying"
RUNNING = "Running"
SERVING = "Serving"

_FLAGS: dict[str, tuple[str, Any, str | None]] = {
    "items": (READING, str, "FILE"),
    "columns": (READING, list[str], "ROLE=NAME"),
    "derive": (READING, list[str], "NAME=SQL"),
    "where": (READING, str, "SQL"),
    "header": (READING, str, "a,b,c"),
    "clicks": (READING, list[str], "FILE"),
    "clicks_columns": (READING, list[str], "ROLE=NAME"),
    "clicks_where": (READING, str, "SQL"),
    "candidates": (READING, list[str], "FILE"),
    "attribution": (READING, str, "DURATION"),
    "skew": (READING, str, "DURATION"),
    "timezone": (READING, str, "ZONE"),
    "date_order": (READING, str, "dmy|mdy"),
    "time_unit": (READING, str, "s|ms|us|ns|excel"),
    "encoding": (READING, str, "NAME"),
    "max_rejects": (READING, float, "FRACTION"),
    "page_gap": (READING, str, "DURATION"),
    "settle": (READING, str, "DURATION"),
    "gap": (ESTIMATING, str, "DURATION"),
    "log_end": (ESTIMATING, str, "TIME"),
    "window": (ESTIMATING, str, "DURATION"),
    "stale_after": (ESTIMATING, str, "DURATION"),
    "randomized": (ESTIMATING, bool, None),
    "groupings": (ESTIMATING, list[str], "NAME"),
    "categories": (ESTIMATING, int, "N"),
    "items_per_category": (ESTIMATING, int, "N"),
    "max_length": (ESTIMATING, int, "N"),
    "control": (TESTING, str, "NAME"),
    "treatment": (TESTING, str, "NAME"),
    "split": (TESTING, str, "ARM=SHARE,..."),
    "ranking": (EVALUATING, str, "FILE"),
    "top": (EVALUATING, int, "K"),
    "policies": (REPLAYING, list[str], "POLICY"),
    "horizon": (REPLAYING, int, "N"),
    "runs": (REPLAYING, int, "N"),
    "tune": (REPLAYING, bool, None),
    "draws": (REPLAYING, int, "N"),
    "seed": (RUNNING, int, "N"),
    "out": (RUNNING, Path, "DIR"),
    "keep": (RUNNING, int, "N"),
    "notify": (RUNNING, list[str], "URL"),
    "memory_limit": (RUNNING, str, "SIZE"),
    "threads": (RUNNING, int, "N"),
    "timeout": (SERVING, str, "DURATION"),
}

AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON", rich_help_panel=RUNNING)]
NoPrefect = Annotated[
    bool, typer.Option("--no-prefect", help="Run without a Prefect server", rich_help_panel=RUNNING)
]
Dask = Annotated[
    str | None,
    typer.Option(
        "--dask",
        metavar="local|ADDRESS",
        help="Distribute the work over Dask workers",
        rich_help_panel=RUNNING,
    ),
]
_Config = Annotated[
    Path | None,
    typer.Option(
        "--config", metavar="FILE", help="TOML file of settings; flags override it", rich_help_panel=RUNNING
    ),
]


def _flag(name: str) -> inspect.Parameter:
    panel, kind, metavar = _FLAGS[name]
    field = Settings.model_fields[name]
    flag = Settings.flag(name)
    default = (
        f"; default: {field.default}"
        if kind is not bool and isinstance(field.default, str | int | float | Path)
        else ""
    )
    declared = f"{flag}/--no-{flag[2:]}" if kind is bool else flag
    option = typer.Option(
        declared,
        metavar=metavar,
        help=f"{field.description}{default}",
        rich_help_panel=panel,
        show_default=False,
    )
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind | None, option]
    )


def _columns(flag: str, pairs: list[str] | None) -> dict[str, str] | None:
    if bad := [pair for pair in pairs or [] if "=" not in pair]:
        raise InputError(f"{flag}: write ROLE=NAME, such as user=user_id, not {bad[0]!r}")
    return {role.strip(): name for role, _, name in (pair.partition("=") for pair in pairs or [])} or None


def with_settings(*wanted: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command the flags in `wanted` (names or help panels), and pass them to it as `settings`."""
    names = [name for name, (panel, _, _) in _FLAGS.items() if panel in wanted or name in wanted]

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def wrapper(config: Path | None = None, **given: Any) -> None:
            values = {name: given.pop(name) for name in names}
            values = {name: None if value == [] else value for name, value in values.items()}
            for name in ("columns", "clicks_columns"):
                values[name] = _columns(Settings.flag(name), values.get(name))
            command(settings=Settings.load(config, **values), **given)

        own = [
            parameter.replace(kind=parameter.KEYWORD_ONLY)
            for parameter in inspect.signature(command, eval_str=True).parameters.values()
            if parameter.name != "settings"
        ]
        config = inspect.Parameter("config", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=_Config)
        parameters = [*map(_flag, names), config, *own]
        wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return wrapper

    return decorate
