import csv

import polars as pl
import pytest

import fadcm

SCRIPT, FORMULA = "<script>alert(1)</script>", "=1+1"


@pytest.fixture(scope="module")
def result(tmp_path_factory, small_log):
    folder = tmp_path_factory.mktemp("report")
    names = {"0": SCRIPT, "1": FORMULA, "2": "007", "3": "'); drop table x; --"}
    log = pl.read_csv(small_log).with_columns(
        pl.col("item").cast(pl.String).replace(names), pid=pl.lit("synthetic_s")
    )
    log.with_columns(category=pl.format("<img src=x>{}", "category")).write_csv(folder / "log.csv")
    settings = {
        "policies": ["random", "fa-dcm"],
        "horizon": 300,
        "runs": 3,
        "draws": 2,
        "out": folder / "it's [1] here*",
    }
    fadcm.run(folder / "log.csv", gap="5m", **settings)
    return fadcm.run(folder / "log.csv", **settings)


@pytest.mark.parametrize(("page_name", "figures"), [("latest.html", 11), ("index.html", 4)])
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
    assert page.evaluate("document.documentElement.scrollWidth") == 375
    assert "synthetic" in page.inner_text("body").lower()
    assert page.locator("script").count() == 0
    if page_name == "latest.html":
        assert SCRIPT in page.locator("td").all_text_contents()


def test_the_contents_follow_the_order_of_the_page(result, browser):
    page = browser.new_page()
    page.goto(result.report.as_uri())
    linked = page.locator("nav a").evaluate_all("links => links.map(link => link.hash.slice(1))")
    on_the_page = page.locator("[id]").evaluate_all("parts => parts.map(part => part.id)")
    assert {"reranker", "serve"} <= set(linked)
    assert [anchor for anchor in on_the_page if anchor in linked] == linked


def test_ids_stay_text_in_csv_and_exact_in_parquet(result):
    with (result.folder / "tables" / "catalogue.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert {"'=1+1", "'007", SCRIPT, "4"} <= {row["id"] for row in rows}
    assert {row["synthetic"] for row in rows} == {"true"}
    assert {FORMULA, "007", "'); drop table x; --"} <= set(result.table("catalogue")["id"])
