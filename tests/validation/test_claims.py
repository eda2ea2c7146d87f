"""No claim may be wrong on a log made to mislead, and none withheld that the log supports.

benchmarks/claims.py counts wrong and unknown claims on 100 logs of each kind.
"""

import re
from functools import partial

import numpy as np
import polars as pl
import pytest

import fadcm
from tests.support.running import estimated
from tests.support.traffic import by_category, shuffled_too, thinned, traffic, with_a_bot
from tests.support.troubles import ENOUGH_USERS, SAME, TROUBLES, WHOLE_PAGES


@pytest.mark.parametrize("name", TROUBLES)
def test_no_claim_is_wrong_or_withheld(tmp_path, name):
    trouble = TROUBLES[name]
    found = estimated(tmp_path, trouble.log(ENOUGH_USERS, 1))
    assert trouble.mistakes(found) == []
    assert trouble.omissions(found) == [], f"the log holds an answer, but the claims are {found.claims}"


def findings(folder, log, **settings):
    log.write_parquet(folder / "log.parquet")
    summary = fadcm.estimate(folder / "log.parquet", out=folder / "out", **settings).summary
    return summary, " ".join(summary["findings"])


CAUSE = "lowers the click probability"
ASSOCIATION = "only an association"
ABSENT = "shows no click fatigue"
UNKNOWN = "shows signs of confounding"
UNSURE = "cannot tell whether there is fatigue"
MORE = r"Users are [\d.]+ percentage points more likely"
LESS = r"Users are [\d.]+ percentage points less likely"
NO_DIFFERENCE = "little or no difference"
LEAVING = "leave sooner when a category repeats"
WEAR = "each prior exposure"
UNSEEN = "leave partway through a page"
SENTENCES = {CAUSE, ASSOCIATION, ABSENT, UNKNOWN, UNSURE, MORE, LESS, NO_DIFFERENCE, LEAVING, WEAR, UNSEEN}


# A log must settle each sentence by design, whatever its seed.
#
# - `absent` needs λ's whole interval within 0.02 of zero. Users who click half of what they see bring the standard
#   error down to 0.003 or less, which leaves over four of them to chance. At the usual click rate it leaves one or two.
# - A rate of exactly 0 passes for wear in about one log of 300. So where wear is not the subject, it is planted a
#   little below 0. `TROUBLES` has the logs on which it is exactly 0.
CLEAR_CUT = {"kinds": ((3, 0),), "frequency": -0.02, "exit_rate": -0.003}
SENTENCE_CASES = {  # a log from a seed, the settings, and all that is to be said
    "fatigue": (partial(traffic, 6000, rate=0.15, **CLEAR_CUT), {}, {ASSOCIATION, MORE}),
    "fatigue under a shuffle": (
        partial(traffic, 6000, rate=0.15, turn=(0.6, 0.8), **CLEAR_CUT),
        {"randomized": True},
        {CAUSE, LESS},
    ),
    "items wear off": (
        partial(traffic, 9000, turn=SAME, **CLEAR_CUT | {"frequency": 0.3}),
        {},
        {ABSENT, NO_DIFFERENCE, WEAR},
    ),
    "repeats make people leave": (
        partial(traffic, 9000, turn=(0.87, 0.87), **CLEAR_CUT | {"exit_rate": 0.05}),
        {},
        {ABSENT, NO_DIFFERENCE, LEAVING},
    ),
    # A click lowers turning too, and pages are short enough for many to have none. Otherwise chance may give a
    # click the opposite part in turning, which rightly makes staying unknown.
    "leaving within a page": (
        partial(WHOLE_PAGES, 6000, sizes=(5,), turn=(0.9, 1), within=(0.87, 0.97), **CLEAR_CUT),
        {},
        {ABSENT, LESS, UNSEEN},
    ),
    "a personal ranker": (
        partial(TROUBLES["the best remaining item"].log, 20_000),
        {},
        {UNKNOWN, NO_DIFFERENCE},
    ),
    "too few users": (partial(traffic, 100, turn=SAME), {}, {UNSURE}),
}


