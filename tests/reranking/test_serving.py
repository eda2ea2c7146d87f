import json
import subprocess
import sys
import tarfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import fadcm
from fadcm.estimation.score_scale import scale_of
from fadcm.reading.ids import as_category
from fadcm.serving.ids import MISSING, all_spelled, spelled
from tests.support.requests import BY_COUNT, RECENT, USERS, document, shortfalls

ITEMS = ["a", "b", "c", "d"]
CATEGORIES = ["shoes", "shoes", "lamps", "hats"]
SCORES = [0.10, 0.09, 0.08, 0.05]
SIX = (ITEMS, CATEGORIES, SCORES, (), 3, None)  # the arguments before `values`


def rerank(typed, *request, **options):
    return fadcm.Reranker(typed).rerank(*(request or (ITEMS, CATEGORIES, SCORES)), **options)


def test_orders_worked_by_hand():
    tiring = document(discount=BY_COUNT)
    assert rerank(document()) == [0, 1, 2, 3]
    assert rerank(tiring) == [0, 2, 1, 3]  # 0.09 · exp(-0.2) = 0.074 lies between 0.08 and 0.05
    assert rerank(tiring, seen=["shoes", "gloves", None, "shoes"], length=2) == [2, 0]
    assert rerank(document(discount=BY_COUNT, powers={"shoes": 0})) == [0, 1, 2, 3]
    assert rerank(document(recent=RECENT), seen=["shoes", "hats"], length=1) == [2]  # 0.1 · 0.75 < 0.08
    assert rerank(document(recent=RECENT), seen=["shoes", "hats", "hats"], length=1) == [
        0
    ]  # 0.1 · 0.9 > 0.08
    assert rerank(document(corrections={"d": 3})) == [3, 0, 1, 2]
    assert rerank(document(), surface="rail", length=2) == [1, 0]  # its second slot is looked at more
    assert rerank(document(), surface="unheard of", length=2) == [0, 1]
    assert rerank(document(exit_rate=0.05), length=2) == [0, 2]  # a repeat would cost 0.03 later clicks


def test_values_and_pins_worked_by_hand():
    tiring = document(discount=BY_COUNT)
    assert rerank(document(), values=[1, 2, 0, 3]) == [1, 3, 0, 2]  # 0.18, 0.15, 0.10, 0
    assert rerank(tiring, pinned={0: 1}, length=3) == [1, 0, 2]  # 0.1 · exp(-0.2) = 0.082 > 0.08
    assert rerank(tiring, pinned={0: 1}, seen=["shoes"], length=2) == [1, 2]  # the pinned shoes tire too
    assert rerank(tiring, ITEMS, CATEGORIES, [*SCORES[:3], None], values=[1, 1, 1, None], pinned={1: 3}) == [
        0,
        3,
        2,
        1,
    ]
    leaving = document(exit_rate=0.05)
    assert rerank(leaving, length=2, values=[500] * 4) == rerank(leaving, length=2), (
        "the currency is irrelevant"
    )


def test_format_2_puts_scores_on_one_scale_and_removes_their_fatigue():
    logits = {"own": np.log(SCORES[::-1]).tolist(), "common": SCORES[::-1]}
    second = {"format": 2, "score_maps": {"app": logits}, "score_fatigue": {"rate": 0.2, "is_factor": True}}
    typed = document(discount=BY_COUNT) | second
    assert rerank(typed, ITEMS, CATEGORIES, np.log(SCORES), surface="app") == rerank(typed) == [0, 2, 1, 3]
    tired = np.array(SCORES) * np.exp([-0.2, -0.2, 0, 0])  # 0.082 is still above 0.08, unless it tires twice
    assert rerank(typed, ITEMS, CATEGORIES, tired, ["shoes"], 1) == [0]
    assert rerank(typed | {"format": 1}, ITEMS, CATEGORIES, tired, ["shoes"], 1) == [2]


@pytest.mark.parametrize("name", USERS)
def test_with_values_and_a_pin_it_is_near_brute_force_too(name):
    typed = document(**USERS[name])
    assert shortfalls(fadcm.Reranker(typed), typed, 7, 4, 60, 0, has_bids=True).mean() < 0.01


