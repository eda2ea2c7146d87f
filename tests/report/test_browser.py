import csv

import polars as pl
import pytest

import fadcm
from fadcm import published
from tests.report.visible import is_on_first_screen, visible_words
from tests.support.ab_tests import ab_log

pytestmark = pytest.mark.figures
SCRIPT, FORMULA = "<script>alert(1)</script>", "=1+1"
OPEN_ALL = "document.querySelectorAll('details').forEach(fold => fold.open = true)"


@pytest.fixture(scope="module")
def log_file(tmp_path_factory, small_log):
    folder = tmp_path_factory.mktemp("report")
    names = {"0": SCRIPT, "1": FORMULA, "2": "007", "3": "'); drop table x; --"}
    log = pl.read_csv(small_log).with_columns(
        pl.col("item").cast(pl.String).replace(names), pid=pl.lit("synthetic_s")
    )
    log.with_columns(category=pl.format("<img src=x>{}", "category")).write_csv(folder / "log.csv")
    return folder / "log.csv"


@pytest.fixture(scope="module")
def estimated(log_file):
    """Only users with a click are kept, so the lift is withheld."""
    filtered = pl.read_csv(log_file, infer_schema=False).filter(
        (pl.col("click") == "true").any().over("user")
    )
    filtered.write_csv(path := log_file.with_name("filtered.csv"))
    return fadcm.estimate(path, out=log_file.parent / "it's [1] here*")


@pytest.fixture(scope="module")
def result(log_file, estimated):
    """The last of three runs in its workspace, so that the history page has all its charts."""
    settings = {"policies": list(published.EXPERIMENT_IV), "horizon": 300, "runs": 3, "draws": 2}
    workspace = estimated.folder.parents[1]
    fadcm.run(log_file, gap="5m", out=workspace, **settings)
    return fadcm.run(log_file, out=workspace, **settings)


@pytest.mark.parametrize(("page_name", "figures"), [("latest.html", 12), ("index.html", 4)])
def test_a_page_opens_cleanly_on_a_phone(result, browser, page_name, figures):
    page, problems = browser.new_page(viewport={"width": 375, "height": 700}), []
    page.on("console", lambda message: problems.append(message.text))
    page.on("pageerror", problems.append)
    page.on("dialog", problems.append)
    page.on(
        "request",
        lambda request: (
            request.is_navigation_request() or request.url.startswith("data:") or problems.append(request.url)
        ),
    )
    page.goto((result.folder.parents[1] / page_name).as_uri())
    inked = page.evaluate("""[...document.images].map(image => {
        const pen = new OffscreenCanvas(400, 300).getContext('2d');
        pen.drawImage(image, 0, 0, 400, 300);
        const pixels = pen.getImageData(0, 0, 400, 300).data;
        return pixels.filter((red, at) => at % 4 == 0 && Math.abs(red - pixels[at + 2]) > 40).length;
    })""")
    assert len(inked) == figures
    assert min(inked) > 50, "a figure has no coloured data"
    assert problems == []
    page.evaluate(OPEN_ALL)
    assert page.evaluate("document.documentElement.scrollWidth") == 375
    assert "synthetic" in page.inner_text("body").lower()
    assert page.locator("script").count() == 0
    if page_name == "latest.html":
        assert SCRIPT in page.locator("td").all_text_contents()


def test_an_ab_test_fits_a_phone_and_its_arms_stay_text(tmp_path, browser):
    log = ab_log(600, 0, lift=0.3).with_columns(pl.col("group").replace("treatment", SCRIPT))
    result = fadcm.evaluate(log, columns={"arm": "group", "value": "bid"}, treatment=SCRIPT, out=tmp_path)
    page = browser.new_page(viewport={"width": 375, "height": 700})
    page.goto(result.report.as_uri())
    assert page.evaluate("document.documentElement.scrollWidth") == 375
    assert (page.locator("script").count(), page.locator("#experiment img").count()) == (0, 1)
    assert SCRIPT in page.inner_text("#experiment")


def opened(browser, path):
    page = browser.new_page(viewport={"width": 1280, "height": 900})
    page.goto(path.as_uri())
    return page


@pytest.mark.parametrize("command", ["result", "estimated"])
def test_at_most_900_words_show_before_a_click(request, browser, command):
    page = opened(browser, request.getfixturevalue(command).report)
    words = visible_words(page)
    assert "f(h)" in words, "the text in figures must count"
    assert len(words) <= 900
    page.evaluate(OPEN_ALL)
    assert len(visible_words(page)) > 2 * len(words)


def test_run_has_the_decision_and_experiment_iv_on_its_first_screen(result, browser):
    page = opened(browser, result.report)
    for part in ("#synthetic", "#decision", "#experiment-iv img", "#experiment-iv"):
        assert is_on_first_screen(page, part), part
    text = page.inner_text("#experiment-iv")
    summary = result.summary
    ours = [f"{summary['estimates'][name]['value']:.3f}" for name in "gq"]
    ours += [f"{summary['worlds']['paper']['regret'][name]['mean']:,.0f}" for name in published.EXPERIMENT_IV]
    assert all(figure in text for figure in (*ours, "0.843", "0.823", "1,553.41", "1,677.37"))
    assert "not the paper's Taobao log" in text
    assert "10,000 users and this run 300" in text
    assert "(synthetic)" in (result.folder / "figures" / "experiment_IV.svg").read_text(encoding="utf-8")


def test_estimate_opens_with_the_decision_then_g_q_and_the_fatigue_curve(estimated, browser):
    page = opened(browser, estimated.report)
    parts = ("#decision", ".tiles", "img[alt='Chart: Fatigue curve']")
    assert all(is_on_first_screen(page, part) for part in parts)
    tops = [page.locator(part).bounding_box()["y"] for part in parts]
    assert tops == sorted(tops)
    assert all(
        f"{estimated.summary['estimates'][name]['value']:.3f}" in page.inner_text(".tiles") for name in "gq"
    )
    assert page.locator("#experiment-iv").count() == 0


@pytest.mark.parametrize("command", ["result", "estimated"])
def test_every_finding_and_warning_shows_without_a_click(request, browser, command):
    found = request.getfixturevalue(command)
    page = opened(browser, found.report)
    text = page.inner_text("body")
    assert [line for line in found.summary["findings"] + found.warnings if line not in text] == []
    assert is_on_first_screen(page, "a[href='#warnings']")


def test_a_list_whose_lift_is_withheld_is_folded_away(estimated, browser):
    page = opened(browser, estimated.report)
    assert "lift withheld" in page.inner_text("#serve")
    assert not page.locator("#serve table").is_visible()
    page.click("#serve > summary")
    assert page.locator("#serve table").is_visible()
    assert estimated.summary["grounds"]["list_withheld"] in page.inner_text("#serve")


def test_ids_stay_text_in_csv_and_exact_in_parquet(result):
    with (result.folder / "tables" / "catalogue.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert {"'=1+1", "'007", SCRIPT, "4"} <= {row["id"] for row in rows}
    assert {row["synthetic"] for row in rows} == {"true"}
    assert {FORMULA, "007", "'); drop table x; --"} <= set(result.table("catalogue")["id"])
