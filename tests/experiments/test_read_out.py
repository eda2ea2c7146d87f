"""A/B tests, against tea-tasting and planted lifts. See also benchmarks/ab_tests.py."""

import math

import numpy as np
import polars as pl
import pytest
import tea_tasting as tt

import fadcm
from fadcm.decision.experiment import ALWAYS_VALID, action_of, users_for_a_test
from fadcm.experiments.read_out import Design, read_out
from tests.support.ab_tests import DAY, MIDNIGHT, ab_log, daily_moments
from tests.support.running import estimated

ARM = {"arm": "group"}
DESIGN = Design(["control", "treatment"], "control", "treatment")


def evaluated(folder, log, columns=ARM, **settings):
    return fadcm.evaluate(log, columns=columns, out=folder / "out", **settings)


def by_user(log):
    """Sessions are the generator's own."""
    is_tested = pl.col("group").is_not_null()
    sums = {}
    for suffix, rows in (("", is_tested), ("_before", ~is_tested)):
        sums[f"clicks{suffix}"] = pl.col("click").filter(rows).sum()
        sums[f"sessions{suffix}"] = pl.col("visit").filter(rows).n_unique()
        sums[f"value{suffix}"] = (pl.col("click") * pl.col("bid")).filter(rows).sum()
    return (
        log.group_by("user").agg(variant=pl.col("group").max(), **sums).drop_nulls().cast({pl.UInt32: float})
    )


@pytest.mark.parametrize("days_before", [0, 6])
def test_the_lifts_and_the_sample_ratio_are_tea_tastings(tmp_path, days_before):
    log = ab_log(1500, 0, days_before=days_before, lift=0.1)
    result = evaluated(tmp_path, log, ARM | {"value": "bid"})
    found = result.summary["experiment"]

    def before(*names):
        return [f"{name}_before" for name in names] if days_before else []

    metrics = {
        "clicks_per_session": tt.RatioOfMeans("clicks", "sessions", *before("clicks", "sessions")),
        "clicks_per_user": tt.Mean("clicks", *before("clicks")),
        "value_per_user": tt.Mean("value", *before("value")),
        "ratio": tt.SampleRatio(method="norm", correction=False),
    }
    theirs = tt.Experiment(metrics).analyze(by_user(log).to_arrow(), control="control")
    for name in list(metrics)[:3]:
        ours = found["arms"]["treatment"][name]
        expected = [getattr(theirs[name], f"rel_effect_size{end}") for end in ("", "_ci_lower", "_ci_upper")]
        assert [ours["value"], ours["low"], ours["high"]] == pytest.approx(expected, abs=1e-7)
        assert ours["sequential_low"] < ours["low"] < ours["high"] < ours["sequential_high"]
    assert found["sample_ratio_p"] == pytest.approx(theirs["ratio"].pvalue)
    assert [arm["users"] for arm in found["arms"].values()] == [
        theirs["ratio"].control,
        theirs["ratio"].treatment,
    ]
    assert (found["variance_reduction"] > 0.15) == bool(days_before)
    assert (found["treatment"], result.summary.get("claims")) == (None, None)
    assert "name it with --treatment" in result.summary["findings"][-1]
    early = evaluated(tmp_path, log.filter(pl.col("time") < MIDNIGHT + (days_before + 2) * DAY))
    second_day = result.table("experiment_days").filter(metric="clicks_per_user").row(1, named=True)
    assert early.summary["experiment"]["arms"]["treatment"]["clicks_per_user"].items() <= second_day.items()


def test_neither_the_window_nor_the_files_nor_the_threads_change_it(tmp_path, monkeypatch):
    log = ab_log(600, 1, days_before=3)
    whole = evaluated(tmp_path, log, threads=1).summary["experiment"]
    (tmp_path / "logs").mkdir()
    log.filter(pl.col("group").is_null()).drop("group").write_csv(tmp_path / "logs" / "before.csv")
    tested = log.drop_nulls("group")
    pl.concat([tested, tested.head(500)]).sample(fraction=1, shuffle=True).write_csv(
        tmp_path / "logs" / "test.csv"
    )
    monkeypatch.setattr("fadcm.sessions.workers._BYTES_PER_ROW", 10**5)
    again = evaluated(tmp_path, tmp_path / "logs", window="2d", threads=2, settle="1ms")
    assert again.summary["experiment"] == whole


@pytest.mark.parametrize(
    ("planted", "action", "words"),
    [
        ({"lift": 0.3}, "serve", "it won its A/B test"),
        ({"lift": -0.3}, "keep", "lost its A/B test"),
        ({"lift": 0.0}, "test", "more users to detect a lift of"),
        ({"lift": 0.3, "visits": 0.45, "days": 20}, "keep", "lost its A/B test"),
        ({"lift": 0.3, "share": 0.6}, "unknown", "sample ratio mismatch"),
    ],
)
def test_the_verdict(tmp_path, planted, action, words):
    log = ab_log(2500, 2, **planted)
    if "visits" in planted:  # everyone takes part, so that the arms stay equal
        first = log.unique("user", keep="first").with_columns(time=MIDNIGHT - 3600, click=False)
        log = pl.concat([log, first.cast(log.schema)])
        counts = dict(first["group"].value_counts().rows())
    result = evaluated(tmp_path, log, treatment="treatment", split=counts if "visits" in planted else None)
    assert result.summary["claims"]["action"] == action
    assert words in " ".join(result.summary["findings"])
    assert "The A/B test" in result.report.read_text()


