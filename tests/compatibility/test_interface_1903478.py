"""A program written against release 1903478: every public name, flag, JSON key and table of its reference.

The names here are frozen. If a test fails, mend the product, not the test.
"""

import dataclasses
import inspect

import numpy as np
import pytest

import fadcm
from fadcm.settings import Settings
from tests.compatibility.helpers import ESTIMATE, command, has, printed

pytestmark = pytest.mark.usefixtures("released", "few_draws")

SETTINGS = {
    "items": "items.csv",
    "columns": {"user": "visitor", "time": "time", "item": "item", "click": "click"}
    | {"category": "category", "position": "", "session": ""},
    "timezone": "Asia/Tokyo",
    "date_order": "dmy",
    "time_unit": "s",
    "encoding": "utf-8",
    "max_rejects": 0.01,
    "settle": "1ms",
    "gap": "20m",
    "log_end": "2020-09-18T00:00:00",
    "window": "30d",
    "stale_after": "36000d",
    "categories": 3,
    "items_per_category": 4,
    "max_length": 6,
    "policies": ["random", "fa-dcm"],
    "horizon": 100,
    "runs": 2,
    "tune": True,
    "draws": 2,
    "seed": 3,
    "out": "new",
    "keep": 5,
    "memory_limit": "1GB",
    "threads": 1,
}
READING = """--items items.csv --column user=visitor --column time=time --column item=item --column click=click
    --column category=category --column position= --column session= --timezone Asia/Tokyo --date-order dmy
    --time-unit s --encoding utf-8 --max-rejects 0.01 --settle 1ms --gap 20m --log-end 2020-09-18T00:00:00
    --window 30d --stale-after 36000d --categories 3 --items-per-category 4 --max-length 6"""
RUNNING = "--seed 3 --out new --keep 5 --memory-limit 1GB --threads 1 --config empty.toml"
RUNS = "--horizon 100 --runs 2"
POLICIES = "--policy random --policy fa-dcm"
COUNTS = "rows_read rows_rejected duplicates_dropped impressions clicks users pages sessions start end"


@pytest.fixture(autouse=True)
def files(released):
    (released / "items.csv").write_text("item,category\n" + "".join(f"{j},{j % 5}\n" for j in range(100)))
    (released / "empty.toml").write_text("format = 1\n")


def check_regret(world):
    assert has(world, "file optimal_reward blind_loss verdict regret")
    assert set(world["regret"]) >= {"random", "fa-dcm"}
    assert has(world["regret"]["random"], "mean low high share label parameters")


def test_run_takes_every_flag_and_prints_every_key():
    summary = printed(f"run log.csv {READING} {POLICIES} {RUNS} --tune --draws 2 {RUNNING}")
    assert has(
        summary, "format synthetic report findings warnings versions log estimates check changes worlds"
    )
    assert has(summary["log"], COUNTS)
    for name in ("g", "q", "g_minus_q", "click_rate", "fatigue_rate"):
        assert set(summary["estimates"][name]) == ESTIMATE
    assert has(summary["check"], "passed verdict misfits")
    for name in ("paper", "fitted"):
        check_regret(summary["worlds"][name])
    assert sum(summary["worlds"]["fitted"]["win_share"].values()) == pytest.approx(1)
    stored = Settings.load(fadcm.Result("new/latest").folder / "settings.json")
    assert stored == Settings(**SETTINGS).anchored(), "each flag sets the key of its name"
    assert fadcm.run("log.csv", config="empty.toml", **SETTINGS).summary == summary


def test_estimate_takes_every_flag_and_reports_changes(released):
    assert printed(f"estimate log.csv {READING} {RUNNING}")["changes"] == []
    lines = (released / "log.csv").read_text().splitlines(keepends=True)
    (released / "log.csv").write_text("".join(lines[::2]))
    changes = fadcm.estimate(logs=["log.csv"], config=None, **SETTINGS).summary["changes"]
    assert set(changes[0]) == {"estimate", "before", "after", "since"}


def test_replay_takes_every_flag():
    summary = printed(f"replay shop.json {POLICIES} {RUNS} --no-tune --max-length 3 {RUNNING}")
    assert (summary["log"], summary["estimates"]) == (None, None)
    check_regret(summary["worlds"]["shop"])


def test_reproduce_takes_every_flag():
    summary = printed(f"reproduce {RUNS} --tune {RUNNING}")
    assert (summary["log"], summary["estimates"]) == (None, None)
    assert has(
        summary["cases"][0], "case experiment form policy g fatigue_rate published mean low high ratio"
    )
    assert has(summary["experiment_iii"]["thompson"], "mean low high label")
    result = fadcm.reproduce(config=None, out="new", horizon=50, runs=2)
    assert has(result.table("cases").columns, "case experiment form policy published mean low high ratio")
    assert has(result.table("case_curves").columns, "case experiment form users mean low high")