@pytest.mark.parametrize("name", SENTENCE_CASES)
def test_each_sentence_is_said_only_where_it_is_true(tmp_path, few_draws, name):
    log, settings, said = SENTENCE_CASES[name]
    summary, text = findings(tmp_path, log(seed=2), **settings)
    assert {sentence for sentence in SENTENCES if re.search(sentence, text)} == said
    is_unknown = bool(said & {UNKNOWN, UNSURE})
    assert bool(summary["worlds"]["fitted"]["caveat"]) == is_unknown
    assert ("shuffled sessions would settle it" in text) == (is_unknown or ASSOCIATION in said)


def test_the_shuffled_rows_give_the_estimate_but_only_when_named(tmp_path):
    log = shuffled_too(traffic(8000, 3, tastes=(0, 0.35), ranker=by_category(best_first=0)), 4000, rate=0.2)
    named = estimated(tmp_path, log, columns={"randomized": "randomized"})
    assert named.claims.fatigue == "cause"
    assert named.estimates.fatigue_rate.holds(0.2)
    assert named.calibration.fatigue.impressions == log["randomized"].sum()
    assert estimated(tmp_path, log).claims.fatigue in ("association", "unknown")


def test_that_many_shuffled_sessions_do_settle_it(tmp_path):
    sessions = estimated(tmp_path, traffic(500, 4)).evidence.shuffled_sessions
    rate = estimated(tmp_path, traffic(sessions // 4, 5), randomized=True).estimates.fatigue_rate
    assert (rate.high - rate.low) / 2 == pytest.approx(0.02, rel=0.3)


def test_ranklens_has_no_fatigue_until_some_is_planted(tmp_path, real_data):
    log = pl.read_parquet(real_data / "ranklens" / "log.parquet")
    settings = {"log_end": "2022-01-01"}
    assert estimated(tmp_path, log, **settings).claims.fatigue == "absent"
    found = estimated(tmp_path, thinned(log, 0.03), randomized=True, **settings)
    assert found.claims.fatigue == "cause"
    assert found.estimates.fatigue_rate.value == pytest.approx(0.03, abs=0.005)


@pytest.mark.parametrize("name", [777, "crawler <b>"])
def test_a_bot_is_named_and_left_out_of_the_fits(tmp_path, name):
    log = traffic(6000, 6, rate=0.1)
    with_it = estimated(tmp_path, with_a_bot(log, name))
    without = estimated(tmp_path, log)
    assert with_it.tables["outsized_users"]["id"].to_list() == [str(name)]
    assert with_it.estimates.fatigue_rate.value == pytest.approx(
        without.estimates.fatigue_rate.value, abs=0.002
    )
    assert with_it.estimates.click_rate.value > without.estimates.click_rate.value + 0.03
    (warning,) = (
        warning for warning in with_it.warnings if repr(str(name)) in warning and "click rate" in warning
    )
    assert f"the click rate is {without.estimates.click_rate.value:.3f}" in warning
    assert without.tables["outsized_users"].is_empty()


@pytest.mark.parametrize("name", ["0", "-1", "00000000-0000-0000-0000-000000000000"])
def test_a_placeholder_id_is_named_however_few_its_rows(tmp_path, name):
    user = pl.when(pl.col("user") < 1003).then(pl.lit(name)).otherwise(pl.col("user").cast(pl.String))
    found = estimated(tmp_path, traffic(1000, 7).with_columns(user=user))
    assert found.tables["outsized_users"].select("id", "is_placeholder").rows() == [(name, True)]


def test_user_0_is_no_placeholder_among_users_1_2_and_3(tmp_path):
    log = traffic(1000, 7).with_columns(pl.col("user") - 1000)
    assert np.array_equal(np.unique(log["user"])[:4], range(4))
    assert estimated(tmp_path, log).tables["outsized_users"].is_empty()
