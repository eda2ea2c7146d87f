"""The result of a run. The stages fill it in; the report, terminal, artifact and history read it.

It is also the run's JSON. A field with a default appears there only once a stage has set it, and reads
as that default in the runs of earlier releases.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BaseModel, PlainSerializer

from fadcm.decision.evidence import Action, Subject
from fadcm.stats.estimate import Estimate
from fadcm.stats.sequential import SequentialEstimate

FORMAT = 1
Estimated = Annotated[Estimate, PlainSerializer(Estimate._asdict)]
Sequential = Annotated[SequentialEstimate, PlainSerializer(SequentialEstimate._asdict)]


class LogCounts(BaseModel):
    """Counts of the log's contents. In `evaluate`, those that the log lacks or that are not needed are None."""

    rows_read: int
    rows_rejected: int
    duplicates_dropped: int
    impressions: int
    clicks: int
    users: int | None
    pages: int | None
    sessions: int | None
    pages_censored: int | None  # too close to the log's end to tell whether their session continued
    items: int | None
    categories: int | None
    rows_outside_window: int
    lines_without_a_row: int  # lines of the files that are not data rows
    start: str | None
    end: str | None
    newest: str | None
    own_sessions: bool  # whether the log has its own session ids
    rows_filtered: int = 0  # by --where; not part of `rows_read`, and nor are click events
    click_events: int | None = None
    clicks_unmatched: int | None = None
    columns: dict[str, str] = {}  # by role


class Estimates(BaseModel):
    g: Estimated  # the continuation probability after a click
    q: Estimated  # and after a skip
    g_minus_q: Estimated
    click_rate: Estimated
    fatigue_rate: Estimated  # λ: clicks fall as exp(-λh) with the same-category count h
    g_examined: Estimated = Estimate()  # g and q among examined items, if users leave within pages
    q_examined: Estimated = Estimate()
    exit_fatigue_rate: Estimated = Estimate()  # μ: continuation falls as exp(-μh)
    frequency_rate: Estimated = Estimate()  # ν: clicks fall as exp(-νn) with n prior exposures to the item

    def items(self) -> Iterator[tuple[str, Estimate]]:
        return (pair for pair in self)


class Claims(BaseModel):
    """What the log shows and what to do about it, as `decision` finds."""

    continuation: Literal["more_after_click", "less_after_click", "same", "unknown"]
    fatigue: Literal["cause", "association", "absent", "unknown"]
    winner: str | None  # the best policy in the policy comparison
    ranker: Literal["personal", "shared", "unknown"] = "unknown"
    action: Action = "unknown"
    subject: Subject | None = None  # of the action


class Evidence(BaseModel):
    """What the claims rest on."""

    staying: Estimated  # the continuation probability after a click, minus that without one
    staying_between: Literal["pages", "items", "examined"]  # what that compares
    staying_doubt: str | None  # why the continuation claim is unknown
    is_randomized: bool
    fatigue_doubts: list[str]  # signs of confounding
    shuffled_sessions: int | None  # about how many would be needed to settle the fatigue claim
    shows_exit_fatigue: bool
    shows_frequency: bool
    sampled_impressions: int
    is_checked_by_shuffle: bool = False  # fatigue uses all scored rows, and was also fitted on shuffled ones
    tires_by_count: bool = True  # whether clicks fall significantly with the same-category count
    catalogue_share: float = 1.0  # the catalogue's share of the impressions
    too_thin: str | None = None  # why nothing is recommended
    too_noisy: str | None = None  # why no winner is named


class Obstacle(BaseModel):
    """What blocks a conclusion, and the cheapest next step that would remove it."""

    reason: str
    step: str


class BacktestResult(BaseModel):
    passed: bool | None
    held_up: Estimated  # the chosen items' observed clicks over those predicted
    gone: float  # the share of the list's clicks that was to come from items no longer shown


