"""Data frames as inputs. Each is written to a temporary Arrow file that lasts for the run."""

from __future__ import annotations

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import Any

import duckdb
import polars as pl
import pyarrow as pa

from fadcm.errors import InputError
from fadcm.reading.columns import EVENT_TYPES, plain, suggested
from fadcm.roles import ROLES
from fadcm.settings import Settings
from fadcm.store.folders import names_in_expressions
from fadcm.workflow.frame_batches import IsUsed, batches_of, is_frame, of_polars

FOLDER = ".frames"
_LISTS_CANDIDATES = re.compile("candidate|items|products|results|hits|offers|slate|recommendations")


def _used_by(settings: Settings, are_candidates: bool) -> IsUsed:
    """A test for the columns that may be read: those that can fill a role, or that an expression names."""
    chosen = [*settings.columns.values(), *settings.clicks_columns.values(), *settings.named_groupings]
    usual = [name for role in ROLES.values() for name in role.usual_names]
    roles = {"score", "rank", *settings.columns, *usual, *EVENT_TYPES, *map(plain, chosen)}
    in_expressions = names_in_expressions(settings)

    def is_used(name: str) -> bool:
        has_a_field = any(dotted.lower().startswith(f"{name.lower()}.") for dotted in chosen)
        is_suggested = any(suggested([name], role) for role in ("value", "pinned", "arm"))
        is_suggested |= are_candidates and bool(_LISTS_CANDIDATES.search(plain(name)))
        return plain(name) in roles or is_suggested or name.lower() in in_expressions or has_a_field

    return is_used


def _write(frame: Any, path: Path, is_used: IsUsed) -> None:
    try:
        if isinstance(frame, pl.DataFrame | pl.LazyFrame):
            of_polars(frame.lazy(), is_used).sink_ipc(path)
            return
        reader = batches_of(frame, is_used)
        with pa.OSFile(str(path), "wb") as file, pa.ipc.new_stream(file, reader.schema) as writer:
            for batch in reader:
                writer.write_batch(batch)
    except (pa.ArrowException, pl.exceptions.PolarsError, duckdb.Error, ValueError) as error:
        raise InputError(f"cannot read the frame given as {path.stem}: {error}") from error


class Frames:
    """Assigns a path to each data frame among the inputs, and later writes the frames to those paths."""

    def __init__(self, workspace: Path) -> None:
        self._folder = workspace / FOLDER
        self.waiting: dict[Path, Any] = {}

    def path(self, name: str, value: Any) -> Any:
        """The path that a frame will be written to. A path or None is returned unchanged."""
        if value is None or isinstance(value, PurePath | str):
            return value
        if not is_frame(value):
            raise InputError(
                f"{name}: give a path, or a frame of Polars, pandas, Arrow or DuckDB; not {type(value)}"
            )
        path = self._folder / f"{name}.arrow"
        self.waiting[path] = value
        return path

    def paths(self, name: str, values: Any) -> list[Any]:
        """The `path` of one input, or of each of several, as a list."""
        is_one = isinstance(values, PurePath | str) or is_frame(values) or not hasattr(values, "__iter__")
        return [
            self.path(f"{name}-{at}", value) for at, value in enumerate([values] if is_one else values, 1)
        ]

    @contextmanager
    def written(self, settings: Settings) -> Iterator[None]:
        self._folder.mkdir(exist_ok=True)
        try:
            for path, frame in self.waiting.items():
                _write(frame, path, _used_by(settings, path.name.startswith("candidates")))
            yield
        finally:
            shutil.rmtree(self._folder, ignore_errors=True)
