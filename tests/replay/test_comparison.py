import json
from itertools import permutations

import numpy as np
import polars as pl
import pytest
from scipy import stats

import fadcm
from fadcm import InputError, Policy, compare, make_policy
from fadcm.policies.spec import BUILT_IN
from fadcm.replay import tuning
from fadcm.replay.verdict import against_the_benchmark
from tests.support.worlds import make_world, thirty_items

WORLD = thirty_items()


def test_regret_is_the_exact_loss_of_each_sequence():
    world = make_world([0.1, 0.5, 0.3, 0.2], 2, [1, 0.3])

    class Fixed(Policy):
        def propose(self):
            return [0, 3]

        def learn(self, shown, clicked):
            assert shown.tolist() == [0, 3][: len(clicked)]
            assert self.problem.discount is None

    result = compare(world, [Fixed, "random"], horizon=2000, runs=4)
    rewards = [world.expected_reward(order) for order in permutations(range(4))]
    regret = dict(result.regret.select("policy", "mean").rows())
    assert regret["Fixed"] == pytest.approx(2000 * (max(rewards) - (0.1 + 0.715 * 0.2)))
    assert regret["random"] == pytest.approx(2000 * (max(rewards) - np.mean(rewards)), rel=0.03)
    assert result.regret["share"][0] == pytest.approx(regret["random"] / 2000 / max(rewards))
    assert result.blind_loss == pytest.approx(1 - world.expected_reward([1, 2, 3, 0]) / max(rewards))


@pytest.mark.parametrize("name", [name for name, policy in BUILT_IN.items() if not policy.warm_start])
def test_a_built_in_policy_gives_the_same_through_the_python_interface(name):
    class Wrapped(Policy):
        knows_discount = name == "fa-dcm-p"

        def __init__(self, problem):
            self.inner = make_policy(name, problem)

        def propose(self):
            return self.inner.propose()

        def learn(self, shown, clicked):
            self.inner.learn(shown, clicked)

    result = compare(WORLD.model_copy(update={"max_length": 12}), [name, Wrapped], horizon=300, runs=2)
    assert (
        result.runs.filter(policy=name)["regret"].to_list()
        == result.runs.filter(policy="Wrapped")["regret"].to_list()
    )
    assert "no clear difference" in result.verdict


def test_results_depend_on_the_seed_but_not_on_threads_or_company():
    one, two = (compare(WORLD, horizon=2000, runs=30, threads=threads) for threads in (1, 2))
    assert one.curves.equals(two.curves)
    alone, reseeded = (compare(WORLD, ["thompson"], horizon=2000, runs=30, seed=seed).runs for seed in (0, 1))
    assert alone.equals(one.runs.filter(policy="thompson"))
    assert not alone.equals(reseeded)


def test_paired_intervals_are_scipys():
    result = compare(WORLD, ["fa-dcm", "random"], horizon=2000, runs=6)
    expected = stats.ttest_rel(*(result.runs.filter(policy=name)["regret"] for name in ("random", "fa-dcm")))
    row = result.differences.filter(policy="random").row(0, named=True)
    assert (row["low"], row["high"]) == pytest.approx(tuple(expected.confidence_interval()))
    assert result.verdict.startswith("“fa-dcm” has the least regret")


def test_one_run_gives_no_interval():
    result = compare(WORLD, ["fa-dcm", "random"], horizon=7, runs=1)
    assert result.regret["low"].to_list() == [None, None]
    assert result.curves.filter(policy="random")["users"].to_list() == list(range(1, 8))


def test_tuning_gives_each_policy_one_budget_on_other_seeds():
    names = ["fa-dcm", "explore-then-exploit", "thompson:spread=0.5", "random"]
    result = compare(WORLD, names, horizon=1000, runs=3, tune=True)
    assert dict(result.tuning["policy"].value_counts().rows()) == dict.fromkeys(names[:2], tuning.CANDIDATES)
    trials = result.tuning.filter(policy="explore-then-exploit")
    chosen = trials.filter("chosen").row(0, named=True)
    assert chosen["regret"] == trials.filter(runs=3)["regret"].min()
    assert trials["runs"].min() == 2, "poor settings are dropped early"
    fixed = compare(
        WORLD, [f"explore-then-exploit:beta={json.loads(chosen['parameters'])['beta']}"], horizon=1000, runs=3
    )
    assert (
        fixed.regret["mean"][0]
        == result.regret.filter(policy="explore-then-exploit")["mean"][0]
        != chosen["regret"]
    )


