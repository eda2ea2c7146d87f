"""The result of a run. The stages fill it in; the report, terminal, artifact and history read it.

It is also the run's JSON. A field with a default appears there only once a stage has set it, and reads
as that default in the runs of earlier releases.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated, Any, Literal

from pydantic import BaseModel, PlainSerializer

from fadcm.decision.evidence import Subject
from fadcm.stats.estimate import Estimate

FORMAT = 1
Estimated = Annotated[Estimate, PlainSerializer(Estimate._asdict)]


class LogCounts(BaseModel):
    """`evaluate` has None for what its log lacks, or it does not need."""

    rows_read: int
    rows_rejected: int
    duplicates_dropped: int
    impressions: int
    clicks: int
    users: int | None
    pages: int | None
    sessions: int | None
    pages_censored: int | None
    items: int | None
    categories: int | None
    rows_outside_window: int
    lines_without_a_row: int
    start: str | None
    end: str | None
    newest: str | None
    own_sessions: bool
    rows_filtered: int = 0  # by --where; outside `rows_read`, as are click events
    click_events: int | None = None
    clicks_unmatched: int | None = None
    columns: dict[str, str] = {}  # by role


class Estimates(BaseModel):
    g: Estimated
    q: Estimated
    g_minus_q: Estimated
    click_rate: Estimated
    fatigue_rate: Estimated
    g_examined: Estimated = Estimate()
    q_examined: Estimated = Estimate()
    exit_fatigue_rate: Estimated = Estimate()
    frequency_rate: Estimated = Estimate()

    def items(self) -> Iterator[tuple[str, Estimate]]:
        return (pair for pair in self)


class Claims(BaseModel):
    """What the log shows and what to do about it, as `decision` finds."""

    continuation: Literal["more_after_click", "less_after_click", "same", "unknown"]
    fatigue: Literal["cause", "association", "absent", "unknown"]
    winner: str | None
    ranker: Literal["personal", "shared", "unknown"] = "unknown"
    action: Literal["serve", "test", "keep", "unknown"] = "unknown"
    subject: Subject | None = None  # of the action


class Evidence(BaseModel):
    """What the claims rest on."""

    staying: Estimated  # going on after a click, less going on without
    staying_between: Literal["pages", "items", "examined"]
    staying_doubt: str | None
    is_randomized: bool
    fatigue_doubts: list[str]
    shuffled_sessions: int | None  # that would settle fatigue
    shows_exit_fatigue: bool
    shows_frequency: bool
    sampled_impressions: int
    is_checked_by_shuffle: bool = False  # fatigue is from all rows with a score, and some are shuffled
    tires_by_count: bool = True  # where fatigue is claimed: whether depth has a part in it
    catalogue_share: float = 1.0  # of the impressions
    too_thin: str | None = None  # why nothing is recommended
    too_noisy: str | None = None  # why no winner is named


class Obstacle(BaseModel):
    reason: str
    step: str  # the cheapest that would settle it


class BacktestResult(BaseModel):
    passed: bool | None
    held_up: Estimated  # the chosen items' real clicks over those predicted
    gone: float  # the share of the list's clicks that was to come from items no longer shown


class DecisionEvidence(BaseModel):
    """What `claims.ranker` and `claims.action` rest on."""

    ranker_sign: str
    likely_surface: str | None  # a column that was not given that role
    recent_days: int
    baseline: Estimated  # clicks of a session in those days
    baseline_sessions: int
    is_baseline_unshuffled: bool
    half_life_days: int | None  # of an impression's weight
    turnover: float | None  # the share of impressions whose item has ended 24 hours later
    days_good: float | None
    live_items: int  # in the fitted world's catalogue
    ended_items: int  # in the paper's
    backtest: BacktestResult | None
    simulator_excess: Estimated  # its clicks a session over the held-out users', less 1
    unshuffled: Estimated | None  # clicks a page to set beside `evaluation`, in a partly shuffled log
    is_confirmed: bool  # without the simulator
    obstacle: Obstacle | None  # why the action is unknown
    list_withheld: str | None = None  # why the list has no gain
    about: Subject = "list"  # whose gain the action rests on
    hourly_lift: Estimated | None = (
        None  # the share of items' clicks that they owe to the hours of their showings
    )


class CheckResult(BaseModel):
    passed: bool | None
    verdict: str
    misfits: list[str]
    unchecked: list[str] = []
    gaps: dict[str, float] = {}  # between logged and simulated cumulative shares, by length and clicks


class Change(BaseModel):
    """An estimate that moved by more than sampling noise."""

    estimate: str
    before: float
    after: float
    since: str  # the folder of the earlier run


class MeanRegret(BaseModel):
    """The mean over runs, and its 95% interval."""

    mean: float
    low: float | None
    high: float | None


class LabelledRegret(MeanRegret):
    label: str


class PolicyRegret(LabelledRegret):
    parameters: str
    share: float | None  # of the optimal clicks
    worst: float | None = None  # of the runs


class Recommended(BaseModel):
    items: list[str]
    gain: Estimated  # its clicks over those of the log's recent sessions, less 1; empty where it is withheld
    ab_test_users: int | None  # in both arms together


class Evaluation(BaseModel):
    """In clicks a page over the first `top` places, or in clicks a row. A reward may stand for clicks."""

    logged: Estimated
    ips: Estimated
    snips: Estimated
    doubly_robust: Estimated
    simulator: Estimated
    difference: Estimated  # doubly robust less logged
    effective_sample_size: float
    effective_clicks: float
    unit: Literal["page", "row"]
    units: int
    top: int | None
    outcome: Literal["clicks", "reward"] = "clicks"
    shrunk: Estimated = Estimate()  # with propensities
    weight_cap: int | None = None  # of `shrunk`
    cascade: Estimated = Estimate()  # on shuffled pages
    lookback: int | None = None  # of `cascade`
    trusted: Literal["doubly_robust", "shrunk", "cascade"] = "doubly_robust"  # the headline's estimate
    trusted_difference: Estimated | None = None  # that one less logged
    out_of_range: dict[str, float] = {}  # the estimates that were cut, and what they were before

    @property
    def best(self) -> Estimate:
        """The `trusted` estimate."""
        return getattr(self, self.trusted)


class ShuffledCheck(BaseModel):
    """The re-ranker's order of held-out users' shuffled pages, in their first `top` places or in all."""

    top: int | None
    pages: int
    predicted: Estimated  # its gain over the shuffle, as is the next
    model_free: Estimated
    clicks: Estimated  # a page, by the model-free estimate
    today: Estimated  # those that users really have
    contradicts: bool
    confirms: bool


class RerankerResult(BaseModel):
    file: str
    gain: Estimated  # its clicks over the logged pages', less 1; empty where it is withheld
    ab_test_users: int | None
    among: Literal["candidates", "pages"]  # within each page, the gain is a floor
    pages: int  # that were replayed
    has_scores: bool
    items: int  # with a correction, or without scores a relevance, of their own
    has_fatigue: bool
    from_fatigue: float | None  # a part of the gain, as is the next
    from_scores: float | None
    shuffled: list[ShuffledCheck]
    obstacle: Obstacle | None  # why the gain is withheld


class WorldResult(BaseModel):
    file: str
    optimal_reward: float
    regret: dict[str, PolicyRegret]  # by policy as typed, best first; empty without a replay
    blind_loss: float | None = None
    verdict: str | None = None
    win_share: dict[str, float] | None = None
    is_searched: bool = False  # the best order, since the world has terms beyond the paper's
    caveat: str | None = None
    cold_verdict: str | None = None  # among the policies that start with nothing, where some do not
    recommendation: Recommended | None = None


class GapRow(BaseModel):
    gap: str
    seconds: float
    sessions: int
    g: float
    q: float


class ExperimentFour(BaseModel):
    """The published figures, for a log that has the counts of Taobao's."""

    g: float
    q: float
    regret: dict[str, float]
    closest_gap: GapRow | None


