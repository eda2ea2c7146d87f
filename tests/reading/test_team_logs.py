"""Synthetic logs with scores, as teams keep them. Each is read as its clean twin, or says how it would be."""

import json
import re
import shlex
import warnings

import numpy as np
import polars as pl
import pytest

import fadcm
from fadcm import InputError
from fadcm.decision import blockers
from fadcm.sessions import stretches
from fadcm.store.category_hints import about_categories
from fadcm.store.parts import Bucket, read_bucket
from tests.support.running import counted, estimated, ingested, sessions_of

KINDS = np.array(["art", "cars", "food", "maps", "pets", "toys"])
SCORE = {"columns": {"score": "score"}}
CATEGORY, ITEM, POSITION, TIME = map(pl.col, ("category", "item", "position", "time"))


def feed(users=250):
    """Pages of the best five of eight candidates, a minute apart. Times are in milliseconds."""
    rng = np.random.default_rng(0)
    quality = rng.normal(-1.5, 0.6, 90)
    pages = []
    for user in range(users):
        for start in rng.integers(0, 3 * 86_400, 2):
            for page in range(rng.geometric(0.5)):
                item = rng.choice(90, 8, replace=False)
                score = (1 / (1 + np.exp(-quality[item] - rng.normal(0, 0.4, 8)))).round(3)
                order = np.argsort(-score)
                pages.append(
                    (
                        user,
                        1000 * (1_700_000_000 + int(start) + 60 * page),
                        item[order].tolist(),
                        score[order].tolist(),
                    )
                )
    rows = pl.DataFrame(pages, ["user", "time", "item", "score"], orient="row").explode("item", "score")
    return rows.with_columns(
        category=KINDS[rows["item"].to_numpy() % 6],
        position=np.arange(len(rows)) % 8 + 1,
        click=rng.random(len(rows)) < rows["score"].to_numpy(),
    )


OFFERED = feed()
LOG = OFFERED.filter(POSITION <= 5)
OFFERED = OFFERED.drop("position", "click")
ITEMS = LOG.select("item", "category").unique()


def saved(folder, frame, name="log.csv", **options):
    write = {"csv": frame.write_csv, "parquet": frame.write_parquet, "jsonl": frame.write_ndjson}
    write[name.split(".")[-1]](folder / name, **options)
    return folder / name


def advised(said, flag):
    """The value that these messages first give for a flag, as a shell would pass it."""
    return shlex.split(re.search(rf'{flag} ("(?:\\.|[^"])*"|[^\s,;]+)', " ".join(said))[1])[0]


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return counted(tmp_path_factory.mktemp("clean"), LOG, **SCORE)


def test_a_clean_log_gets_no_warning(tmp_path, clean):
    assert not clean.warnings
    assert not category_warnings(tmp_path, LOG)[0]


def category_warnings(folder, log, **settings):
    stored, sessions, loaded, _ = sessions_of(folder, log, **settings)
    names = sessions.items.category_names[1:]
    return [*about_categories(stored, names, loaded)], set(names)


TAG = (ITEM % 7).cast(pl.String)


@pytest.mark.parametrize(
    "compound",
    [
        CATEGORY + "|tag" + TAG,
        CATEGORY + " > part " + TAG + " > all",
        "/" + CATEGORY + "/" + TAG,
        pl.format("['{}', 'tag{}']", CATEGORY, TAG),
        pl.concat_list(CATEGORY, TAG),
    ],
)
def test_tags_and_paths_are_named_with_a_fix(tmp_path, compound):
    log = LOG.with_columns(category=compound)
    said, _ = category_warnings(tmp_path, log)
    assert "which leaves 6" in said[0]
    assert category_warnings(tmp_path, log, derive=advised(said, "--derive")) == ([], set(KINDS))
    assert not category_warnings(tmp_path, log, derive="category=category")[0]


def test_a_placeholder_is_named_with_a_fix_and_ordinary_names_are_not(tmp_path):
    log = LOG.with_columns(category=pl.when(ITEM < 20).then(pl.lit("(no genres listed)")).otherwise(CATEGORY))
    said, _ = category_warnings(tmp_path, log)
    assert category_warnings(tmp_path, log, derive=advised(said, "--derive")) == ([], set(KINDS))
    ordinary = dict(
        zip(
            KINDS,
            ["Food, drink", "Home, garden", "AC/DC", "Toys, games", "Other", "Unknown Pleasures"],
            strict=True,
        )
    )
    assert not category_warnings(tmp_path, LOG.with_columns(CATEGORY.replace(ordinary)))[0]


