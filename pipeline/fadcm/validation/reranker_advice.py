"""What may be said of the re-ranker's gain, and whether the re-ranker or the list is the decision's subject."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal, NamedTuple

from fadcm.estimation.scores import explains_the_order
from fadcm.reranking.measuring import OnShuffledPages
from fadcm.sessions.sample import Sample
from fadcm.stats.estimate import CLEAR, Estimate
from fadcm.summary import Claims, Evaluation, Grounds, Obstacle, RerankerResult, ShuffledCheck
from fadcm.validation.advice import FIXED_ORDER, MORE_DAYS, PROMISING, SHUFFLE, Advice, by_gain, of_the_log
from fadcm.validation.agreement import errors_above, is_confirmed
from fadcm.validation.candidates import LEAST_PAGES
from fadcm.validation.filtering import Signs

_CANDIDATES = "Log each page's candidates, and give them with --candidates."
_MEND_CANDIDATES = "Mend the candidates: the warnings say what is wrong with them."
_FOUNDED = {"serve": 2, "test": 1}


class Replayable(NamedTuple):
    sample: Sample
    among: Literal["candidates", "pages"]
    pages: int
    converged: bool
    was_given_candidates: bool
    shuffled: list[ShuffledCheck]


def judged_on_shuffled_pages(found: OnShuffledPages, unshuffled: Estimate | None) -> ShuffledCheck:
    """`unshuffled` is of the first places alone, so in a partly shuffled log only those can confirm."""
    free = found.model_free
    evaluation = Evaluation(**free._asdict(), simulator=Estimate(), unit="page", top=found.top)
    gain = free.trusted_difference.scaled(1 / free.logged.value) if free.logged.value else Estimate()
    return ShuffledCheck(
        top=found.top,
        pages=free.units,
        predicted=found.predicted,
        model_free=gain,
        clicks=evaluation.best,
        today=unshuffled if unshuffled and found.top else free.logged,
        contradicts=abs(errors_above(found.predicted, gain)) > CLEAR,
        confirms=bool(found.top or unshuffled is None) and is_confirmed(evaluation, unshuffled),
    )


def _obstacles(
    replay: Replayable, claims: Claims, grounds: Grounds, signs: Signs
) -> Iterator[tuple[str, str]]:
    sample = replay.sample
    is_shuffled = sample.is_randomized.all()
    yield from of_the_log(signs)
    if not sample.has_scores:  # then it stands and falls with the list, unless a shuffle speaks for it
        if grounds.obstacle and not any(check.confirms for check in replay.shuffled):
            yield grounds.obstacle.reason, grounds.obstacle.step
    elif claims.ranker != "shared" and not is_shuffled and not explains_the_order(sample):
        yield (
            "the scores do not explain the order of your pages, so your ranker knows more than they say",
            "Log the final score, by which each page was sorted.",
        )
    if signs.has_fixed_order:
        yield FIXED_ORDER, SHUFFLE
    step = _MEND_CANDIDATES if replay.was_given_candidates else _CANDIDATES
    if replay.among == "pages" and sample.begins_page.all():
        yield "each page has one item, so there is nothing to reorder", step
    if replay.among == "pages" and not sample.is_ordered:
        yield "the log does not give the order within a page", "Give it with --column position=NAME."
    if replay.pages < LEAST_PAGES:
        yield "held-out users have too few recent pages to replay", MORE_DAYS
    if not replay.converged:
        yield "the re-ranker's fit did not converge", MORE_DAYS
    if any(check.contradicts for check in replay.shuffled):
        yield (
            "the shuffled pages contradict the re-ranker's model",
            "Only an A/B test of the re-ranker can tell.",
        )


def reranker_obstacle(replay: Replayable, claims: Claims, grounds: Grounds, signs: Signs) -> Obstacle | None:
    """Why its gain must be withheld."""
    found = _obstacles(replay, claims, grounds, signs)
    return next((Obstacle(reason=reason, step=step) for reason, step in found), None)


def _advise(found: RerankerResult) -> Advice:
    if found.obstacle:
        return Advice("unknown", None, found.obstacle, "reranker")
    advice = by_gain(found.gain, any(check.confirms for check in found.shuffled), "reranker")
    if advice.action == "keep" and (found.gain.high or 0) >= PROMISING:
        return Advice(
            "unknown",
            None,
            Obstacle(reason="the re-ranker may gain much, or nothing", step=SHUFFLE),
            "reranker",
        )
    if advice.action == "keep" and found.among == "pages" and (found.has_fatigue or found.items):
        reason = "reordering each page gains little, and the log does not say what else it could have shown"
        return Advice("unknown", None, Obstacle(reason=reason, step=_CANDIDATES), "reranker")
    return advice


def better_founded(of_list: Advice, found: RerankerResult | None) -> Advice:
    """Where both earn the same action, the re-ranker has it if it builds on the ranker's scores or its candidates.

    It also has it where both are confirmed, since what shuffled pages confirm is a new order of each page.
    """
    if found is None:
        return of_list
    ours = _advise(found)
    lead = _FOUNDED.get(ours.action, 0) - _FOUNDED.get(of_list.action, 0)
    builds_on_the_ranker = found.has_scores or found.among == "candidates"
    return ours if lead > 0 or (lead == 0 and (builds_on_the_ranker or ours.action == "serve")) else of_list
