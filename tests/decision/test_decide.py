"""Every action and every blocker, for both subjects."""

import inspect
import re
from types import SimpleNamespace

import pytest

from fadcm.decision import blockers, decide, evidence
from fadcm.stats.estimate import Estimate
from tests.decision.cases import CASES, CHOICES, USUAL, about

OVERLAPS = {"shared": about(1, 0.05), "personal": about(3, 0.2), "unknown": Estimate()}


def fit_of(given):
    return evidence.FitEvidence(
        quality=evidence.DataQuality(
            filtered_unit=given.filtered_unit,
            clicks_are_events=given.clicks_are_events,
            cut=given.cut,
            has_unseen_pages=given.has_unseen_pages,
            has_fixed_order=given.has_fixed_order,
        ),
        traits=evidence.LogTraits(
            has_scores=given.has_scores,
            scores_explain_order=given.scores_explain_order,
            is_order_checked=given.is_order_checked,
            clicks_rise_with_scores=given.clicks_rise_with_scores,
            has_values=given.has_values,
            has_pins=given.has_pins,
            is_ordered=given.is_ordered,
            has_single_item_pages=given.has_single_item_pages,
        ),
        fatigue=evidence.FatigueEvidence(),
        continuation=evidence.ContinuationEvidence(),
        ranker=evidence.RankerEvidence(item_overlap=OVERLAPS[given.ranker], hourly_lift=given.hourly_lift),
        recent=evidence.RecentWindow(
            7, evidence.Baseline(given.baseline, 1, 5000, False), given.turnover, None
        ),
        catalogue=evidence.CatalogueEvidence(given.catalogue_clicks, 50_000, 0.1, given.live_items, 0),
        has_simulator=given.has_simulator,
        grouping_rates=given.grouping_rates,
    )


def checks_of(given):
    return evidence.CheckEvidence(
        simulator_bias=given.simulator_excess,
        backtest=given.backtest and evidence.Backtest(given.backtest, given.gone),
        unshuffled_clicks=given.unshuffled,
    )


def proposal_of(subject, given):
    off_policy = []
    for top, pair in ((5, given.shuffled), (None, given.whole_pages)):
        if pair:
            predicted, clicks = pair
            over_shuffle = Estimate(*(end - 1 for end in clicks))
            off_policy.append(
                evidence.OffPolicyCheck(top, predicted, clicks, clicks, over_shuffle, given.effective_clicks)
            )
    if subject == "list":
        return evidence.Proposal(subject, given.lift, tuple(off_policy))
    overruling = {
        name: getattr(given, name) for name in ("passed_over", "preference_cost", "is_diversified", "forgone")
    }
    replay = evidence.RerankerReplay(given.among, given.pages, given.converged, **overruling)
    return evidence.Proposal(subject, given.lift, tuple(off_policy), replay, given.has_values)


@pytest.mark.parametrize(
    ("subject", "situation", "action", "blocker"),
    [(subject, *rest) for subjects, *rest in CASES for subject in subjects],
)
def test_each_situation_gets_its_action(subject, situation, action, blocker):
    given = SimpleNamespace(**USUAL | situation)
    decision = decide.decide(fit_of(given), checks_of(given), [proposal_of(subject, given)])
    verdict = decision.verdict
    assert (decision.action, verdict.blocker and verdict.blocker.name) == (action, blocker)
    assert decision.subject == (subject if action in ("serve", "test") else None)
    with_a_lift = (None, "inconclusive", "needs_candidates", "large_corrections", "other_grouping")
    assert verdict.is_withheld == (blocker not in with_a_lift)


@pytest.mark.parametrize(("of_list", "of_reranker", "action", "subject"), CHOICES)
def test_the_subject_is_the_one_with_the_stronger_action(of_list, of_reranker, action, subject):
    given = SimpleNamespace(**USUAL | of_reranker)
    proposals = [proposal_of("list", SimpleNamespace(**USUAL | of_list)), proposal_of("reranker", given)]
    for order in (proposals, proposals[::-1]):
        decision = decide.decide(fit_of(given), checks_of(given), order)
        assert (decision.action, decision.subject) == (action, subject)


def test_the_table_reaches_every_action_and_every_blocker():
    source = inspect.getsource(blockers) + inspect.getsource(decide)
    assert {blocker for *_, blocker in CASES} == {None, *re.findall(r'Blocker\(\s*"(\w+)"', source)}
    reached = {(subject, action) for subjects, _, action, _ in CASES for subject in subjects}
    assert reached == {(subject, action) for subject in blockers.NAMES for action in decide.Action.__args__}