def test_tuning_leaves_a_range_whose_edge_wins():
    class Erring(Policy):
        search = {"care": (1, 10)}  # noqa: RUF012

        def __init__(self, problem, care=1):
            self.order, self.wrong = WORLD.optimal_sequence(), iter(range(1000 // care))

        def propose(self):
            return self.order if next(self.wrong, None) is None else self.order[::-1]

        def learn(self, shown, clicked):
            pass

    trials = compare(WORLD, [Erring], horizon=120, runs=2, tune=True).tuning
    assert json.loads(trials.filter("chosen")["parameters"][0])["care"] > 20


def test_every_family_is_tuned_and_the_verdict_is_between_families():
    result = compare(WORLD, horizon=1500, runs=6)
    budgets = result.tuning.group_by("policy").len()
    assert (len(budgets), set(budgets["len"])) == (4, {tuning.CANDIDATES})
    twins = compare(WORLD, ["thompson", "thompson:spread=0.61", "random"], horizon=1500, runs=6)
    assert "fewer than the next best, “random”" in twins.verdict
    worst = result.runs.group_by("policy").agg(pl.col("regret").max())
    assert dict(worst.rows()) == dict(result.regret.select("policy", "worst").rows())


@pytest.mark.parametrize(
    ("pair", "said"),
    [
        (["fa-dcm:radius=0.1,alpha=0.05", "explore-then-exploit:beta=5000"], "beats"),
        (["fa-dcm:radius=5", "explore-then-exploit:beta=20"], "loses to"),
    ],
)
def test_experiment_ivs_question_is_answered_either_way(pair, said):
    result = compare(WORLD, pair, horizon=3000, runs=6)
    assert against_the_benchmark(result.regret, result.differences).startswith(f"FA-DCM {said} the benchmark")


@pytest.mark.parametrize(
    ("sequence", "message"),
    [
        ([0, 0], "repeats item 0"),
        ([30], "holds item 30"),
        ([-1], "holds item -1"),
        ([0.5], "integers"),
        (["item 1"], "integers"),
        (None, "integers"),
        ([[0], [1, 2]], "integers"),
        ([], "empty"),
        (range(6), "max_length is 5"),
    ],
)
def test_an_invalid_sequence_is_a_clear_error(sequence, message):
    class Broken(Policy):
        def propose(self):
            return sequence

        def learn(self, shown, clicked):
            pass

    with pytest.raises(InputError, match=f"policy Broken: .*{message}"):
        compare(WORLD.model_copy(update={"max_length": 5}), [Broken], horizon=3, runs=1)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ("ucb", "choose from fa-dcm-p"),
        ("fa-dcm:beta=3", "radius, alpha"),
        ("fa-dcm:radius=-1", "radius must be"),
        ("fa-dcm:radius=nan", "radius must be"),
        ("fa-dcm:radius", "key=value"),
        ("fa-dcm:m=tuned", "cannot be tuned"),
        ("absent.py:Mine", "cannot read the policy"),
    ],
)
def test_a_mistyped_policy_is_a_clear_error(policy, message):
    with pytest.raises(InputError, match=message):
        compare(WORLD, [policy])


def test_an_error_in_a_users_file_names_its_line(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import fadcm\nclass Mine(fadcm.Policy):\n  def propose(self): return [1 / 0]\n  def learn(self, *_): pass"
    )
    with pytest.raises(InputError, match=r"ZeroDivisionError.*mine.py, line 3"):
        compare(WORLD, [f"{tmp_path}/mine.py:Mine"])


def test_the_fitted_settings_match_the_paper_and_the_printed_do_not(tmp_path):
    result = fadcm.reproduce(out=tmp_path, runs=30)
    cases = result.table("cases")
    assert cases.filter(form="fitted")["ratio"].to_list() == pytest.approx([1] * 7, abs=0.25)
    assert cases.filter(pl.col("form") == "printed", pl.col("ratio") > 1.8).height == 6
    assert result.summary["synthetic"]
    assert "as printed reproduce 0 of 6" in result.report.read_text()
