"""The list to serve and its gain, against planted truths."""

import numpy as np
import pytest

import fadcm
from fadcm.estimation.logged import logged_orders
from fadcm.proposals.recommended_list import _has_settled, with_rule
from tests.support.decisions import GAINS, gain_and_truth
from tests.support.planted import planted_log
from tests.support.running import QUICK


@pytest.mark.parametrize("name", GAINS)
def test_the_gain_is_near_the_truth_though_the_winners_were_picked(tmp_path, name):
    gain, truth = gain_and_truth(tmp_path, name, 12_000, 0)
    assert abs(gain.value - truth) <= max(3 * gain.standard_error, 1e-9)
    assert gain.high - gain.low < (0.4 if "1,000" in name else 0.25)
    assert (gain.low > 0) == (name != "all items equal")


def test_a_rule_holds_an_item_back_only_as_long_as_it_must():
    category = np.array([0, 0, 0, 1, 0, 2])
    assert with_rule(np.arange(6), category, 1, 6).tolist() == [0, 3, 1, 5, 2, 4]
    assert with_rule(np.arange(6), category, 2, 4).tolist() == [0, 1, 3, 2]


def test_the_logged_orders_are_a_fixed_rankers_or_else_shuffles():
    session = np.repeat(np.arange(600), 3)
    assert set(map(tuple, logged_orders(np.tile([2, 0, 3], 600), session, 4).tolist())) == {(2, 0, 3, 1)}
    shuffled = logged_orders(np.random.default_rng(0).random((600, 3)).argsort(1).ravel(), session, 3)
    assert np.bincount(shuffled[:, 0]) / len(shuffled) == pytest.approx([1 / 3] * 3, abs=0.06)


def test_300_rows_name_no_winner_and_recommend_nothing(tmp_path):
    planted_log(80, 0).head(300).write_csv(tmp_path / "log.csv")
    result = fadcm.run(tmp_path / "log.csv", out=tmp_path / "out", **QUICK)
    summary = result.summary
    assert (summary["claims"]["winner"], summary["worlds"]["fitted"]["recommendation"]) == (None, None)
    assert summary["findings"][0].startswith("Nothing is recommended")
    assert not any(word in " ".join(summary["findings"]) for word in ("wins", "least regret", "beats"))
    assert "recommendation" not in result.tables


@pytest.mark.parametrize(
    ("name", "sessions", "opening"),
    [
        ("items differ", 6000, "Test the recommended list"),
        ("all items equal", 50_000, "Keep today's ranking"),
    ],
)
def test_the_decision_advises_a_change_only_where_there_is_a_gain(tmp_path, name, sessions, opening):
    planted_log(sessions, 0, relevance=GAINS[name][0]).write_csv(tmp_path / "log.csv")
    policies = {"policies": ["logged", "static", "warm-thompson", "thompson"], "horizon": 2000, "runs": 6}
    result = fadcm.run(tmp_path / "log.csv", out=tmp_path / "out", **QUICK | policies)
    fitted, world = result.summary["worlds"]["fitted"], result.worlds["fitted"]
    assert result.summary["findings"][0].startswith(opening)
    best = [world.items[at].id for at in world.optimal_sequence()]
    assert fitted["recommendation"]["items"] == result.table("recommendation")["item"].to_list() == best
    regret = {policy: row["mean"] for policy, row in fitted["regret"].items()}
    assert regret["static"] > 0, "it must not be judged in the world that it was built from"
    if name == "all items equal":
        assert result.summary["claims"]["winner"] is None
    else:
        assert regret["warm-thompson"] < regret["thompson"] / 2 < regret["logged"] / 2


def test_a_users_policy_can_start_from_the_log(tmp_path, small_log):
    (tmp_path / "mine.py").write_text(
        "import fadcm\nclass Greedy(fadcm.Policy):\n  warm_start = True\n  def learn(self, *_): pass\n"
        "  def propose(self): return (-self.problem.experience.clicks / self.problem.experience.views).argsort()"
    )
    mine = f"{tmp_path}/mine.py:Greedy"
    result = fadcm.run(small_log, out=tmp_path / "out", **QUICK | {"policies": [mine, "random"]})
    regret = result.summary["worlds"]["fitted"]["regret"]
    assert regret[mine]["mean"] < 0.7 * regret["random"]["mean"]
    assert regret[mine]["label"].endswith("(warm start)")
    with pytest.raises(fadcm.InputError, match="only in `fadcm run`"):
        fadcm.compare(result.worlds["fitted"], [mine])


@pytest.mark.parametrize(
    ("lift", "spread", "draws"), [(0.1, 0.005, 100), (0.1, 0.0125, 200), (0.1, 0.05, None), (1, 0.05, 100)]
)
def test_the_draws_stop_once_the_ends_of_the_interval_have_settled(lift, spread, draws):
    ratios = [[1 + lift + spread * (-1) ** number] for number in range(300)]
    assert next((count for count in range(1, 300) if _has_settled(ratios[:count])), None) == draws
