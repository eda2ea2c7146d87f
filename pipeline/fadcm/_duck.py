"""DuckDB connections that stay offline, and the queries in `sql/`."""

from __future__ import annotations

from functools import cache
from pathlib import Path

import duckdb

from fadcm._files import SQL_FOLDER


@cache
def query(name: str) -> str:
    """The text of `sql/<name>.sql`."""
    return (SQL_FOLDER / f"{name}.sql").read_text(encoding="utf-8")


def connect(
    threads: int = 1, memory: int | None = None, spill: Path | None = None
) -> duckdb.DuckDBPyConnection:
    """An in-memory database that loads no extension and spills past `memory` bytes into `spill`."""
    config: dict[str, str | bool | int | float | list[str]] = {
        "autoinstall_known_extensions": False,
        "autoload_known_extensions": False,
        "python_enable_replacements": False,
        "threads": threads,
        "temp_directory": str(spill or ""),
    }
    if memory:
        config["memory_limit"] = f"{memory}B"
    connection = duckdb.connect(config=config)
    connection.execute("set enable_progress_bar = false")
    return connection