class DecisionEvidence(BaseModel):
    """What `claims.ranker` and `claims.action` rest on."""

    ranker_sign: str  # the reason for `claims.ranker`
    likely_surface: str | None  # a column that looks like a surface, and was not given that role
    recent_days: int
    baseline: Estimated  # clicks per session in those days
    baseline_sessions: int
    is_baseline_unshuffled: bool
    half_life_days: int | None  # of an impression's weight
    turnover: float | None  # the share of impressions whose item has ended 24 hours later
    days_good: float | None  # days until the list goes stale at that turnover
    live_items: int  # in the fitted simulator's catalogue
    ended_items: int  # items of the paper simulator's catalogue that are no longer shown
    backtest: BacktestResult | None
    simulator_excess: Estimated  # its clicks per session over the held-out users', minus 1
    unshuffled: Estimated | None  # clicks per unshuffled page, to compare with `evaluation`
    is_confirmed: bool  # whether shuffled pages confirm the list, without the simulator
    obstacle: Obstacle | None  # why the action is unknown
    list_withheld: str | None = None  # why the list's lift is withheld
    likely_value: str | None = None  # a column that looks like a value, and was not given that role
    has_values: bool = False
    grouping: str | None = None  # of `groupings`, the one with the clearest fatigue
    about: Subject = "list"  # whose lift the action rests on
    hourly_lift: Estimated | None = None  # the share of items' clicks that is due to when they were shown


class CheckResult(BaseModel):
    passed: bool | None
    verdict: str
    misfits: list[str]  # the simulator's significant misspecifications
    unchecked: list[str] = []  # the checks that lacked the power to detect a gross error
    gaps: dict[str, float] = {}  # Kolmogorov-Smirnov distances for session length and clicks


class Change(BaseModel):
    """An estimate that moved by more than sampling noise."""

    estimate: str
    before: float
    after: float
    since: str  # the folder of the earlier run


class MeanRegret(BaseModel):
    """The mean over runs, and its 95% CI."""

    mean: float
    low: float | None
    high: float | None


class LabelledRegret(MeanRegret):
    label: str


class PolicyRegret(LabelledRegret):
    parameters: str
    share: float | None  # the regret as a share of the optimal clicks
    worst: float | None = None  # the highest regret of any run


class Recommended(BaseModel):
    items: list[str]
    gain: Estimated  # the lift in clicks over the log's recent sessions; empty if withheld
    ab_test_users: int | None  # in both arms together


class ReplayedPolicy(BaseModel):
    """A policy's clicks per page when it is replayed on the log, with their 95% CI."""

    value: float
    low: float | None
    high: float | None
    regret: Estimated  # per page, against the best fixed ranking
    label: str
    parameters: str
    family: str


class LogReplay(BaseModel):
    """How the policies were replayed on the log's shuffled pages, and what came of it."""

    top: int
    pages: int
    scored_pages: int  # the others were kept for tuning
    users: int
    share: float  # of the log's users
    orders: int  # of the users
    best_fixed: Estimated  # clicks per page of the best fixed ranking, learned on other users
    logged: Estimated  # and of the shuffled order
    adjusted_feedback: float  # the share of the click flags given to the policies that differ from the log
    winner: str | None
    runner_up: str | None  # the best policy's closest rival
    simulators_best: str | None = (
        None  # in `run`: the replayed policy with the least regret in the fitted simulator
    )
    beaten_by: str | None = None  # a policy of another family that earns significantly more than that one


class Evaluation(BaseModel):
    """Off-policy estimates, in clicks (or reward) per page over the first `top` positions, or per row."""

    logged: Estimated
    ips: Estimated
    snips: Estimated
    doubly_robust: Estimated
    simulator: Estimated
    difference: Estimated  # doubly robust minus logged
    effective_sample_size: float
    effective_clicks: float
    unit: Literal["page", "row"]
    units: int
    top: int | None
    outcome: Literal["clicks", "reward"] = "clicks"
    shrunk: Estimated = Estimate()  # doubly robust with capped weights; needs propensities
    weight_cap: int | None = None  # of `shrunk`
    cascade: Estimated = Estimate()  # cascade doubly robust; needs shuffled pages
    lookback: int | None = None  # how many items above each one `cascade` reweights
    trusted: Literal["doubly_robust", "shrunk", "cascade"] = "doubly_robust"  # the headline's estimate
    trusted_difference: Estimated | None = None  # that one minus logged
    out_of_range: dict[str, float] = {}  # the estimates that were clipped, with their unclipped values
    policies: dict[str, ReplayedPolicy] = {}  # by policy as typed, best first
    replay: LogReplay | None = None

    @property
    def is_only_replay(self) -> bool:
        """Whether policies were replayed, and no ranking was evaluated."""
        return self.replay is not None and self.ips.value is None

    @property
    def best(self) -> Estimate:
        """The `trusted` estimate."""
        return getattr(self, self.trusted)


class ShuffledCheck(BaseModel):
    """The re-ranker's order of held-out users' shuffled pages, in their first `top` positions or in all."""

    top: int | None
    pages: int
    predicted: Estimated  # its lift over the shuffled order, by the reward model
    model_free: Estimated  # the same lift, by the off-policy estimate
    clicks: Estimated  # per page, by the off-policy estimate
    today: Estimated  # the clicks per page that users get today
    contradicts: bool
    confirms: bool


