"""A program written against release 7cdb116: all that its reference adds to that of 1903478.

The names here are frozen. If a test fails, mend the product, not the test.
"""

import inspect
import json

import polars as pl
import pytest

import fadcm
from fadcm.settings import Settings
from tests.compatibility.helpers import ESTIMATE, command, has, printed
from tests.support.servers import listener

pytestmark = pytest.mark.usefixtures("released", "few_draws")

SETTINGS = {
    "header": ["visitor", "time", "ad", "category", "position", "shuffled"],
    "columns": {"user": "visitor", "randomized": "shuffled"},
    "derive": {"item": "ad::int"},
    "where": "position::int < 9",
    "clicks": ["clicks.csv"],
    "attribution": "10m",
    "randomized": True,
    "policies": ["logged", "static", "warm-thompson:spread=0.6"],
    "horizon": 100,
    "runs": 2,
    "draws": 2,
    "out": "new",
}
READING = """--header visitor,time,ad,category,position,shuffled --column user=visitor --column randomized=shuffled
    --derive 'item=ad::int' --where 'position::int < 9' --clicks clicks.csv --attribution 10m --out new"""
CONTEST = "--policy logged --policy static --policy warm-thompson:spread=0.6 --horizon 100 --runs 2 --draws 2"
TABLES = """recommendation rules regret regret_differences regret_curves regret_runs tuning win_shares catalogue
    item_rates continuation gaps pauses fatigue fatigue_controls frequency terms click_models outsized_users
    check_scores check_reliability check_sessions files rejects"""
ESTIMATES = """g q g_minus_q click_rate fatigue_rate g_examined q_examined exit_fatigue_rate frequency_rate"""


@pytest.fixture(autouse=True)
def files(released):
    log = pl.read_csv("log.csv")
    shown = log.select("visitor", "time", "item", "category", "position", shuffled=True)
    shown.write_csv("shown.csv", include_header=False)
    log.filter("click").select("visitor", "time", "item").write_csv("clicks.csv")


@pytest.fixture
def url():
    with listener() as told:
        yield told.url


def check_evaluation(summary):
    for name in ("logged", "ips", "snips", "doubly_robust", "simulator"):
        assert set(summary["evaluation"][name]) == ESTIMATE
    assert summary["evaluation"]["effective_sample_size"] > 0


def test_run_takes_every_flag_and_prints_every_key(released, url):
    summary = printed(f"run shown.csv {READING} --randomized {CONTEST} --notify {url}")
    assert has(summary["log"], "rows_filtered columns click_events clicks_unmatched")
    assert summary["log"]["columns"]["user"] == "visitor"
    for name in ESTIMATES.split():
        assert set(summary["estimates"][name]) == ESTIMATE
    assert has(summary["claims"], "continuation fatigue winner")
    check_evaluation(summary)
    fitted = summary["worlds"]["fitted"]
    assert has(fitted["regret"]["static"], "mean low high worst share label parameters")
    assert has(fitted["recommendation"], "items gain ab_test_users")
    assert set(fitted["recommendation"]["gain"]) == ESTIMATE
    result = fadcm.Result("new/latest")
    assert has(result.tables, TABLES)
    assert has(result.table("recommendation").columns, "rank item category relevance clicks_per_user")
    assert has(result.table("rules").columns, "order most_in_a_row gain kept")
    assert has(json.loads((released / "new" / "status.json").read_text()), "format state at error last_good")
    stored = Settings.load(result.folder / "settings.json")
    assert stored == Settings(**SETTINGS).anchored(), "each flag sets the key of its name"
    assert fadcm.run("shown.csv", notify=url, **SETTINGS).summary == summary


def test_evaluate_takes_a_ranking_or_propensities(url):
    summary = printed(
        f"evaluate shown.csv {READING} --randomized --ranking scores.csv --top 2 --notify {url}"
    )
    check_evaluation(summary)
    log = pl.read_csv("log.csv").with_columns(p=0.5, t=0.25)
    columns = {"user": "visitor", "propensity": "p", "target": "t"}
    check_evaluation(fadcm.evaluate(logs=log, config=None, columns=columns, out="new").summary)


def test_frames_serve_for_every_table():
    log = pl.read_csv("shuffled.csv").rename({"visitor": "user"})
    tables = {
        "items": log.select("item", "category").unique(),
        "clicks": log.filter("click").select("user", "time", "item"),
        "ranking": pl.read_csv("scores.csv"),
    }
    shown = log.drop("click", "category")
    result = fadcm.evaluate(shown, randomized=True, top=3, derive=["spare=1"], out="new", **tables)
    check_evaluation(result.summary)
    assert "Findings" in result._repr_html_()


@pytest.mark.parametrize(
    "line",
    [
        f"serve absent {READING} --randomized {CONTEST} --every 1h",
        f"estimate absent {READING}",
        "evaluate absent",
    ],
)
def test_commands_that_would_start_servers_know_their_flags(line):
    with pytest.raises(fadcm.InputError, match="absent"):
        command(f"{line} --dask local")


def test_the_flow_that_evaluates():
    from fadcm_flows import flows

    assert flows.evaluate.name == "fadcm-evaluate"
    assert list(inspect.signature(flows.evaluate.fn).parameters)[:3] == ["logs", "settings", "dask"]
    flows.evaluate.validate_parameters({"logs": ["a"], "settings": SETTINGS | {"ranking": "b", "top": 2}})


def test_a_world_takes_every_key_of_format_2(released):
    stored = json.loads((released / "shop.json").read_text())
    assert has(stored, "attention exit_fatigue_rate kinds pages")
    world = fadcm.World(**{key: value for key, value in stored.items() if key != "format"})
    assert world == fadcm.World.load("shop.json")
    assert (world.attention, world.exit_fatigue_rate) == ((1, 0.9, 0.8), 0.05)
    assert [(kind.share, kind.clicks, kind.stay) for kind in world.kinds] == [(0.7, 0.5, 0.8), (0.3, 2, 1.5)]
    pages = world.pages
    assert [(each.size, each.share, each.stay) for each in pages.sizes] == [(1, 0.4, 1), (2, 0.6, 1.2)]
    assert (pages.turn_after_click, pages.turn_after_none, pages.attention) == ((0.8, 0.7), (0.6,), (1, 0.7))
    assert (pages.g_examined, pages.q_examined) == (0.95, 0.9)


def test_a_policy_may_start_from_the_log(released):
    (released / "mine.py").write_text(
        "import fadcm\n"
        "class Warm(fadcm.Policy):\n"
        "    warm_start = True\n"
        "    def propose(self):\n"
        "        known = self.problem.experience\n"
        "        return (-known.clicks / known.views * known.discount[0]).argsort()\n"
        "    def learn(self, shown, clicked):\n"
        "        pass\n"
    )
    result = fadcm.run("log.csv", config="settings.toml", policies=["mine.py:Warm"], horizon=20, draws=0)
    assert result.summary["worlds"]["fitted"]["regret"]["mine.py:Warm"]["mean"] < 20
