"""The measurements that decisions rest on, as plain values. None of them is a verdict.

`estimation` fills in `FitEvidence`, `validation` fills in `CheckEvidence`, `proposals` gives each `Proposal`, and
`experiments` the `Experiment`.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal, NamedTuple

from fadcm.stats.estimate import Estimate
from fadcm.stats.sequential import SequentialEstimate

Action = Literal["serve", "test", "keep", "unknown"]
Subject = Literal["reranker", "list"]
HELD_OUT_USERS = "held-out users"
LAST_DAY = "last day"


class DataQuality(NamedTuple):
    """Flags for a log that was changed on its way here, or that cannot answer a question."""

    filtered_unit: str | None = None  # "page", "session" or "user", if hardly any is without a click
    clicks_are_events: bool = False  # clicks seem to be separate rows, and were not read as events
    cut: tuple[str, ...] = ()  # the reasons why it looks like a head or a row sample
    has_rounded_times: bool = False
    has_unseen_pages: bool = False
    has_fixed_order: bool = False
    has_single_clicks: bool = False  # no page has a second click


class LogTraits(NamedTuple):
    has_scores: bool = False
    scores_explain_order: bool = True  # see `estimation.logged_order`
    is_order_checked: bool = True  # enough pairs of items share a page for that
    clicks_rise_with_scores: bool = True
    names_values: bool = False  # the role is given
    has_values: bool = False  # and they differ, so that value and not clicks is the objective
    has_pins: bool = False
    is_all_shuffled: bool = False
    is_ordered: bool = True  # the order within pages is known
    has_single_item_pages: bool = False  # all of them
    has_candidates: bool = False  # whether any were given, usable or not
    has_window: bool = False  # --window
    likely_surface: str | None = None  # a column that looks like a surface, and was not given that role
    likely_value: str | None = None
    likely_model: str | None = None  # a column that may say which model gave the score
    names_scores: bool = False  # the role is given, though the scores may have been ignored
    unscored_pages: float = 0.0  # where scores are used: the share of pages that lack one


class FatigueEvidence(NamedTuple):
    rate: Estimate = Estimate()  # λ under the chosen specification
    has_recent: bool = False  # the last few items lower clicks beyond the count
    is_randomized: bool = False
    has_scores: bool = False  # the fit controls for them
    within_pairs: Estimate = Estimate()  # λ within the same user and item
    order_similarity: Estimate = Estimate()  # see `estimation.ranker`, as for the next
    click_feedback: tuple[Estimate, ...] = ()
    without_scores: FatigueEvidence | None = None  # only where the scores do not explain the order
    clicks_are_events: bool = False


class ContinuationEvidence(NamedTuple):
    """Each difference is the continuation probability after a click, less that without one."""

    difference: Estimate = Estimate()
    between: Literal["pages", "items", "examined"] = "pages"  # what was compared
    within_users: Estimate = Estimate()  # the difference between pages of one user
    has_user_classes: bool = False
    held_out_gain: Estimate = Estimate()  # in log-likelihood, from letting a click change continuation
    next_page_sign: int = 0  # of a click's effect on loading the next page; 0 if the model has none


class Theme(NamedTuple):
    """What two parts, a and b, of one visit have in common, by a low-rank fit."""

    correlation: Estimate = Estimate()  # between the parts' factors, on held-out visits
    click_lift: Estimate = Estimate()  # of an item of b that suits a, over the same item where it does not
    click_slopes: tuple[Estimate, ...] = ()  # of clicks on the same item, by each factor of a


class RankerEvidence(NamedTuple):
    item_overlap: Estimate = Estimate()  # between two visits of one user, over that between two users
    category_overlap: Estimate = Estimate()
    across_pages: Theme = Theme()
    within_pages: Theme = Theme()
    hourly_lift: Estimate = Estimate()  # the share of items' clicks that is due to when they were shown


class Baseline(NamedTuple):
    """What today's ranker earns."""

    clicks: Estimate  # per session
    user_variance: float  # the relative variance of `clicks`, times the number of users
    sessions: int
    is_unshuffled: bool  # whether shuffled pages were left out


class RecentWindow(NamedTuple):
    """The latest days that resemble each other, and how fast the log changes."""

    days: int
    baseline: Baseline
    turnover: float | None  # the share of impressions whose item has ended a day later
    half_life: int | None  # of an impression's weight, in days