class RerankerResult(BaseModel):
    file: str
    gain: Estimated  # the lift in clicks over the logged pages; empty if withheld
    ab_test_users: int | None
    among: Literal["candidates", "pages"]  # what it chose from; within pages, the lift is a lower bound
    pages: int  # that were replayed
    has_scores: bool
    items: int  # with their own score correction or, without scores, their own relevance
    has_fatigue: bool
    from_fatigue: float | None  # the part of the lift that is due to fatigue
    from_scores: float | None  # and to correcting the scores
    shuffled: list[ShuffledCheck]
    obstacle: Obstacle | None  # why the lift is withheld
    id: str = ""
    published: bool = False  # whether this run made it the workspace's reranker.json, or found it there
    value_gain: Estimated | None = None  # if there are values; the two parts are then of this
    over_sorting: Estimated | None = None  # what diversified pages already earn over a sort by score
    forgone: float = 0.0  # the further lift in clicks if the scores were corrected in full
    passed_over: float = 0.0  # the share of the ranker's top choices that it did not show
    score_fatigue: float = 0.0  # the fatigue rate that the scores already include
    has_pins: bool = False
    is_held_out: bool = True  # whether the replayed pages are all of held-out users

    @property
    def objective(self) -> Estimate:
        """The lift that the decision rests on."""
        return self.value_gain or self.gain


class Publishing(BaseModel):
    """Whether the run's re-ranker was published."""

    why_not: str | None
    replaces: str | None  # the id of the one that was published before the run
    of_run: str | None  # and its run's folder, unless it was put there by hand

    @property
    def held_back(self) -> str | None:
        """The warning, if an earlier re-ranker stays published."""
        if not (self.why_not and self.replaces):
            return None
        return f"No new re-ranker was published: {self.why_not}. The published one, {self.replaces}, stays."


class ArmResult(BaseModel):
    LIFTS: ClassVar = ("clicks_per_session", "clicks_per_user", "value_per_user")

    users: int
    clicks_per_session: Sequential  # the lift over the control, as are the next two
    clicks_per_user: Sequential
    value_per_user: Sequential
    means: dict[str, float]  # of those metrics


class ExperimentResult(BaseModel):
    control: str
    treatment: str | None
    sample_ratio_p: float
    arms: dict[str, ArmResult]
    users_in_two_arms: int
    objective: str  # the metric that decides
    action: Action | None  # by the test alone; None without a treatment
    decides: bool  # whether that is the run's action
    failed_check: Obstacle | None
    predicted: Estimated | None  # the re-ranker's lift, by the click model
    more_users: int | None  # that an open test needs, in all arms
    detectable_lift: float | None  # with them
    is_too_small: bool  # for a normal approximation
    variance_reduction: float  # by CUPED
    start: str
    end: str
    has_ended: bool


class Grouping(BaseModel):
    fatigue_rate: Estimated  # controlling for the other groupings


class WorldResult(BaseModel):
    file: str
    optimal_reward: float
    regret: dict[str, PolicyRegret]  # by policy as typed, best first; empty without a replay
    blind_loss: float | None = None  # the share of the optimal clicks lost by ignoring fatigue
    verdict: str | None = None
    win_share: dict[str, float] | None = None  # by policy: the share of drawn simulators in which it wins
    is_searched: bool = False  # the best order was found by search: there are terms beyond the paper's
    caveat: str | None = None
    cold_verdict: str | None = None  # among the cold-start policies, if others have a warm start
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


class Summary(BaseModel):
    format: int
    command: str
    created: str
    synthetic: bool
    report: str
    findings: list[str]
    warnings: list[str]  # in a synthetic run, the first one says that it is synthetic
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
    grounds: DecisionEvidence | None = None  # the evidence for the decision
    reranker: RerankerResult | None = None
    groupings: dict[str, Grouping] = {}  # by column, with the log's own as "category"
    check: CheckResult | None = None
    cannot_replay: str | None = None  # why the log supports no simulator
    experiment_iv: ExperimentFour | None = None
    changes: list[Change] = []
    publishing: Publishing | None = None
    experiment: ExperimentResult | None = None  # also of `evaluate`

    # of `reproduce`
    cases: list[CaseResult] = []
    experiment_iii: dict[str, LabelledRegret] = {}

    def as_json(self) -> dict[str, Any]:
        return self.model_dump(exclude_unset=True)