def test_without_scores_an_unseen_item_has_its_categorys_relevance():
    request = ["boot", "sandal", "lamp", "kite"], ["shoes", "shoes", "lamps", "toys"]
    assert rerank(document(), *request) == [2, 1, 0, 3]
    unscored = document() | {"calibration": None}
    assert rerank(unscored, *request, [-5, 7, 0, 100]) == [3, 1, 2, 0], (
        "scores of unknown scale keep their order"
    )


@pytest.mark.filterwarnings("ignore:A request")
def test_scores_beyond_the_calibration_keep_their_order_and_no_category_never_tires():
    assert rerank(document(), ITEMS, CATEGORIES, [2, -np.inf, 1e-9, np.inf]) == [3, 0, 2, 1]
    assert rerank(document(discount=[1, 0]), ITEMS, [None, None, "", "x"], SCORES, seen=[None, ""]) == [
        0,
        1,
        2,
        3,
    ]
    assert rerank(document(discount=[1, 0]), ITEMS, ["x"] * 4, SCORES[::-1]) == [3, 2, 1, 0]


def test_any_sequence_serves_and_nothing_is_changed():
    scores = np.array(SCORES)
    order = rerank(document(discount=BY_COUNT), np.arange(4), iter(CATEGORIES), scores, seen=None, length=99)
    assert (order, scores.tolist()) == ([0, 2, 1, 3], SCORES)
    assert {type(index) for index in order} == {int}
    assert rerank(document(), [], [], []) == rerank(document(), length=0) == []


@pytest.mark.parametrize("name", USERS)
def test_small_requests_are_within_a_percent_of_brute_force(name):
    typed = document(**USERS[name])
    for candidates, length in ((7, 4), (5, 5)):
        behind = shortfalls(fadcm.Reranker(typed), typed, candidates, length, 60, 0)
        assert behind.mean() < (1e-4 if name == "count fatigue" else 0.01)


@pytest.mark.parametrize("name", USERS)
def test_every_order_has_each_candidate_at_most_once(name):
    rng = np.random.default_rng(0)
    reranker = fadcm.Reranker(document(**USERS[name]))
    for count in (1, 2, 3, 9, 11, 30, 80):
        for length in {1, 2, count // 2, count}:
            categories, seen = (rng.integers(3, size=size).astype(str) for size in (count, rng.integers(5)))
            order = reranker.rerank(range(count), categories, rng.random(count), seen, length)
            assert len(order) == len(set(order) & set(range(count))) == min(length, count)
            pinned = dict(zip(rng.permutation(len(order))[:3], rng.permutation(count), strict=False))
            order = reranker.rerank(range(count), categories, rng.random(count), seen, length, pinned=pinned)
            assert len(set(order)) == min(length, count)
            assert all(order[slot] == candidate for slot, candidate in pinned.items())


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ((ITEMS, CATEGORIES[:3]), "4 items but 3 categories"),
        ((ITEMS, CATEGORIES, SCORES[:2]), "4 items but 2 scores"),
        ((ITEMS, CATEGORIES, [0.1, float("nan"), 0.1, 0.1]), "item 'b', at index 1, is NaN"),
        ((ITEMS, CATEGORIES, [0.1, None, 0.1, 0.1]), "item 'b', at index 1, is NaN"),
        ((ITEMS, CATEGORIES, ["high"] * 4), "list of numbers"),
        ((ITEMS, CATEGORIES, SCORES, "shoes"), "seen must be a list"),
        ((ITEMS, CATEGORIES, SCORES, (), -1), "length must be"),
        ((*SIX, [1, 2]), "4 items but 2 values"),
        ((*SIX, [1, -2, 1, 1]), "item 'b', at index 1, is -2.0"),
        ((*SIX, [1, 1, None, 1], {0: 1}), "item 'c', at index 2, is nan"),
        ((*SIX, [1, 1, 1, float("inf")]), "item 'd', at index 3, is inf"),
        ((*SIX, None, [0]), "pinned must map slots"),
        ((*SIX, None, {3: 0}), "the slot 3, but the page has 3 slots"),
        ((*SIX, None, {0: "a"}), "not an index into the 4 candidates"),
        ((*SIX, None, {0: -1}), "not an index into the 4 candidates"),
        ((*SIX, None, {0: 1, 2: 1}), "one candidate in two slots"),
    ],
)
def test_a_bad_request_is_refused_with_its_cause(request_, message):
    with pytest.raises(fadcm.InputError, match=message):
        rerank(document(), *request_)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "cannot read"),
        ('{"format": 1', "valid JSON"),
        ('{"format": 1, "g": 0.8}', "not a re-ranker"),
        (json.dumps(document() | {"format": 3}), "Upgrade fadcm"),
        ('{"format": 3}', "upgrade fadcm-serving"),
        (json.dumps(document() | {"format": 2}), "the key 'score_maps' is missing"),
        (json.dumps(document(discount=[1, 1.5])), "fatigue: it holds a number outside"),
        (json.dumps(document() | {"page": {}}), "page: the key 'attention' is missing"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, text, message):
    if text:
        (tmp_path / "reranker.json").write_text(text)
    with pytest.raises(fadcm.InputError, match=f"reranker.json: .*{message}"):
        fadcm.Reranker.load(tmp_path / "reranker.json")


