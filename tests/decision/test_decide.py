"""Every action and every blocker, for both subjects."""

import inspect
import re
from types import SimpleNamespace

import pytest

from fadcm.decision import blockers, decide, evidence
from fadcm.decision.experiment import more_users, users_for_a_test
from fadcm.decision.publishing import FileComparison, Published, why_not_published
from fadcm.stats.estimate import Estimate
from fadcm.stats.sequential import SequentialEstimate
from tests.decision.cases import CASES, CHOICES, CONFIRMED, NO_LIFT, USUAL, about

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


def experiment_of(per_session, per_user, **changes):
    """Lifts with an always-valid margin of 3 points, and an ordinary one of 2."""
    lifts = {
        name: SequentialEstimate(lift, lift - 0.02, lift + 0.02, lift - 0.03, lift + 0.03)
        for name, lift in (("clicks_per_session", per_session), ("clicks_per_user", per_user))
    }
    arms = {"a": evidence.Arm(5000, 4000, {}, {}), "b": evidence.Arm(5000, 4000, {}, lifts)}
    return evidence.Experiment("a", "b", arms, "clicks_per_session", 0.5)._replace(**changes)


@pytest.mark.parametrize(
    ("experiment", "situation", "action"),
    [
        (experiment_of(0.04, 0.01), {}, "serve"),
        (experiment_of(0.04, 0.01), {"lift": NO_LIFT}, "serve"),
        (experiment_of(0.04, 0.01), {"converged": False}, "serve"),
        (experiment_of(0.025, 0.025), {"shuffled": CONFIRMED}, "test"),
        (experiment_of(0.04, -0.01), {}, "test"),
        (experiment_of(0.04, -0.04), {}, "keep"),
        (experiment_of(-0.04, 0.0), {}, "keep"),
        (experiment_of(0.04, 0.04, sample_ratio_p=1e-4), {}, "unknown"),
        (experiment_of(0.04, 0.04, users_in_two_arms=60), {}, "unknown"),
        (experiment_of(0.04, 0.04, users_in_two_arms=40), {}, "serve"),
        (experiment_of(-0.04, -0.04, treatment=None), {}, "test"),
        (experiment_of(0.04, 0.04, has_ended=True), {}, "serve"),
        (experiment_of(0.04, 0.04, has_ended=True), {"lift": NO_LIFT}, "keep"),
        (experiment_of(-0.04, -0.04, has_ended=True), {}, "keep"),
        (experiment_of(0.0, 0.0, has_ended=True), {"lift": NO_LIFT}, "keep"),
    ],
)
def test_an_experiment_outranks_the_model(experiment, situation, action):
    given = SimpleNamespace(**USUAL | situation)
    proposals = [proposal_of("reranker", given)]
    assert decide.decide(fit_of(given), checks_of(given), proposals, experiment).action == action


def test_an_open_test_needs_the_users_that_would_detect_the_lift():
    needed, lift = more_users(experiment_of(0.02, 0.02), predicted=0.03)
    assert (lift, 10_000 + needed) == (
        0.03,
        pytest.approx(users_for_a_test(10_000 * 0.01**2 / 4, 0.03), rel=0.05),
    )
    assert more_users(experiment_of(0.02, 0.02), predicted=0.2)[1] == 0.02
    assert more_users(experiment_of(-0.02, -0.02), predicted=0.03)[1] == 0.01


def beside(*comparisons, **changes):
    found = [FileComparison("the old one", *each) for each in comparisons]
    return Published(False, None, False, False, lambda: found)._replace(**changes)


@pytest.mark.parametrize(
    ("situation", "published", "reason"),
    [
        ({}, None, None),
        ({"lift": NO_LIFT}, None, "no lift"),
        ({"lift": NO_LIFT}, beside((0.0, -0.004, -0.004)), None),
        ({"converged": False}, beside(), "withheld"),
        ({"converged": False}, beside(is_the_same=True), None),
        ({}, beside((-0.006,)), "own click model"),
        ({}, beside((0.1, -0.006, 0.0)), "0.6% less than the old one"),
        ({}, beside((0.1, 0.0, -0.006)), "0.6% less than the old one"),
        ({}, beside((0.0, -0.02, -0.009, 1.0, 0.04, 14_000)), None),
        ({}, beside((0.0, -0.02, -0.011, 1.0, 0.04, 14_000)), "less than"),
        ({}, beside((0.0,), (0.0, -0.02)), "less than"),
        ({}, beside(other_grouping="brand"), "takes brand"),
        ({}, beside(is_real_beside_synthetic=True), "synthetic"),
        ({}, beside(was_chosen_on_this_data=True), "by hand"),
    ],
)
def test_what_is_published(situation, published, reason):
    given = SimpleNamespace(**USUAL | situation)
    decision = decide.decide(fit_of(given), checks_of(given), [proposal_of("reranker", given)])
    found = why_not_published(decision, published)
    assert reason in found if reason else found is None


def test_the_table_reaches_every_action_and_every_blocker():
    source = inspect.getsource(blockers) + inspect.getsource(decide)
    assert {blocker for *_, blocker in CASES} == {None, *re.findall(r'Blocker\(\s*"(\w+)"', source)}
    reached = {(subject, action) for subjects, _, action, _ in CASES for subject in subjects}
    assert reached == {(subject, action) for subject in blockers.NAMES for action in decide.Action.__args__}