class CatalogueEvidence(NamedTuple):
    clicks: int  # without outlier users, as are the impressions
    impressions: int
    noise_share: float  # of the variance between the items' estimates
    live_items: int
    ended_items: int


class FitEvidence(NamedTuple):
    quality: DataQuality
    traits: LogTraits
    fatigue: FatigueEvidence
    continuation: ContinuationEvidence
    ranker: RankerEvidence
    recent: RecentWindow
    catalogue: CatalogueEvidence
    has_simulator: bool = True  # it needs g, q and a catalogue
    exit_fatigue_rate: Estimate = Estimate()
    frequency_rate: Estimate = Estimate()  # empty where its fits disagree
    grouping_rates: Mapping[str, Estimate] = {}  # λ by the category and by each --grouping, fitted together


class Residual(NamedTuple):
    """An observed mean beside the predicted one."""

    observed: float
    predicted: float
    standard_error: float  # of their difference


class HoldoutErrors(NamedTuple):
    """How well a model that was fitted without some data predicts it. Groups are keyed by their description."""

    name: str  # HELD_OUT_USERS or LAST_DAY
    catalogue_clicks: Residual
    clicks: Residual
    clicks_by_position: Mapping[str, Residual]
    clicks_by_count: Mapping[str, Residual]
    clicks_by_decile: tuple[Residual, ...]
    losses: Mapping[str, Residual]  # by simpler model: the simulator's log loss, beside that model's
    exits: Residual
    exits_by_click: Mapping[str, Residual]
    exits_by_number: Mapping[str, Residual]


class SessionGap(NamedTuple):
    measure: str  # "length" or "clicks"
    distance: float  # Kolmogorov-Smirnov, between logged and simulated sessions
    scale: float  # 1 / √(effective sample size)


class Backtest(NamedTuple):
    """How a list that was chosen without the last day did on that day."""

    observed_share: Estimate  # its items' clicks over those predicted, allowing for any fall in all clicks
    gone: float  # the share of its clicks that was to come from items no longer shown


class CheckEvidence(NamedTuple):
    holdouts: tuple[HoldoutErrors, ...] = ()
    sessions: tuple[SessionGap, ...] = ()
    simulator_bias: Estimate = Estimate()  # its clicks per session over the held-out users', less 1
    backtest: Backtest | None = None
    unshuffled_clicks: Estimate | None = None  # per page, in the first positions of the ranker's own pages


class OffPolicyCheck(NamedTuple):
    """A proposal's order of held-out users' shuffled pages: the model's prediction beside an off-policy estimate."""

    top: int | None  # the positions that count; None for all
    predicted: Estimate  # in clicks or as a lift, like the next
    measured: Estimate
    clicks: Estimate  # per page, by the off-policy estimate
    over_shuffle: Estimate  # those clicks, less the shuffled order's
    effective_clicks: float


class RerankerReplay(NamedTuple):
    among: Literal["candidates", "pages"]  # what it chose from
    pages: int
    converged: bool = True
    changes_order: bool = True  # it has fatigue or item effects, so more candidates could add to its lift
    passed_over: float = 0.0  # the share of the ranker's top choices that it did not show
    preference_cost: float = 0.0  # what it gives up by favouring items beyond their scores
    is_diversified: bool = False  # the logged pages already avoid repeats
    forgone: float = 0.0  # the lift from corrections to the scores that was given up


class Proposal(NamedTuple):
    subject: Subject
    lift: Estimate = Estimate()  # over today's; not measured where something blocks it
    off_policy: tuple[OffPolicyCheck, ...] = ()
    replay: RerankerReplay | None = None  # of the re-ranker
    is_in_value: bool = False  # the lift is in value and not in clicks; the off-policy checks are in clicks


class Arm(NamedTuple):
    users: int
    clicks: int
    means: Mapping[str, float]  # by metric
    lifts: Mapping[str, SequentialEstimate]  # over the control, which has none


class Experiment(NamedTuple):
    control: str
    treatment: str | None  # the arm that the re-ranker served
    arms: Mapping[str, Arm]
    objective: str  # the metric that decides
    sample_ratio_p: float
    users_in_two_arms: int = 0  # they are in none of `arms`
    variance_reduction: float = 0.0  # by CUPED, in the objective
    has_ended: bool = False  # no row of the log's last 24 hours has an arm

    @property
    def users(self) -> int:
        return sum(arm.users for arm in self.arms.values())
