import errno
import shutil
from pathlib import Path

import polars as pl
import pytest

import fadcm
from fadcm import InputError, published
from fadcm.settings import Settings
from fadcm.workflow.commands import from_logs
from fadcm.workflow.driver import Driver
from tests.support.planted import planted_log
from tests.support.running import outcome

QUICK = {"policies": ["random", "thompson"], "horizon": 500, "runs": 3, "draws": 3}


def test_a_run_keeps_its_settings_tables_figures_and_worlds(tmp_path, small_log, figures):
    result = fadcm.run(small_log, out=tmp_path / "out", max_length=10, **QUICK)
    summary = result.summary
    assert list(summary["worlds"]) == ["paper", "fitted"]
    assert sum(summary["worlds"]["fitted"]["win_share"].values()) == pytest.approx(1)
    paper = result.worlds["paper"]
    assert [item.relevance for item in paper.items] == result.table("catalogue")["click_rate"].to_list()
    assert (paper.g, paper.discount[2], paper.max_length) == (
        summary["estimates"]["g"]["value"],
        pytest.approx(0.818731),
        10,
    )
    again = fadcm.compare(paper, QUICK["policies"], horizon=500, runs=3)
    assert again.regret.equals(result.table("regret").filter(world="paper").drop("world"))
    assert all(
        (result.folder / "tables" / f"{name}.csv").exists() for name in set(result.tables) - {"item_rates"}
    )
    assert len(list((result.folder / "figures").glob("*.svg"))) == 11
    assert Settings.load(result.folder / "settings.json") == Settings(
        out=tmp_path / "out", max_length=10, **QUICK
    )
    moved = fadcm.Result(Path(shutil.move(tmp_path / "out", tmp_path / "moved")) / "latest")
    assert moved.worlds["paper"] == paper


@pytest.mark.usefixtures("few_draws")
def test_nothing_new_makes_no_run_and_keep_limits_them(tmp_path, small_log):
    def runs(**settings):
        result = fadcm.estimate(small_log, out=tmp_path, **settings)
        assert (tmp_path / "latest.html").read_bytes() == result.report.read_bytes()
        names = sorted(path.name for path in (tmp_path / "runs").iterdir())
        assert (tmp_path / "index.html").read_text().count('href="runs/') == len(names)
        return [int(name[:6]) for name in names]

    assert runs() == runs(threads=1) == [1]
    assert runs(gap="5m") == [1, 2]
    assert runs(gap="5m", keep=1) == [2]
    assert runs(gap="5m", stale_after="2d") == [2, 3]
    assert "The data is stale" in (tmp_path / "index.html").read_text()


@pytest.mark.parametrize("window", [None, "2d"])
@pytest.mark.usefixtures("few_draws")
def test_a_shift_in_g_is_flagged_and_an_unchanged_stream_is_not(tmp_path, window):
    (tmp_path / "logs").mkdir()
    flagged = []
    for day, g in enumerate([0.85, 0.85, 0.85, 0.78]):
        log = planted_log(9000, day, g=g, days=1).with_columns(pl.col("time") + day * 86_400).drop("category")
        log.write_parquet(tmp_path / "logs" / f"{day}.parquet")
        result = fadcm.estimate(tmp_path / "logs", out=tmp_path / "logs" / "out", settle="1ms", window=window)
        flagged.append([change["estimate"] for change in result.summary["changes"]])
    assert flagged == [[], [], [], ["g"]]
    assert "g has changed from 0.8" in (tmp_path / "logs" / "out" / "index.html").read_text()


@pytest.mark.usefixtures("few_draws")
def test_a_removed_files_rows_leave_the_store(tmp_path, small_log):
    other = tmp_path / "other.csv"
    pl.read_csv(small_log).head(10).write_csv(other)
    for logs in ([small_log, other], [other]):
        fadcm.estimate(logs, out=tmp_path / "out")
        assert len(list((tmp_path / "out" / "store").glob("*/rows-*"))) == len(logs)


@pytest.mark.usefixtures("few_draws")
def test_a_full_disk_at_any_stage_leaves_the_last_report_whole(tmp_path, small_log):
    good = fadcm.estimate(small_log, out=tmp_path, gap="5m")
    for failing in ("ingest", "sessions", "estimate", "report"):

        class Failing(Driver):
            def stage(self, name, work, failing=failing):
                value = work()
                if name == failing:
                    raise OSError(errno.ENOSPC, "No space left on device")
                return value

        with pytest.raises(OSError, match="No space"):
            from_logs("estimate", [small_log], Settings(out=tmp_path), Failing())
        assert (tmp_path / "latest.html").read_bytes() == good.report.read_bytes()
        assert [*(tmp_path / "runs").iterdir(), *tmp_path.rglob(".tmp-*")] == [good.folder]
    assert outcome(fadcm.estimate(small_log, out=tmp_path).summary) == outcome(
        fadcm.estimate(small_log, out=tmp_path / "clean").summary
    )


