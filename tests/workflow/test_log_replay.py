"""`evaluate --policy`, and the same replay as a part of `run`. All logs but RankLens are synthetic."""

from pathlib import Path

import polars as pl
import pytest

import fadcm
from fadcm.decision import policies
from fadcm.replay.lineup import line_up
from fadcm.stats.estimate import Estimate
from fadcm.workflow import log_replay, run_builder
from fadcm_flows.digest import as_markdown
from tests.support.shuffled import Shuffled

LOG = Shuffled(fatigue=0.3).log(1500)
RANKLENS = Path(__file__).resolve().parents[3] / "shared" / "data" / "ranklens" / "log.parquet"
BOTH = ["random", "thompson"]
QUICK = {"horizon": 500, "runs": 4, "draws": 0}


def evaluated(log, folder, **settings):
    return fadcm.evaluate(log, out=folder, **{"randomized": True, "top": 4, "policies": BOTH} | settings)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return evaluated(LOG, tmp_path_factory.mktemp("replay"))


def test_the_result_has_each_policys_clicks_and_regret(result):
    found = result.summary["evaluation"]
    thompson, random = found["policies"]["thompson"], found["policies"]["random"]
    assert random["high"] < thompson["low"] < thompson["value"] < thompson["high"]
    assert thompson["regret"]["value"] == pytest.approx(
        found["replay"]["best_fixed"]["value"] - thompson["value"]
    )
    assert found["logged"]["value"] == pytest.approx(LOG.filter(pl.col("position") < 4)["click"].sum() / 1500)
    assert found["ips"]["value"] is None
    assert found["replay"]["winner"] == "thompson"
    assert "“thompson” earns most" in result.summary["findings"][0]
    assert result.table("replay_differences").filter(policy="thompson")["low"].item() > 0
    assert "Learning on the log" in result.report.read_text()
    assert "Replay on the log" in as_markdown(result._summary)
    assert not result.warnings


def test_row_order_and_unshuffled_pages_change_nothing(result, tmp_path):
    ranked = LOG.with_columns(pl.col("time") + 1, click=pl.col("position") == 0, shuffled=False)
    log = pl.concat([LOG.with_columns(shuffled=True), ranked]).sample(fraction=1, shuffle=True, seed=1)
    other = evaluated(log, tmp_path, randomized=False, columns={"randomized": "shuffled"}, threads=1)
    assert other.summary["evaluation"] == result.summary["evaluation"]
    assert "18,000 impressions are left out" in " ".join(other.warnings)


