"""Applies --keep to the local Prefect server's database. Prefect itself can delete only by age."""

from __future__ import annotations

import contextlib
import sqlite3
from collections.abc import Callable
from pathlib import Path

_BUSY_TIMEOUT = 5  # seconds to wait while the server writes

# Task runs and states are deleted with their flow run. SQLite reuses the space, so the file stops growing.
_TRIM = """
create temp table old_runs as
    select id, coalesce(end_time, updated) as ended from flow_run
    where state_type in ('COMPLETED', 'FAILED', 'CRASHED', 'CANCELLED')
    order by ended desc limit -1 offset {keep};
delete from events where occurred <= (select max(ended) from old_runs);
delete from event_resources where occurred <= (select max(ended) from old_runs);
delete from flow_run where id in (select id from old_runs);
delete from log where flow_run_id not in (select id from flow_run);
delete from artifact where flow_run_id not in (select id from flow_run);
delete from artifact_collection where latest_id not in (select id from artifact);
"""


def trim(home: Path, keep: int | None, say: Callable[[str], None]) -> None:
    """Delete all but the latest `keep` finished flow runs, with their logs, artifacts and events."""
    if keep is None or not (home / "ready").exists():
        return
    try:
        database = sqlite3.connect(home / "prefect.db", timeout=_BUSY_TIMEOUT, isolation_level=None)
        with contextlib.closing(database):
            database.execute("pragma foreign_keys = on")
            database.executescript(f"begin immediate; {_TRIM.format(keep=int(keep))} commit;")
    except sqlite3.Error as error:
        say(f"Warning: --keep: Prefect's database was not trimmed this time: {error}")
