"""Every action and every blocker, for both subjects."""

from types import SimpleNamespace

import numpy as np
import pytest

from fadcm.settings import Settings
from fadcm.stats.estimate import Estimate
from fadcm.validation import reranker_advice
from fadcm.validation.advice import advise, first_obstacle
from fadcm.validation.agreement import errors_above, is_confirmed
from fadcm.validation.backtest import Backtest
from fadcm.validation.filtering import Signs
from tests.decision.cases import CASES, CHOICES, USUAL

REASONS = {
    "inconclusive": "may gain",
    "contradicted": "contradict",
    "loses_to_the_ranker": "orders a page better",
    "click_events": "rows of their own",
    "filtered_log": "filtered",
    "cut_log": "looks cut",
    "unseen_pages": "never seen",
    "fixed_order": "same place",
    "no_simulator": "no simulator",
    "thin_catalogue": "thin",
    "unexplained_order": "do not explain",
    "needs_candidates": "gains little",
    "single_item_pages": "one item",
    "unknown_order": "order within a page",
    "few_pages": "too few recent pages",
    "not_converged": "converge",
    "personal_ranker": "different users",
    "timed_ranker": "at the hours",
    "fast_turnover": "gone a day later",
    "no_live_items": "still being shown",
    "backtest_items_gone": "gone on the last day",
    "backtest_shortfall": "predicted clicks",
    "simulator_bias": "off the clicks",
    "no_baseline": "sessions have ended",
    "no_backtest": "unchecked",
}


def evaluation_of(pair, given):
    difference = Estimate(*(end - 1 for end in pair[1]))
    return SimpleNamespace(
        simulator=pair[0],
        best=pair[1],
        trusted_difference=difference,
        effective_clicks=given.effective_clicks,
    )


def on_the_list(given):
    signs = Signs(
        given.filtered_unit,
        False,
        given.clicks_are_events,
        list(given.cut),
        given.has_unseen_pages,
        given.has_fixed_order,
    )
    evaluation = given.shuffled and evaluation_of(given.shuffled, given)
    grounds = SimpleNamespace(**vars(given), likely_surface=None)
    grounds.backtest = given.backtest and Backtest(None, None, given.backtest, given.gone)
    grounds.is_confirmed = is_confirmed(evaluation, given.unshuffled)
    grounds.obstacle = first_obstacle(given, grounds, signs, evaluation, Settings())
    evidence = SimpleNamespace(too_thin="thin" if given.catalogue_clicks < 200 else None)
    lift = Estimate() if grounds.obstacle else given.lift
    return advise(lift, grounds, evidence, given.has_simulator), grounds, signs


def reranker_of(given, monkeypatch):
    _, grounds, signs = on_the_list(given)
    checks = [
        SimpleNamespace(
            contradicts=abs(errors_above(*pair)) > 2.8,
            confirms=bool(top or given.unshuffled is None)
            and is_confirmed(evaluation_of(pair, given), given.unshuffled),
        )
        for top, pair in ((5, given.shuffled), (None, given.whole_pages))
        if pair
    ]
    sample = SimpleNamespace(
        **vars(given), is_randomized=np.zeros(1), begins_page=np.array([given.has_single_item_pages])
    )
    monkeypatch.setattr(reranker_advice, "explains_the_order", lambda _: given.scores_explain_order)
    replay = reranker_advice.Replayable(sample, given.among, given.pages, given.converged, False, checks)
    obstacle = reranker_advice.reranker_obstacle(replay, given, grounds, signs)
    return SimpleNamespace(
        obstacle=obstacle,
        gain=given.lift,
        shuffled=checks,
        among=given.among,
        has_fatigue=True,
        has_scores=given.has_scores,
    )


@pytest.mark.parametrize(
    ("subject", "situation", "action", "blocker"),
    [(subject, *rest) for subjects, *rest in CASES for subject in subjects],
)
def test_each_situation_gets_its_action(monkeypatch, subject, situation, action, blocker):
    given = SimpleNamespace(**USUAL | situation)
    advice = on_the_list(given)[0]
    if subject == "reranker":
        advice = reranker_advice._advise(reranker_of(given, monkeypatch))
    assert advice.action == action
    assert (REASONS[blocker] in advice.obstacle.reason) if blocker else (advice.obstacle is None)


@pytest.mark.parametrize(("of_list", "of_reranker", "action", "subject"), CHOICES)
def test_the_subject_is_the_one_with_the_stronger_action(monkeypatch, of_list, of_reranker, action, subject):
    advice = on_the_list(SimpleNamespace(**USUAL | of_list))[0]
    reranker = reranker_of(SimpleNamespace(**USUAL | of_reranker), monkeypatch)
    assert reranker_advice.better_founded(advice, reranker)[:2] == (action, subject)