TILES = LOG.with_columns(TIME + 400 * (POSITION - 1))
AGAIN = pl.concat(
    [LOG, LOG.filter(POSITION <= 3, pl.col("user") % 2 == 0).with_columns(TIME + 3000, click=False)]
)


@pytest.mark.parametrize(
    ("log", "cause"), [(TILES, "has its own time"), (AGAIN, "logged again seconds later")]
)
def test_a_page_that_is_logged_at_several_times_is_named_and_joined(tmp_path, clean, log, cause):
    (warning,) = counted(tmp_path, log, **SCORE).warnings
    assert cause in warning
    joined = counted(tmp_path, log, page_gap=advised([warning], "--page-gap"), **SCORE)
    assert not joined.warnings
    for name in ("impressions", "clicks", "pages", "sessions"):
        assert getattr(joined.counts, name) == getattr(clean.counts, name)
    assert joined.exits == clean.exits


def test_a_page_gap_keeps_quick_pages_apart_and_joins_across_files(tmp_path, clean, monkeypatch):
    assert counted(tmp_path, LOG, page_gap="2m").counts.pages > 0.93 * clean.counts.pages
    monkeypatch.setattr(stretches, "LEAST_ROWS", 1)
    edge = 1_700_100_000_000  # on a quarter of an hour, where stretches end
    log = pl.concat(
        [TILES, TILES.head(5).with_columns(user=pl.lit(999, pl.Int64), time=edge + 400 * (POSITION - 3))]
    )
    parts = [saved(tmp_path, log.filter((edge > TIME) == early), f"{early}.csv") for early in (True, False)]
    assert len(stretches.stretches_of(ingested(tmp_path, *parts))) > 1
    assert counted(tmp_path, *parts, page_gap="1s").essence == counted(tmp_path, log, page_gap="1s").essence


def test_bots_get_a_hint_and_a_row_number_is_no_request(tmp_path, clean):
    bots = LOG.with_columns(pl.col("user") + 1000, click=False, is_bot=True)
    log = saved(tmp_path, pl.concat([LOG.with_columns(is_bot=pl.lit(None, pl.Boolean)), bots]))
    where = advised(counted(tmp_path, log, **SCORE).warnings, "--where")
    assert counted(tmp_path, log, where=where, **SCORE).essence == clean.essence
    (warning,) = counted(tmp_path, TILES.with_row_index("id"), **SCORE).warnings
    assert "request=NAME" in warning


def test_evaluate_names_a_score_that_is_the_wrong_way_round(tmp_path):
    shuffled = LOG.with_columns(
        position=np.random.default_rng(1).random(len(LOG)), distance=1 - pl.col("score")
    )
    settings = {"out": tmp_path / "out", "randomized": True, "top": 2}
    log = saved(tmp_path, shuffled)
    wrong = fadcm.evaluate(log, columns={"score": "distance"}, **settings)
    fixed = fadcm.evaluate(
        log, columns={"score": "distance"}, derive=advised(wrong.warnings, "--derive"), **settings
    )
    assert not any("lower for clicks" in warning for warning in fixed.warnings)
    assert fixed.summary["evaluation"]["ips"]["value"] > 1.2 * wrong.summary["evaluation"]["ips"]["value"]


def test_scores_beyond_seven_digits_are_named_with_a_fix(tmp_path):
    log = LOG.with_columns(pl.col("score") + 1e8)
    found = estimated(tmp_path, log, **SCORE)
    assert not any("same value" in warning for warning in found.warnings)
    assert "given but ignored" in blockers._score_step(found.analysis.inputs.traits)
    fixed = estimated(tmp_path, log, derive=advised(found.warnings, "--derive"), **SCORE)
    assert np.sort(fixed.sample.score) == pytest.approx(LOG["score"].sort(), abs=1e-6)