def test_equal_policies_have_no_winner_and_a_large_log_is_sampled(tmp_path, monkeypatch):
    monkeypatch.setattr(log_replay, "_MOST_ROWS", len(LOG) // 2)
    found = evaluated(LOG, tmp_path, policies=["random", "explore-then-exploit:beta=1e9"])
    replay = found.summary["evaluation"]["replay"]
    assert replay["winner"] is None
    assert "no clear difference" in found.summary["findings"][0]
    assert 600 < replay["pages"] < 900
    assert "a sample of 50% of the users" in found.report.read_text()


@pytest.mark.parametrize(
    ("log", "settings", "message"),
    [
        (LOG, {"randomized": False}, "--policy needs pages whose order was shuffled"),
        (LOG, {"randomized": False, "top": None}, "--policy needs pages whose order was shuffled"),
        (LOG.head(1200), {}, "too few shuffled pages: 100 of several items, from 34 users.* at least 300"),
        (LOG.with_columns(click=False), {}, "with 0 clicks"),
        (LOG.with_columns(position="item"), {}, "not in random order"),
        (
            LOG.with_columns(shuffled=False),
            {"randomized": False, "columns": {"randomized": "shuffled"}},
            "no shuffled",
        ),
        (LOG, {"policies": ["warm-thompson"]}, "only in `fadcm run`"),
    ],
)
def test_a_log_that_cannot_be_replayed_says_what_it_would_take(tmp_path, log, settings, message):
    with pytest.raises(fadcm.InputError, match=message):
        evaluated(log, tmp_path, **settings)


def test_policies_in_a_shared_settings_file_do_not_stop_another_evaluation(tmp_path):
    bandit = pl.DataFrame(
        {"item": ["a", "b"] * 50, "click": [1, 0] * 50, "propensity": 0.5, "target": [1, 0] * 50}
    )
    found = fadcm.evaluate(bandit, out=tmp_path, policies=["logged"])
    assert found.summary["evaluation"]["ips"]["value"] == 1
    assert "The policies were not replayed" in " ".join(found.warnings)


def test_a_ranking_and_policies_are_evaluated_together(result, tmp_path):
    found = evaluated(LOG.with_columns(model=pl.col("item") % 7), tmp_path, columns={"score": "model"})
    assert found.summary["evaluation"]["ips"]["value"] > 0
    assert found.summary["evaluation"]["policies"] == result.summary["evaluation"]["policies"]
    assert "Policies replayed on the log" in found.report.read_text()


@pytest.mark.parametrize("is_contradicted", [False, True])
def test_run_claims_a_winner_unless_the_log_contradicts_it(tmp_path, monkeypatch, is_contradicted):
    if is_contradicted:  # a simulator that has the two policies the wrong way round
        original = run_builder.RunBuilder.add_winner

        def reversed_order(builder, comparison, *others):
            wrong = comparison.__class__(
                **vars(comparison) | {"regret": comparison.regret.reverse(), "_winner": "random"}
            )
            original(builder, wrong, *others)

        monkeypatch.setattr(run_builder.RunBuilder, "add_winner", reversed_order)
    found = fadcm.run(Shuffled(fatigue=0.3).log(3000), out=tmp_path, randomized=True, policies=BOTH, **QUICK)
    summary = found.summary
    assert summary["evaluation"]["replay"]["top"] == 5
    assert [*summary["evaluation"]["policies"]] == ["thompson", "random"]
    assert summary["claims"]["winner"] == (None if is_contradicted else "thompson")
    assert ("The log contradicts the simulator" in summary["findings"][-1]) == is_contradicted
    assert "Regret in the simulator" in found.report.read_text()


def test_only_a_significant_lead_of_another_algorithm_counts():
    families = {"a": "x", "a2": "x", "b": "y", "c": "z"}
    ahead, level, behind = Estimate(2, 1, 3), Estimate(0, -1, 1), Estimate(-2, -3, -1)
    assert policies.beaten_by("a2", families, {"a": ahead, "b": level, "c": behind}) is None
    assert policies.beaten_by("c", families, {"a": level, "a2": ahead, "b": ahead}) == "a2"
    assert policies.runner_up(families, {"a2": level, "b": behind, "c": behind}) == ("b", True)
    assert policies.runner_up(families, {"a2": behind, "b": behind, "c": level}) == ("c", False)
    assert policies.runner_up({"a": "x", "a2": "x"}, {"a2": behind}) == ("a2", True)
    assert policies.runner_up({"a": "x"}, {}) == (None, False)


def test_the_logged_policy_is_never_labelled_as_the_ranker():
    for chosen in ([], ["logged"]):
        labels = {spec.typed: label for spec, label in zip(*line_up(chosen, False, True), strict=True)}
        assert "not your ranker" in labels["logged"]


@pytest.mark.skipif(not RANKLENS.exists(), reason="RankLens is not in ../shared")
def test_on_ranklens_a_random_policy_earns_what_the_shuffle_did(tmp_path):
    found = evaluated(RANKLENS, tmp_path, top=5).summary["evaluation"]
    assert found["policies"]["random"]["value"] == pytest.approx(found["logged"]["value"], abs=0.02)
    assert 1.5 * found["logged"]["value"] < found["policies"]["thompson"]["low"]