def test_synth_takes_every_flag(released):
    truth = printed("synth a --rows 500 --kind sequential --g 0.9 --q 0.7 --fatigue-rate 0.2 --seed 1")
    assert has(truth, "format synthetic notice kind seed rows clicks sessions g q fatigue_rate relevance")
    assert fadcm.synthesize("b", 500, "sequential", 1, g=0.9, q=0.7, fatigue_rate=0.2) == truth
    assert {path.name for path in (released / "b").iterdir()} == {
        "raw_sample.csv",
        "ad_feature.csv",
        "truth.json",
    }


@pytest.mark.parametrize(
    "line",
    [
        f"serve absent {READING} {POLICIES} {RUNS} --tune --draws 2 {RUNNING} --every 1h --port 0",
        "serve absent --cron '0 6 * * *'",
        "run absent",
        "estimate absent",
        "replay absent",
        "reproduce --config absent",
    ],
)
def test_commands_that_would_start_servers_know_their_flags(line):
    with pytest.raises(fadcm.InputError, match="absent"):
        command(f"{line} --dask local")


def test_the_version():
    assert command("--version").stdout == f"fadcm {fadcm.__version__}\n"


def test_the_flows_keep_their_names_and_parameters():
    from fadcm_flows import flows

    for name, inputs in {
        "run": ["logs"],
        "estimate": ["logs"],
        "replay": ["worlds"],
        "reproduce": [],
    }.items():
        flow = getattr(flows, name)
        assert flow.name == f"fadcm-{name}"
        assert list(inspect.signature(flow.fn).parameters)[: len(inputs) + 2] == [*inputs, "settings", "dask"]
        flow.validate_parameters({key: ["a"] for key in inputs} | {"settings": SETTINGS, "dask": "local"})


def test_worlds_and_policies_in_python():
    assert has(
        fadcm.__all__,
        "Comparison InputError Item Policy Problem Result World __version__ compare estimate make_policy "
        "reproduce run synthesize",
    )
    assert issubclass(fadcm.InputError, ValueError)
    items = [fadcm.Item(id=name, category="c", relevance=u) for name, u in (("a", 0.2), ("b", 0.5))]
    world = fadcm.World(g=0.8, q=0.6, discount=(1, 0.5), max_length=2, synthetic=True, items=items)
    assert world.optimal_sequence() == [1, 0]
    assert world.click_probabilities(sequence=[1, 0]) == pytest.approx([0.5, 0.7 * 0.1])
    assert world.expected_reward(sequence=[1, 0]) == pytest.approx(0.57)
    assert world.simulate(sequence=[1, 0], seed=1, user=2).dtype == np.bool_

    class Wrapper(fadcm.Policy):
        knows_discount = True
        search = {"radius": (0.1, 1.0)}  # noqa: RUF012

        def __init__(self, problem, radius=0.5):
            super().__init__(problem)
            assert (problem.n_items, problem.max_length, problem.horizon) == (2, 2, 20)
            assert (problem.category.tolist(), problem.discount.tolist()) == ([0, 0], [1, 0.5])
            assert isinstance(problem.rng, np.random.Generator)
            self.inner = fadcm.make_policy(policy=f"fa-dcm-p:radius={radius}", problem=self.problem)

        def propose(self):
            return self.inner.propose()

        def learn(self, shown, clicked):
            self.inner.learn(shown=shown, clicked=clicked)

    Wrapper(fadcm.Problem.of(world, horizon=20, seed=1, knows_discount=True))
    Wrapper(fadcm.Problem(np.zeros(2, np.uint32), 2, 20, np.random.default_rng(0), np.array([1, 0.5])))
    policies = [
        Wrapper,
        "thompson:spread=0.5",
        "fa-dcm:radius=1,alpha=0.3,anytime=true,m=1",
        "fa-dcm-p:radius=1",
        "explore-then-exploit:beta=tuned,m=1",
        "dcm-kl-ucb:radius=1",
        "random",
    ]
    found = fadcm.compare(world=world, policies=policies, horizon=20, runs=2, seed=1, tune=True, threads=1)
    assert isinstance(found, fadcm.Comparison)
    assert has(
        [field.name for field in dataclasses.fields(found)],
        "optimal_reward blind_loss verdict regret differences curves runs tuning",
    )
    assert (found.optimal_reward, found.blind_loss) == (pytest.approx(0.57), 0)
    assert sorted(found.regret["policy"]) == sorted(["Wrapper", *policies[1:]])
