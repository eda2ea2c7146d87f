import json

import polars as pl
import pytest

import fadcm
from fadcm.runner import Runner
from tests.support.running import estimated


@pytest.fixture(scope="module")
def taobao(tmp_path_factory):
    folder = tmp_path_factory.mktemp("taobao")
    fadcm.synthesize(folder, 300_000, seed=1)
    return folder


def test_it_has_taobaos_published_shape(taobao):
    log = pl.read_csv(taobao / "raw_sample.csv")
    assert log.columns == ["user", "time_stamp", "adgroup_id", "pid", "nonclk", "clk"]
    assert len(log) == log.n_unique(["user", "time_stamp", "adgroup_id"]) == 300_000
    assert log["adgroup_id"].is_sorted()
    assert log["clk"].mean() == pytest.approx(0.0514, abs=0.002)
    assert 7.9 < (log["time_stamp"].max() - log["time_stamp"].min()) / 86_400 < 8
    sizes = log.group_by("user", "time_stamp").len()["len"]
    assert [(sizes == size).mean() for size in (1, 3, 10)] == pytest.approx([0.054, 0.707, 0.141], abs=0.01)
    for heavy_tailed in ("user", "adgroup_id"):
        rows = log[heavy_tailed].value_counts()["count"]
        assert rows.max() > 30 * rows.median()


def test_its_continuation_is_near_the_papers_and_the_simulator_fits_it(tmp_path, taobao):
    found = estimated(tmp_path, taobao)
    continuation = found.calibration.continuation
    assert (continuation.g.value, continuation.q.value) == pytest.approx((0.843, 0.823), abs=0.005)
    assert found.counts.sessions == json.loads((taobao / "truth.json").read_text())["sessions"]
    assert found.check.passed
    assert max(found.check.gaps.values()) < 0.02
    assert found.warnings == []


@pytest.mark.parametrize(
    "cut",
    [lambda log: log.head(30_000), lambda log: log.sample(30_000, seed=0), lambda log: log.head(200_000)],
)
def test_a_head_or_a_row_sample_gets_a_warning(tmp_path, taobao, cut):
    found = estimated(tmp_path, cut(pl.read_csv(taobao / "raw_sample.csv")), items=taobao / "ad_feature.csv")
    assert any("looks like the start of a file or a sample of rows" in warning for warning in found.warnings)


def test_a_sample_of_users_gets_none(tmp_path, taobao):
    users = pl.read_csv(taobao / "raw_sample.csv").filter(pl.col("user") % 10 == 0)
    assert not any(
        "sample" in warning
        for warning in estimated(tmp_path, users, items=taobao / "ad_feature.csv").warnings
    )


def test_the_seed_alone_decides_the_bytes(tmp_path):
    for name, seed, threads in (("a", 1, 1), ("b", 1, 2), ("c", 2, 2)):
        fadcm.synthesize(tmp_path / name, 5000, "sequential", seed, runner=Runner(threads))
    a, b, c = ((tmp_path / name / "raw_sample.csv").read_bytes() for name in "abc")
    assert a == b != c


def test_it_never_overwrites_a_real_log(tmp_path):
    (tmp_path / "raw_sample.csv").write_text("precious")
    with pytest.raises(fadcm.InputError, match="not synthetic"):
        fadcm.synthesize(tmp_path, 10)
    assert (tmp_path / "raw_sample.csv").read_text() == "precious"