@pytest.mark.parametrize("odd", ["1e300", "-inf", "error"])
def test_an_unusable_score_leaves_its_row_and_is_counted(tmp_path, odd):
    is_odd = pl.int_range(pl.len()) % 100 == 0
    log = LOG.with_columns(score=pl.when(is_odd).then(pl.lit(odd)).otherwise(pl.col("score").cast(pl.String)))
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        found = estimated(tmp_path, log, **SCORE)
    count = len(LOG.filter(is_odd))
    assert found.counts.impressions == len(LOG)
    assert np.isinf(found.sample.score).sum() == count
    assert f"{count} rows have an infinite, huge or unreadable score, such as '{odd}'" in found.warnings[0]


def test_where_many_scores_are_missing_that_is_the_next_step(tmp_path):
    score = pl.when(pl.Series(np.random.default_rng(0).random(len(LOG)) > 0.45)).then("score")
    found = estimated(tmp_path, LOG.with_columns(score=score), subjects=["reranker"], **SCORE)
    assert "Log a score for every impression" in found.reranker.obstacle.step


def test_two_models_scales_are_named_with_their_column(tmp_path):
    is_new = pl.col("user") % 2 == 0
    logit = (pl.col("score") / (1 - pl.col("score"))).log()
    log = LOG.with_columns(score=pl.when(is_new).then(logit).otherwise("score"), ranker_version=is_new)
    assert "--column surface=ranker_version" in " ".join(estimated(tmp_path, log, **SCORE).warnings)
    fixed = estimated(tmp_path, log, columns={"score": "score", "surface": "ranker_version"})
    assert "scales of two models" not in " ".join(fixed.warnings)


def test_a_missing_position_makes_its_pages_order_unknown_and_keeps_its_click(tmp_path):
    is_lost = (pl.col("user") < 20) & (POSITION == 2)
    log = LOG.with_columns(position=pl.when(~is_lost).then(POSITION), click=False)
    clicks = saved(tmp_path, LOG.filter("click").select("user", "time", "item", "position"), "clicks.csv")
    found = estimated(tmp_path, log.drop("click", "score"), clicks=clicks)
    assert (found.counts.impressions, found.counts.clicks) == (len(LOG), LOG["click"].sum())
    assert (found.sample.size == 5).sum() == len(LOG.filter(pl.col("user") < 20))
    assert f"{len(LOG.filter(is_lost))} rows have a missing or unreadable position" in found.warnings[0]


def test_three_decimals_after_a_comma_need_semicolons_or_a_flag(tmp_path):
    log = LOG.with_columns(pl.col("score") + 1)
    right = counted(tmp_path, log, **SCORE).essence
    commas = {"decimal_comma": True, "float_precision": 3}
    assert counted(tmp_path, saved(tmp_path, log, separator=";", **commas), **SCORE).essence == right
    tabs = saved(tmp_path, log, "tabs.csv", separator="\t", **commas)
    derive = advised(counted(tmp_path, tabs, **SCORE).warnings, "--derive")
    assert counted(tmp_path, tabs, derive=derive, **SCORE).essence == right


def candidates_of(folder, candidates, **settings):
    log = ingested(folder, saved(folder, LOG), candidates=candidates, **SCORE | settings)
    rows = read_bucket(log.parts_of("candidates"), Bucket(0, 0), ["user", "time", "item", "score"])
    categories = pl.read_parquet(log.paths("categories", "candidates"))
    return (
        sorted(rows.select("user", "time", "item", "score").rows()),
        set(categories["category"]),
        log.warnings,
    )


LISTS = OFFERED.group_by("user", "time").agg("item", "score", "category")
OBJECTS = OFFERED.group_by("user", "time").agg(offers=pl.struct("item", "score", "category"))


def as_text(frame, spell):
    lists = [name for name, kind in frame.schema.items() if kind == pl.List]
    return frame.with_columns(pl.Series(name, map(spell, frame[name].to_list()), pl.String) for name in lists)


def athena(values):
    return str(values).replace("'", "").replace(": ", "=")