class CaseResult(MeanRegret):
    """One of the paper's cases, with its settings as printed or fitted."""

    case: str
    experiment: str
    form: str
    policy: str
    g: float
    fatigue_rate: float
    published: float
    ratio: float | None


class Failure(BaseModel):
    """Attempts in a row that failed in the same way."""

    first: str
    last: str
    count: int
    error: str


class Status(BaseModel):
    """The workspace's status.json: the last attempt, whether or not it made a run."""

    format: Literal[1] = 1
    state: Literal["running", "ok", "failed"] = "ok"
    at: str = ""
    error: str | None = None
    last_good: str | None = None  # the newest run's folder, from the workspace
    command: str = ""
    stale: str | None = None
    is_failing: bool = False  # whether the last attempt that ended has failed
    failures: list[Failure] = []
    untold: list[tuple[str, str]] = []  # notifications that have yet to arrive: title and text
    told: dict[str, int] = {}  # by a short hash of each URL: how many of those it has had
    flow_runs: list[str] = []  # Prefect's ids of the last scheduled attempts that got as far as this file


class Summary(BaseModel):
    format: int
    command: str
    created: str
    synthetic: bool
    report: str
    findings: list[str]
    warnings: list[str]  # a synthetic run's first says so
    log: LogCounts | None
    estimates: Estimates | None
    worlds: dict[str, WorldResult]
    versions: dict[str, str]

    # of `run` and `estimate`
    decision: list[str] = []  # the first of the findings
    evaluation: Evaluation | None = None  # also of `evaluate`
    suggested_gap: str | None = None
    fatigue_impressions: int = 0
    claims: Claims | None = None
    evidence: Evidence | None = None
    grounds: DecisionEvidence | None = None
    reranker: RerankerResult | None = None
    check: CheckResult | None = None
    cannot_replay: str | None = None
    experiment_iv: ExperimentFour | None = None
    changes: list[Change] = []

    # of `reproduce`
    cases: list[CaseResult] = []
    experiment_iii: dict[str, LabelledRegret] = {}

    def as_json(self) -> dict[str, Any]:
        return self.model_dump(exclude_unset=True)
