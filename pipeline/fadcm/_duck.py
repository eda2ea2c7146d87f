"""DuckDB connections that stay offline, and the queries in `sql/`."""

from __future__ import annotations

import os
import threading
from functools import cache
from pathlib import Path

import duckdb

from fadcm._files import SQL_FOLDER
from fadcm.errors import InputError

_OPENING = threading.Lock()


@cache
def query(name: str) -> str:
    """The text of `sql/<name>.sql`."""
    return (SQL_FOLDER / f"{name}.sql").read_text(encoding="utf-8")


def open_database(
    threads: int, memory: int | None = None, spill: Path | None = None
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


@cache
def _shared(process: int) -> duckdb.DuckDBPyConnection:
    return open_database(threads=1)


@cache
def _sandboxed(process: int, timezone: str) -> duckdb.DuckDBPyConnection:
    database = open_database(threads=1)
    try:
        database.execute("set global TimeZone = ?", [timezone])
    except duckdb.Error:
        raise InputError(
            f"--timezone: SQL expressions do not support {timezone!r}; use a name like Asia/Shanghai"
        ) from None
    for setting in ("enable_external_access = false", "lock_configuration = true"):
        database.execute(f"set {setting}")
    return database


def connect_sealed(timezone: str = "UTC") -> duckdb.DuckDBPyConnection:
    """Return a sandboxed connection for users' SQL: no file or network access, and locked settings."""
    with _OPENING:
        return _sandboxed(os.getpid(), timezone).cursor()


def connect() -> duckdb.DuckDBPyConnection:
    """A connection whose queries run on the calling thread, and whose temporary objects are its own.

    Opening a database takes longer than a small query, so these connections share one.
    """
    with _OPENING:
        connection = _shared(os.getpid()).cursor()
    connection.execute("set enable_progress_bar = false")
    return connection