@pytest.mark.parametrize(
    ("name", "frame"),
    [
        ("athena.csv", as_text(LISTS, athena)),
        ("snowflake.csv", as_text(LISTS, lambda values: json.dumps(values, indent=2))),
        ("postgres.csv", as_text(LISTS, lambda values: "{" + ",".join(map(str, values)) + "}")),
        ("objects.jsonl", OBJECTS),
        ("objects.parquet", OBJECTS.rename({"offers": "item"})),
        ("athena objects.csv", as_text(OBJECTS, athena)),
        ("pandas objects.csv", as_text(OBJECTS, str)),
        ("snowflake objects.csv", as_text(OBJECTS, lambda values: json.dumps(values, indent=2))),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_candidates_may_be_lists_in_text_or_objects(tmp_path, name, frame):
    right = sorted(OFFERED.select("user", TIME * 1000, "item", "score").rows())
    assert candidates_of(tmp_path, saved(tmp_path, frame, name)) == (right, set(KINDS), ())


def test_a_flag_applies_to_the_tables_that_have_its_columns(tmp_path):
    right = candidates_of(tmp_path, saved(tmp_path, OFFERED, "right.csv"))
    other = saved(tmp_path, OFFERED.rename({"item": "sku", "score": "pctr"}), "other.csv")
    assert candidates_of(tmp_path, other, columns={"item": "sku", "score": "pctr"}) == right
    assert candidates_of(tmp_path, other, derive=["item=sku", "score=pctr::double"]) == right
    for wrong, message in (
        ({"columns": {"item": "skew"}}, "no column 'skew'"),
        ({"derive": "x=skew"}, '"skew" not found'),
    ):
        with pytest.raises(InputError, match=message):
            candidates_of(tmp_path, tmp_path / "right.csv", **wrong)


def test_a_file_that_a_flag_passes_over_is_named(tmp_path):
    files = (
        saved(tmp_path, LOG.drop("score"), "old.csv"),
        saved(tmp_path, LOG.with_columns(TIME + 1), "new.csv"),
    )
    (warning,) = ingested(tmp_path, *files, **SCORE).warnings
    assert re.fullmatch(r"No column 'score' is in .*old.csv, so those rows have no score.", warning)
    (warning,) = ingested(
        tmp_path, *files, derive="click=score::double > 0.3", columns={"score": ""}
    ).warnings
    assert "old.csv, the column click is used as it is written" in warning


@pytest.mark.parametrize(
    ("logged", "listed", "derive"),
    [
        (ITEM, ITEM, "category=split_part(category || '|x', '|', 1)"),
        (
            pl.format("sku-{}", ITEM),
            pl.format("sku-{}", ITEM),
            "item=replace(item, 'sku-', '')",
        ),  # for both tables
        (ITEM + 1, ITEM, "item=item::int - 1"),  # for the log alone
        (pl.format("{}", ITEM), ITEM, "item=string_split(item, ' ')[1]"),
    ],
)
def test_derive_reaches_the_item_table_where_that_makes_it_match(tmp_path, clean, logged, listed, derive):
    log = saved(tmp_path, LOG.drop("category").with_columns(item=logged))
    items = saved(tmp_path, ITEMS.with_columns(item=listed), "items.csv")
    assert counted(tmp_path, log, items=items, derive=derive, **SCORE).catalogue.equals(clean.catalogue)


def test_a_log_that_is_empty_or_also_the_candidates_says_so(tmp_path):
    candidates = saved(tmp_path, LOG, "both.csv")
    (tmp_path / "empty.csv").touch()
    with pytest.raises(InputError, match=r"empty\.csv: is empty"):
        ingested(tmp_path, tmp_path / "empty.csv", candidates=candidates)
    with pytest.raises(InputError, match="both as the log and as --candidates"):
        ingested(tmp_path, candidates, candidates=candidates)


def test_a_spark_vector_gets_advice_that_works(tmp_path, clean):
    vector = pl.struct(type=1, size=None, indices=None, values=pl.concat_list(1 - pl.col("score"), "score"))
    log = LOG.with_columns(probability=vector).drop("score")
    columns = {"score": "probability"}
    with pytest.raises(InputError, match="Spark vector") as refusal:
        counted(tmp_path, log, columns=columns)
    assert (
        counted(tmp_path, log, columns=columns, derive=advised([str(refusal.value)], "--derive")).essence
        == clean.essence
    )