def test_a_planned_split_passes_and_users_in_two_arms_do_not(tmp_path):
    log = ab_log(2500, 3, lift=0.4, share=0.7)
    settings = {"treatment": "treatment", "split": "control=30, treatment=70"}
    assert evaluated(tmp_path, log, **settings).summary["claims"]["action"] == "serve"
    strays = (pl.col("user") % 10 == 0) & (pl.col("time") > MIDNIGHT + 3 * DAY)
    mixed = log.with_columns(group=pl.when(strays).then(pl.lit("control")).otherwise("group"))
    found = evaluated(tmp_path, mixed, **settings).summary
    in_two = mixed.group_by("user").agg(pl.col("group").n_unique())["group"].eq(2).sum()
    assert (found["claims"]["action"], found["experiment"]["users_in_two_arms"]) == ("unknown", in_two)
    assert "serve" not in found["findings"][0].lower()


def test_only_the_latest_of_two_tests_is_read(tmp_path):
    log = ab_log(800, 4, days=3, days_before=8)
    old_arm = pl.when(pl.col("time") < MIDNIGHT + 2 * DAY).then(pl.format("{}", pl.col("user") % 2))
    both = evaluated(tmp_path, log.with_columns(group=pl.coalesce("group", old_arm)))
    assert both.summary["experiment"] == evaluated(tmp_path, log).summary["experiment"]
    assert any("earlier A/B test" in warning for warning in both.warnings)


@pytest.mark.parametrize(
    ("names", "settings", "message"),
    [
        (("A", "B"), {}, "no arm of the A/B test is called control. Name one of 'A', 'B'"),
        (("A", "B"), {"control": "C"}, "--control: the A/B test has no arm 'C'"),
        (("control", "B"), {"split": {"B": 1}}, "a share for each of the arms"),
        (("control", "B"), {"split": "50/50"}, "--split: write each arm with its share"),
        (("control", "B"), {"treatment": "B", "columns": {}}, "--treatment needs each row's arm"),
        (("A", "A"), {}, "only the arm 'A'"),
        ((None, None), {}, "no A/B test to read"),
    ],
)
def test_a_bad_design_is_refused_with_its_cause(tmp_path, names, settings, message):
    renamed = pl.col("group").replace_strict(["control", "treatment"], list(names), return_dtype=pl.String)
    with pytest.raises(fadcm.InputError, match=message):
        evaluated(tmp_path, ab_log(50, 0).with_columns(renamed), **settings)


def test_arms_may_be_numbers_and_tiny(tmp_path):
    log = ab_log(12, 0).with_columns(group=(pl.col("group") == "treatment").cast(float))
    found = evaluated(tmp_path, log, treatment=1).summary
    assert (found["experiment"]["control"], found["claims"]["action"]) == ("0", "test")
    assert "too few users" in found["findings"][-1]


def test_a_win_outranks_the_model_only_with_a_treatment(tmp_path):
    log = ab_log(2000, 5, days_before=2, lift=0.3)
    won = estimated(tmp_path, log, subjects=["reranker"], columns=ARM, treatment="treatment")
    assert (won.claims.action, won.claims.subject, won.experiment.decides) == ("serve", "reranker", True)
    unnamed = estimated(tmp_path, log, subjects=["reranker"], columns=ARM)
    assert unnamed.experiment.arms == won.experiment.arms
    assert unnamed.claims.action != "serve"


def test_the_always_valid_interval_is_where_the_mixture_likelihood_ratio_is_20():
    effects = np.linspace(-0.3, 0.3, 60_001)
    prior = np.exp(-(effects**2) / (2 * ALWAYS_VALID.scale**2))
    for error in (0.002, 0.01, 0.04):
        found = ALWAYS_VALID.half_width(error)
        ratios = np.exp((found**2 - (found - effects) ** 2) / (2 * error**2))
        assert np.average(ratios, weights=prior) == pytest.approx(20, rel=1e-3)


def test_daily_looks_fool_the_ordinary_interval_but_not_the_decision():
    rng = np.random.default_rng(0)
    ordinary = served = 0
    for _ in range(100):
        days = [read_out(each, DESIGN) for each in daily_moments(rng, 1500, 14, 0.0)]
        ordinary += any(
            not each.arms["treatment"].lifts["clicks_per_session"].ordinary.holds(0) for each in days
        )
        served += any(action_of(each) == "serve" for each in days)
    assert served <= 3 < 10 <= ordinary


def test_the_advised_size_has_its_power():
    users = users_for_a_test(1.0, 0.03)
    error = math.sqrt(4 / users)
    found = np.random.default_rng(0).normal(math.log(1.03), error, 100_000)
    assert 0.8 <= (found > ALWAYS_VALID.half_width(error)).mean() < 0.84