def test_threads_can_share_one():
    rng = np.random.default_rng(0)
    reranker = fadcm.Reranker(document(discount=BY_COUNT, recent=RECENT))
    requests = [(range(12), rng.integers(3, size=12), rng.random(12), ["0"], 6) for _ in range(300)]
    alone = [reranker.rerank(*request) for request in requests]
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(8) as pool:
            assert list(pool.map(lambda request: reranker.rerank(*request), requests)) == alone
    finally:
        sys.setswitchinterval(interval)


def test_serving_imports_numpy_alone(tmp_path):
    (tmp_path / "reranker.json").write_text(json.dumps(document(recent=RECENT)))
    program = (
        "import sys; before = set(sys.modules); import fadcm\n"
        "print(fadcm.Reranker.load('reranker.json').rerank(['a', 'b'], ['x', 'x'], [0.1, 0.2]))\n"
        "print(sorted({name.partition('.')[0] for name in set(sys.modules) - before} - sys.stdlib_module_names))"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True).splitlines()
    assert printed[0] == "[1, 0]"
    assert [name for name in json.loads(printed[1].replace("'", '"')) if "cython" not in name] == [
        "fadcm",
        "numpy",
    ]


def test_ids_and_categories_are_spelled_as_the_logs_reader_spells_them():
    columns = [
        [
            "7",
            " 7 ",
            "7.00",
            "007",
            "-7.0",
            "7.5",
            "1.2345678E7",
            "1e+05",
            "1.23457E+11",
            "",
            "NULL",
            "NA",
            None,
        ],
        ["e\u0301", "\u00a0a b\0", "a.b", "(not set)"],
        [7.0, 0.0, 7.5, 1e15, float("nan"), None],
        [7, -7, None],
        [b"7", b" a"],
        [b"\xff\x01"],
        [True, False],
        [["20", "43"], ["a"], []],
        [[20, 43], [1, None]],
    ]
    for values in columns:
        logged = [text or "" for text in as_category(pl.Series(values))]
        assert list(map(spelled, values)) == logged
        assert [text if text not in MISSING else "" for text in all_spelled(values)] == logged


@pytest.mark.parametrize(
    "seven", [7, 7.0, np.float32(7), np.int8(7), b"7", "7 ", "7.0", ["7"], np.array([7])]
)
def test_a_category_or_an_item_matches_however_it_is_typed(seven):
    tiring = document(discount=BY_COUNT, corrections={"7": 3})
    assert rerank(tiring, ITEMS, [seven, "7", "8", "9"], SCORES, length=2) == [0, 2]
    assert rerank(tiring, ITEMS, ["7", "7", "8", "9"], SCORES, [seven, seven], 1) == [2]
    assert rerank(tiring, [*ITEMS[:3], seven], CATEGORIES, SCORES, length=1) == [3]