@pytest.mark.parametrize(
    ("name", "message"), [("workspace.json", "format 2, newer"), ("index.html", "not a workspace")]
)
def test_a_newer_workspace_or_someone_elses_folder_is_refused_untouched(tmp_path, small_log, name, message):
    (tmp_path / name).write_text('{"format": 2}')
    with pytest.raises(InputError, match=message):
        fadcm.estimate(small_log, out=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == [name]


THIN = {
    "no clicks": (lambda log: log.with_columns(click=0), "g cannot be estimated"),
    "only clicks": (lambda log: log.with_columns(click=1), "q cannot be estimated"),
    "no categories": (lambda log: log.drop("category"), "no item has a category"),
    "one row": (lambda log: log.head(1), "all are censored"),
    "one category": (lambda log: log.with_columns(category=1), None),
    "three items": (lambda log: log.filter(pl.col("item") < 3), None),
    "one user": (lambda log: log.head(300).with_columns(user=1), None),
    "no clicks in the catalogue": (
        lambda log: log.with_columns(
            pl.col("click") & (pl.col("item") > 9), category=pl.when(pl.col("item") <= 9).then(1)
        ),
        None,
    ),
}


@pytest.mark.parametrize("kind", THIN)
def test_thin_logs_give_warnings_and_nulls(tmp_path, small_log, few_draws, figures, kind):
    change, obstacle = THIN[kind]
    change(pl.read_csv(small_log)).write_csv(tmp_path / "log.csv")
    if obstacle:
        with pytest.raises(InputError, match=f"cannot replay.*{obstacle}"):
            fadcm.run(tmp_path / "log.csv", out=tmp_path / "out", **QUICK)
    result = (fadcm.estimate if obstacle else fadcm.run)(tmp_path / "log.csv", out=tmp_path / "out", **QUICK)
    assert result.warnings
    assert result.summary["estimates"]["fatigue_rate"]["value"] is None or kind == "three items"
    for name in result.tables:
        floats = result.table(name).select(pl.col(pl.Float64))
        assert all(column.drop_nulls().is_finite().all() for column in floats), name
    assert ">nan" not in result.report.read_text().lower()


@pytest.mark.usefixtures("few_draws")
def test_the_full_taobao_log_is_set_beside_experiment_iv(tmp_path, small_log, monkeypatch, figures):
    ordinary = fadcm.estimate(small_log, out=tmp_path).summary
    assert "experiment_iv" not in ordinary
    monkeypatch.setattr(
        published, "TAOBAO_COUNTS", {name: ordinary["log"][name] for name in published.TAOBAO_COUNTS}
    )
    result = fadcm.run(small_log, out=tmp_path, **QUICK | {"policies": ["fa-dcm", "explore-then-exploit"]})
    gaps = result.table("gaps").filter(pl.col("seconds") > 0).to_dicts()
    assert result.summary["experiment_iv"]["closest_gap"] == min(
        gaps, key=lambda row: (row["g"] - 0.843) ** 2 + (row["q"] - 0.823) ** 2
    )
    assert all(figure in result.report.read_text() for figure in ("1,553.41", "1,677.37", "0.843"))
    assert "and this run 500, so the regrets are not comparable" in result.report.read_text()
    assert "This is not the paper" not in result.report.read_text()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"gap": "soon"}, "--gap: 'soon' is not"),
        ({"gap": "0s"}, "--gap"),
        ({"timezone": "Mars/Base"}, "--timezone"),
        ({"memory_limit": "lots"}, "--memory-limit"),
        ({"columns": {"usr": "u"}}, "'usr' is not a role"),
        ({"horizn": 5}, "did you mean horizon"),
        ({"log_end": "tomorrow"}, "--log-end: cannot read"),
        ({"log_end": "2001-01-01"}, "--log-end: .* before"),
    ],
)
def test_a_bad_setting_is_named(tmp_path, small_log, settings, message):
    with pytest.raises(InputError, match=message):
        fadcm.estimate(small_log, out=tmp_path, **settings)


def test_flags_win_over_the_config_file(tmp_path):
    (tmp_path / "settings.toml").write_text(
        'gap = "5m"\nruns = 3\nitems = "ads.csv"\n[columns]\nuser = "u"\nitem = "i"\n'
    )
    settings = Settings.load(tmp_path / "settings.toml", gap="1h30m", columns={"item": "ad"})
    assert (settings.gap_us, settings.runs, settings.items) == (5400 * 10**6, 3, tmp_path / "ads.csv")
    assert settings.columns == {"user": "u", "item": "ad"}
