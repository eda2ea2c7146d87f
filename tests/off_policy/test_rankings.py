"""What `evaluate` takes as the ranking to try."""

import pickle

import numpy as np
import polars as pl
import pytest

import fadcm
from fadcm._tables import save
from fadcm.reading.ids import keys
from fadcm.settings import Settings
from fadcm.store.local import LOCAL
from fadcm.workflow.rankings import ranking_of
from tests.off_policy.planted import RELEVANCE, Pages
from tests.off_policy.test_estimates import evaluated

pytestmark = pytest.mark.usefixtures("few_draws")
SCORED = {"randomized": True, "columns": {"score": "score"}}


def table_in(path, **settings):
    ranking = ranking_of(Settings(ranking=path, randomized=True, **settings), LOCAL)
    return dict(pickle.loads(pickle.dumps(ranking)).table.rows())


def test_a_personal_ranking_comes_back_from_the_logs_scores(tmp_path):
    world = Pages(6, 2, (0.6,), taste=2.5)
    log = world.log(5000, 0)
    personal = evaluated(tmp_path, log, top=2, **SCORED)
    assert personal.evaluation.cascade.holds(world.truth(50_000))
    assert "would earn more" in personal.findings[0] and "by the cascade" in personal.findings[0]
    assert personal.evaluation.simulator.value is None
    assert any("may reflect each user's taste" in warning for warning in personal.warnings)
    assert not any("logged whole" in warning for warning in personal.warnings)
    shared = evaluated(tmp_path, log, pl.DataFrame({"item": range(60), "score": RELEVANCE}), top=2, **SCORED)
    assert shared.evaluation.cascade.high < personal.evaluation.cascade.value  # so --ranking was tried


@pytest.mark.parametrize(
    ("pages", "interacts"),
    [(Pages(6, 2), False), (Pages(6, 2, (0.6,)), True), (Pages(6, 2, stay_after_click=0.1), True)],
)
def test_per_row_scores_fit_no_simulator_and_warn_only_where_items_interact(
    tmp_path, monkeypatch, pages, interacts
):
    monkeypatch.delattr("fadcm.workflow.evaluating.analyse")
    warnings = evaluated(tmp_path, pages.log(5000, 0), top=2, **SCORED).warnings
    assert any("depend on the items before it" in warning for warning in warnings) == interacts
    assert not any("logged whole" in warning for warning in warnings)


def test_pages_that_end_where_users_left_get_a_warning(tmp_path):
    log = Pages(16, 2).log(3000, 0)
    log = log.with_columns(lot=np.random.default_rng(0).random(len(log)))
    stays = pl.col("lot") < pl.when("click").then(0.9).otherwise(0.5)
    was_seen = stays.cast(pl.Int8).cum_min().shift(fill_value=1).over("page") > 0
    warnings = evaluated(tmp_path, log.filter(was_seen), top=2, **SCORED).warnings
    assert any("logged whole" in warning for warning in warnings)


def test_rows_without_a_score_come_last_and_are_counted(tmp_path):
    log = Pages(4, 1).log(100, 0)
    first = pl.col("item") == pl.col("item").min().over("page")
    summary = evaluated(tmp_path, log.with_columns(score=pl.when(first).then(-5.0)), top=1, **SCORED)
    assert summary.evaluation.ips.value == pytest.approx(
        4 * len(log.filter(first, "click", position=0)) / 100
    )
    assert any(warning.startswith("75.0% of the impressions") for warning in summary.warnings)
    with pytest.raises(fadcm.InputError, match="'score' is empty on every shuffled page"):
        evaluated(tmp_path, log.with_columns(score=None), **SCORED)


def test_scores_need_shuffled_pages_and_leave_propensities_alone():
    assert ranking_of(Settings(columns={"score": "s"}), LOCAL) is None
    with pytest.raises(fadcm.InputError, match="--column score needs pages whose order was shuffled"):
        ranking_of(Settings(columns={"score": "s"}, top=3), LOCAL)
    with pytest.raises(fadcm.InputError, match="--column score=NAME"):
        ranking_of(Settings(randomized=True), LOCAL)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("ids", [["007", "7", "=1+1", "'quoted'", "-3", "a,b"], ["007", "008"], ["3", "1"]])
def test_our_own_recommendation_is_a_ranking(tmp_path, suffix, ids):
    table = pl.DataFrame({"rank": range(1, len(ids) + 1), "item": ids})
    more = {"category": pl.lit("01"), "relevance": 0.1, "clicks_per_user": 0.1, "synthetic": True}
    save(table.with_columns(**more).reverse(), tmp_path, "recommendation")
    found = table_in(tmp_path / f"recommendation.{suffix}", columns={"item": "category"})
    assert sorted(found, key=found.get, reverse=True) == keys(pl.Series(ids))[0].to_list()


def test_other_tables_keep_their_apostrophes_and_bad_ranks_are_named(tmp_path):
    path = tmp_path / "ranking.csv"
    path.write_text("item,score\n'007,1\nb,2\n")
    assert set(table_in(path)) == set(keys(pl.Series(["'007", "b"]))[0])
    path.write_text("rank,item\n1,a\nlast,b\n")
    with pytest.raises(fadcm.InputError, match="line 3: the rank is no finite number"):
        table_in(path)
