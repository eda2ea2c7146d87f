"""What to do with the recommended list: `claims.action`.

A gain is given only where nothing stands in its way. Each obstacle comes with the cheapest step that would remove it.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal, NamedTuple

from fadcm.estimation.turnover import STALE
from fadcm.settings import Settings
from fadcm.stats.estimate import CLEAR, Estimate
from fadcm.summary import SUBJECTS, Claims, Evaluation, Evidence, Grounds, Obstacle, Subject
from fadcm.validation.agreement import errors_above, is_contradicted
from fadcm.validation.filtering import EVENTS_DOUBT, Signs

Action = Literal["serve", "test", "keep", "unknown"]
_WORTH_HAVING = 0.01
PROMISING = 0.05  # a gain that would be worth having, if only it were clear
_SIMULATOR_TOLERANCE = 0.05  # in clicks a session
_LEAST_HOURLY_LIFT = 0.003
_SCORES = "Log each impression's score and each page's candidates, for --column score=NAME and --candidates."
SHUFFLE = "Shuffle a few percent of pages, and mark them with --column randomized=NAME."
FIXED_ORDER = "each item nearly always has the same place, so its place cannot be told from its appeal"
MORE_DAYS = "Run again with more days of the log."


def of_the_log(signs: Signs) -> Iterator[tuple[str, str]]:
    if signs.clicks_are_events:
        yield EVENTS_DOUBT, "Read them as events, with --attribution 30m."
    if signs.kept_for_clicks:
        yield "the log was filtered by its clicks", "Export the impressions without a click too."
    if signs.cut:
        yield (
            f"the log looks cut, as {signs.cut[0]}",
            "Export all rows of some users, with every item that they saw.",
        )
    if signs.has_unseen_pages:
        yield (
            "the last pages of sessions have hardly a click, as when a page is fetched ahead and never seen",
            "Log a page only once it comes into view, or drop the unseen ones with --where.",
        )


def _of_the_ranker(claims: Claims, grounds: Grounds, signs: Signs) -> Iterator[tuple[str, str]]:
    if claims.ranker == "personal":
        step = _SCORES
        if grounds.likely_surface:
            step = (
                f"Run again with --column surface={grounds.likely_surface}, in case that is all it goes by."
            )
        yield "your ranker shows different users different items, and one list for all may lose by that", step
    lift = grounds.hourly_lift
    if lift and lift.sign(CLEAR + 1) > 0 and (lift.value or 0) >= _LEAST_HOURLY_LIFT:
        yield "your ranker shows items at the hours when they do best, which one list cannot", _SCORES
    if signs.has_fixed_order:
        yield FIXED_ORDER, SHUFFLE


def _of_time(grounds: Grounds) -> Iterator[tuple[str, str]]:
    live = "Rank live as you do now: a list learned from yesterday cannot keep up."
    if (grounds.turnover or 0) > STALE:
        yield f"{grounds.turnover:.0%} of what is shown is gone a day later, so no list would last", live
    if not grounds.live_items:
        yield "none of the catalogue's items is still being shown", "Leave the old days out with --window."
    backtest = grounds.backtest
    if backtest and backtest.passed is False:
        if backtest.gone > STALE:
            yield (
                f"the backtest failed: {backtest.gone:.0%} of a list chosen earlier was gone on the last day",
                live,
            )
        else:
            yield (
                f"the backtest failed: items chosen earlier got {backtest.held_up.value:.0%} of their predicted clicks",
                "Run again after another day, with a shorter --window if something changed.",
            )


def _of_the_simulator(grounds: Grounds, evaluation: Evaluation | None) -> Iterator[tuple[str, str]]:
    test = "Only an A/B test of the list can tell."
    if evaluation and is_contradicted(evaluation):
        yield "the shuffled pages contradict the simulator", test
    if evaluation and grounds.unshuffled and errors_above(evaluation.best, grounds.unshuffled) < -CLEAR:
        yield "the shuffled pages show that your ranker orders a page better than the simulator does", test
    excess = grounds.simulator_excess
    if excess.sign(CLEAR + 1) and abs(excess.value or 0) > _SIMULATOR_TOLERANCE:
        yield f"the simulator is {abs(excess.value or 0):.0%} off the clicks of the log's own sessions", test


def _of_the_checks(grounds: Grounds, settings: Settings) -> Iterator[tuple[str, str]]:
    if not grounds.baseline.value or grounds.baseline.low is None:
        yield "too few recent sessions have ended to compare the list with", MORE_DAYS
    if not grounds.is_confirmed and not (grounds.backtest and grounds.backtest.passed is not None):
        step = "Run again with a longer --window, of two days or more." if settings.window else MORE_DAYS
        yield "the list is unchecked, as there is too little for a backtest on a later day", step


def first_obstacle(
    claims: Claims, grounds: Grounds, signs: Signs, evaluation: Evaluation | None, settings: Settings
) -> Obstacle | None:
    """Why the list's gain must be withheld. Faults of the log come first, since they can cause the others."""
    obstacles = [
        *of_the_log(signs),
        *_of_the_ranker(claims, grounds, signs),
        *_of_time(grounds),
        *_of_the_simulator(grounds, evaluation),
        *_of_the_checks(grounds, settings),
    ]
    return next((Obstacle(reason=reason, step=step) for reason, step in obstacles), None)


class Advice(NamedTuple):
    action: Action
    subject: Subject | None
    obstacle: Obstacle | None = None  # of `unknown`
    about: Subject = "list"  # whose gain it rests on


def by_gain(gain: Estimate, is_confirmed: bool, about: Subject) -> Advice:
    """`test` is the most that a model alone can earn."""
    value = gain.value or 0
    if (gain.low or 0) > 0 and value >= _WORTH_HAVING:
        return Advice("serve" if is_confirmed else "test", about, None, about)
    if value >= PROMISING:
        reason = f"the {SUBJECTS[about]} may gain, but it may also lose"
        return Advice("unknown", None, Obstacle(reason=reason, step=MORE_DAYS), about)
    return Advice("keep", None, None, about)


def advise(gain: Estimate | None, grounds: Grounds, evidence: Evidence, has_worlds: bool) -> Advice:
    """On the list. Without a list there is no `gain`."""
    if not has_worlds:
        return Advice(
            "unknown", None, Obstacle(reason="the log gives no simulator", step="See the first warning.")
        )
    if evidence.too_thin:
        return Advice(
            "unknown", None, Obstacle(reason=evidence.too_thin, step="Run again with more of the log.")
        )
    if gain is None or gain.value is None or gain.low is None:
        return Advice("unknown", None, grounds.obstacle)
    return by_gain(gain, grounds.is_confirmed, "list")
