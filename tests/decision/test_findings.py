"""The claims on fatigue and continuation, and the simulator check, on hand-made measurements."""

import math

import pytest

from fadcm.decision.continuation import continuation_finding
from fadcm.decision.evidence import (
    HELD_OUT_USERS,
    CheckEvidence,
    ContinuationEvidence,
    DataQuality,
    FatigueEvidence,
    HoldoutErrors,
    Residual,
    SessionGap,
)
from fadcm.decision.fatigue import confounding, fatigue_claim
from fadcm.decision.policies import winner
from fadcm.decision.simulator import simulator_verdict
from tests.decision.cases import about

RATE = about(0.1, 0.01)
HALVED = FatigueEvidence(RATE, within_pairs=about(0.05, 0.02))


@pytest.mark.parametrize(
    ("evidence", "claim", "supported_share"),
    [
        (FatigueEvidence(RATE), "association", 1),
        (FatigueEvidence(RATE, is_randomized=True), "cause", 1),
        (FatigueEvidence(about(0.008, 0.002)), "absent", 1),
        (FatigueEvidence(about(0.008, 0.002), has_recent=True), "association", 1),
        (FatigueEvidence(about(0.03, 0.025)), "unknown", 1),
        (FatigueEvidence(), "unknown", 1),
        (FatigueEvidence(about(-0.015, 0.002)), "unknown", 1),
        (FatigueEvidence(about(-0.014, 0.008)), "unknown", 1),
        (FatigueEvidence(about(-0.014, 0.008), has_recent=True), "association", 1),
        (FatigueEvidence(about(-0.04, 0.008), has_recent=True), "unknown", 1),
        (FatigueEvidence(about(-0.05, 0.002), is_randomized=True), "absent", 1),
        (HALVED, "unknown", 0.5),
        (HALVED._replace(is_randomized=True), "cause", 1),
        (HALVED._replace(within_pairs=about(0.05, 0.2)), "association", 1),
        (HALVED._replace(within_pairs=about(0.05, 0.2), order_similarity=about(0.6, 0.1)), "unknown", 0),
        (FatigueEvidence(RATE, click_feedback=(about(0.1, 0.02),)), "unknown", 1),
        (FatigueEvidence(RATE, has_scores=True, click_feedback=(about(0.1, 0.02),)), "association", 1),
        (FatigueEvidence(RATE, has_scores=True, without_scores=HALVED), "unknown", 0.5),
        (FatigueEvidence(RATE, is_randomized=True, clicks_are_events=True), "unknown", 1),
    ],
)
def test_the_fatigue_claim(evidence, claim, supported_share):
    assert fatigue_claim(evidence) == claim
    assert confounding(evidence).supported_share == pytest.approx(supported_share)


@pytest.mark.parametrize(
    ("evidence", "claim"),
    [
        (ContinuationEvidence(RATE), "more_after_click"),
        (ContinuationEvidence(about(-0.1, 0.01)), "less_after_click"),
        (ContinuationEvidence(about(0.004, 0.001)), "same"),
        (ContinuationEvidence(about(0.01, 0.02)), "unknown"),
        (ContinuationEvidence(RATE, within_users=about(0, 0.02)), "unknown"),
        (ContinuationEvidence(RATE, has_user_classes=True), "unknown"),
        (
            ContinuationEvidence(RATE, has_user_classes=True, within_users=about(0.05, 0.02)),
            "more_after_click",
        ),
        (ContinuationEvidence(RATE, "examined", next_page_sign=-1), "unknown"),
    ],
)
def test_the_continuation_claim(evidence, claim):
    assert continuation_finding(evidence, DataQuality()).claim == claim
    assert continuation_finding(evidence, DataQuality(has_rounded_times=True)).claim == "unknown"


@pytest.mark.parametrize(
    ("clicks", "passed"),
    [
        (Residual(0.105, 0.1, 0.0001), True),  # significant, but small
        (Residual(0.115, 0.1, 0.005), True),  # large, but not significant
        (Residual(0.115, 0.1, 0.001), False),
        (Residual(0.1, 0.1, 0.01), None),
        (Residual(0, 0, math.inf), None),
    ],
)
def test_the_simulator_fails_on_a_large_significant_error_and_passes_only_with_power(clicks, passed):
    holdout = HoldoutErrors(HELD_OUT_USERS, clicks, clicks, {}, {}, (), {}, Residual(0.8, 0.8, 0.001), {}, {})
    sessions = (SessionGap("length", 0.01, 0.01), SessionGap("clicks", 0.01, 0.01))
    assert simulator_verdict(CheckEvidence((holdout,), sessions), DataQuality()).passed is passed


def test_a_winner_must_be_of_the_family_that_wins_over_the_posterior_draws():
    families = {"thompson:a": "thompson", "fa-dcm": "fa-dcm", "thompson:b": "thompson"}
    assert winner("thompson:b", None, families) == "thompson:b"
    assert winner("fa-dcm", None, families) is None
    assert winner("fa-dcm", None, {}) == "fa-dcm"
    assert winner("thompson:a", "too noisy", families) is None