@pytest.mark.parametrize("missing", [pd.NA, float("nan"), "NULL", " ", []])
def test_missing_categories_never_tire(missing):
    assert rerank(document(discount=[1, 0]), ITEMS, [missing] * 3 + ["x"], SCORES, [missing]) == [0, 1, 2, 3]


def test_an_item_that_is_offered_twice_is_served_once():
    request = ["a", "b", "a ", "d"], CATEGORIES, SCORES
    assert rerank(document(), *request, length=3) == rerank(document(), *request) == [0, 1, 3]
    assert rerank(document(), *request, length=3, pinned={1: 2}) == [1, 2, 3]
    assert rerank(document(), [None] * 4, CATEGORIES, SCORES) == [0, 1, 2, 3]


@pytest.mark.parametrize("learned", ["probability", "logit"])
@pytest.mark.parametrize("given", ["probability", "logit", "percentage"])
def test_scores_on_another_scale_keep_their_order_with_one_warning(learned, given):
    scales = {
        "probability": lambda p: p,
        "logit": lambda p: np.log(p / (1 - p)),
        "percentage": lambda p: 100 * p,
    }
    rng = np.random.default_rng(0)
    probability = np.sort(0.05 * rng.lognormal(0, 0.5, (300, 30)))[:, ::-1].clip(max=0.9)
    shown = probability[:, :6].ravel()
    knots = scale_of(scales[learned](shown), rng.random(len(shown)) < shown).knots
    typed = document(discount=[1, 0.1])
    typed["calibration"] |= {
        "scores": knots.tolist(),
        "log_chances": np.linspace(-5, -1, len(knots)).tolist(),
    }
    reranker = fadcm.Reranker(typed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pages = [
            reranker.rerank(range(30), [0, 0, *range(28)], each, length=6)
            for each in scales[given](probability)
        ]
    kept = sum(page == [0, 1, 2, 3, 4, 5] for page in pages)
    assert (kept, len(caught)) == ((0, 0) if learned == given else (300, 1))


def test_the_kept_order_has_its_values_and_pins():
    with pytest.warns(RuntimeWarning, match="about 9, but the re-ranker has learned a scale"):
        assert rerank(document(), ITEMS, CATEGORIES, [10, 9, 8, 5], values=[1, 2, 0, 3], pinned={1: 2}) == [
            1,
            2,
            3,
            0,
        ]
    with pytest.warns(RuntimeWarning):
        assert rerank(document(), ITEMS, CATEGORIES, np.log(SCORES), values=[1, 2, 0, 3]) == [1, 3, 0, 2]


def test_the_id_depends_on_the_model_alone():
    typed = document(discount=BY_COUNT)
    rewritten = dict(reversed(json.loads(json.dumps(typed)).items())) | {"going_on": 1.0, "synthetic": True}
    assert fadcm.Reranker(typed).id == fadcm.Reranker(rewritten).id != fadcm.Reranker(document()).id
    assert fadcm.Reranker(typed | {"id": "abc"}).id == "abc"


def test_fadcm_serving_builds_from_its_sdist_and_serves_with_numpy_alone(tmp_path):
    def build(folder, target):
        subprocess.run(
            [sys.executable, "-m", "hatchling", "build", "-t", target, "-d", tmp_path], cwd=folder, check=True
        )

    build(Path(__file__).parents[2] / "serving", "sdist")
    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as sdist:
        sdist.extractall(tmp_path / "source", filter="data")
    build(next((tmp_path / "source").iterdir()), "wheel")
    (tmp_path / "reranker.json").write_text(json.dumps(document(discount=BY_COUNT)))
    program = (
        f"import sys; sys.path.insert(0, {str(next(tmp_path.glob('*.whl')))!r}); sys.modules['fadcm'] = None\n"
        "import fadcm_serving, importlib.metadata\n"
        f"print(fadcm_serving.Reranker.load('reranker.json').rerank({ITEMS}, {CATEGORIES}, {SCORES}))\n"
        "print(importlib.metadata.requires('fadcm-serving'), fadcm_serving.__version__)"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert printed == f"[0, 2, 1, 3]\n['numpy>=1.26'] {fadcm.__version__}\n"
