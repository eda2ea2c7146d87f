"""What a workspace records between runs: the last attempt, and the published re-rankers."""

from __future__ import annotations

from typing import Literal

from pydantic import BaseModel

from fadcm.summary import Estimated


class Publication(BaseModel):
    """A run's re-ranker becoming the workspace's reranker.json."""

    run: str  # the name of its folder
    id: str
    at: str
    by_hand: bool
    synthetic: bool
    log_start: str  # of what it was learned from
    log_end: str
    clicks: int
    gain: Estimated  # its predicted lift, in value if there are values
    from_scores: float | None  # the part of that which is due to its item effects
    newest_run: int  # in the workspace at the time, as is the next
    newest_impression: str


class Failure(BaseModel):
    """Attempts in a row that failed in the same way."""

    first: str
    last: str
    count: int
    error: str


class Status(BaseModel):
    """The workspace's status.json: the last attempt, whether or not it produced a run."""

    format: Literal[1] = 1
    state: Literal["running", "ok", "failed"] = "ok"
    at: str = ""
    error: str | None = None
    last_good: str | None = None  # the newest run's folder, from the workspace
    command: str = ""
    stale: str | None = None  # the warning that the data is stale, if it is
    is_failing: bool = False  # whether the last attempt that ended has failed
    failures: list[Failure] = []
    untold: list[tuple[str, str]] = []  # notifications not yet delivered: title and text
    told: dict[str, int] = {}  # by a short hash of each URL: how many of those it has received
    flow_runs: list[str] = []  # Prefect's ids of the last scheduled attempts that got as far as this file
    action: str | None = None  # of the last run that decided one
    published: Publication | None = None
    held_back: str | None = None  # the warning that the last run's re-ranker was not published
    held_back_told: str | None = None  # the log's end when that was last sent
    too_old: str | None = None  # the warning that the published re-ranker is old
