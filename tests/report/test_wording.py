from types import SimpleNamespace

import polars as pl
import pytest

from fadcm.decision.evidence import HELD_OUT_USERS, LAST_DAY
from fadcm.model.behaviour import TERMS
from fadcm.report import labels
from fadcm.report.decision import decision
from fadcm.report.experiment_iv import about_missing_policies, regret_rows
from fadcm.stats.estimate import Estimate
from fadcm.summary import DecisionEvidence, RerankerResult
from fadcm.validation import holdout


def test_every_term_has_a_label():
    assert set(labels.TERMS) == {term.name for term in TERMS}


def test_every_checked_model_and_split_has_a_label():
    assert {holdout.GLOBAL, holdout.PER_ITEM, holdout.PAPER, holdout.FITTED} <= set(labels.MODELS)
    assert {HELD_OUT_USERS, LAST_DAY} == set(labels.SPLITS)


@pytest.mark.parametrize(
    ("families", "advice"),
    [
        (["fa-dcm", "explore-then-exploit"], None),
        (["fa-dcm", "random"], "add --policy explore-then-exploit."),
        (["explore-then-exploit"], "add --policy fa-dcm."),
        (["random"], "add --policy fa-dcm --policy explore-then-exploit."),
    ],
)
def test_experiment_iv_names_the_policies_that_it_lacks(families, advice):
    rows = regret_rows({"regret": pl.DataFrame({"family": families, "world": "paper"})})
    said = about_missing_policies(SimpleNamespace(command="run", cannot_replay=None), rows, is_preview=False)
    assert said.endswith(advice) if advice else said is None


@pytest.mark.parametrize(
    ("unshuffled", "today"), [(None, "the shuffle"), (Estimate(1.0, 0.9, 1.1), "your ranker's own pages")]
)
def test_serve_says_what_was_confirmed_and_what_was_not(unshuffled, today):
    check = SimpleNamespace(confirms=True, top=5, clicks=Estimate(1.5), today=Estimate(1.0))
    summary = SimpleNamespace(
        claims=SimpleNamespace(action="serve", ranker="shared", fatigue="cause"),
        grounds=DecisionEvidence.model_construct(
            about="reranker", unshuffled=unshuffled, likely_surface=None
        ),
        reranker=RerankerResult.model_construct(
            gain=Estimate(0.1, 0.05, 0.15), among="candidates", shuffled=[check], items=0
        ),
        worlds={},
        experiment=None,
    )
    action, _, support, caveat = decision(summary)
    assert action == "Serve the re-ranker."
    assert (
        f"first 5 positions than what users get today ({today}): 1.50 clicks per page against 1.00" in support
    )
    assert support.endswith("The size of the overall lift still comes from the model.")
    assert caveat.startswith("Only clicks were counted.")
