"""Write the archive that the compatibility tests open. Run it once a release, with that release installed.

Usage: FOLDER ARCHIVE. A workspace records where it was made, so give a neutral FOLDER, such as /srv/fadcm.
"""

import json
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import polars as pl

import fadcm
from tests.support.decisions import shuffled_log
from tests.support.feeds import Feed
from tests.support.traffic import traffic
from tests.support.worlds import make_world, with_terms

SETTINGS = """format = 1
gap = "20m"
categories = 3
items_per_category = 4
policies = ["random", "fa-dcm:radius=0.25", "explore-then-exploit:beta=tuned"]
horizon = 200
runs = 3
draws = 2
out = "workspace"

[columns]
user = "visitor"
"""
EVERY_TERM = {
    "attention": [1, 0.9, 0.8],
    "exit_fatigue_rate": 0.05,
    "kinds": [{"share": 0.7, "clicks": 0.5, "stay": 0.8}, {"share": 0.3, "clicks": 2, "stay": 1.5}],
    "pages": {
        "sizes": [{"size": 1, "share": 0.4}, {"size": 2, "share": 0.6, "stay": 1.2}],
        "turn_after_click": [0.8, 0.7],
        "turn_after_none": [0.6],
        "attention": [1, 0.7],
        "g_examined": 0.95,
        "q_examined": 0.9,
    },
    "surfaces": [
        {"name": "home", "share": 0.6, "clicks": 0.8, "stay": 1.0},
        {"name": "search", "share": 0.4, "clicks": 1.3, "stay": 0.7},
    ],
    "recent": [0.7, 0.85, 0.95],
    "category_fatigue": [{"category": "c001", "power": 1.5}],
}
EVERY_KEY = {  # of a re-ranker, beside those that the feed gives it
    "fatigue": {"discount": [1, 0.8, 0.7], "powers": {"c1": 1.4}, "recent": [0.7, 0.85], "exit_rate": 0.02},
    "going_on": 0.95,
    "surfaces": {"home": {"attention": [0.9, 1.2, 1.0, 0.7], "later_clicks": 0.8}},
}
COMMANDS = [  # each with its exit status
    ("run log.csv", 0),
    ("replay shop.json", 0),
    ("evaluate shuffled.csv --randomized --ranking scores.csv --top 3", 0),
    ("estimate feed.parquet --column score=score --candidates candidates.parquet", 0),
    ("estimate absent.csv", 2),  # so that status.json holds a failure
]


def anonymous(entry):
    entry.uid = entry.gid = entry.mtime = 0
    entry.uname = entry.gname = ""
    return entry


def requests(count):
    """Keywords of `rerank`. Some lack the scores, a category, a length or a known surface."""
    rng = np.random.default_rng(7)
    categories = [None, *(f"c{number}" for number in range(6))]
    for number in range(count):
        size = int(rng.choice([1, 4, 8, 30, 70]))
        yield {
            "items": [str(item) for item in rng.choice(80, size, replace=False)],
            "categories": rng.choice(categories, size).tolist(),
            "scores": rng.lognormal(-2.5, 0.7, size).round(4).tolist() if number % 4 else None,
            "seen": rng.choice(categories, number % 9).tolist(),
            "length": [6, 3, 12, None, 6][number % 5],
            "surface": ["home", None, "unknown"][number % 3],
        }


def write_served_pages(folder):
    """What the release's re-rankers answer: those that it learned, and one with every key."""
    learned = sorted(folder.glob("workspace/runs/*/reranker.json"))
    typed = folder / "reranker.json"
    typed.write_text(json.dumps(json.loads(learned[-1].read_text()) | EVERY_KEY))
    served = {"requests": list(requests(120)), "pages": {}}
    for path in (*learned, typed):
        reranker = fadcm.Reranker.load(path)
        pages = [reranker.rerank(**request) for request in served["requests"]]
        served["pages"][str(path.relative_to(folder))] = pages
    (folder / "served.json").write_text(json.dumps(served))


folder, archive = map(Path, sys.argv[1:])
folder.mkdir(parents=True)
log = traffic(700, seed=7, sizes=(3,), turn=(0.6, 0.45), rate=0.2, position=True)
shuffled, scores, _ = shuffled_log(150, seed=7)
for name, rows in (("log", log), ("shuffled", shuffled)):
    rows.rename({"user": "visitor"}).with_columns(pid=pl.lit("synthetic_s")).write_csv(folder / f"{name}.csv")
scores.write_csv(folder / "scores.csv")
feed, candidates = (
    table.rename({"user": "visitor"}).with_columns(pl.col("score").round(3))
    for table in Feed(7, sessions=1500, items=60, rate=0.3, error=0.5).tables
)
feed.with_columns(pid=pl.lit("synthetic_s")).write_parquet(folder / "feed.parquet")
is_near_the_top = pl.col("score").rank("ordinal", descending=True).over("visitor", "time") <= 10
candidates.filter(is_near_the_top).write_parquet(folder / "candidates.parquet")
shop = make_world([0.4, 0.1, 0.3, 0.2, 0.25], 2, [1, 0.5], max_length=4)
with_terms(shop, **EVERY_TERM).save(folder / "shop.json")
(folder / "settings.toml").write_text(SETTINGS)
for command, status in COMMANDS:
    arguments = [*command.split(), "--config", "settings.toml", "--no-prefect"]
    done = subprocess.run([sys.executable, "-m", "fadcm_flows", *arguments], cwd=folder)
    assert done.returncode == status, command
write_served_pages(folder)
(folder / "workspace" / ".holder").unlink()  # it names the host
with tarfile.open(archive, "w:xz") as packed:
    packed.add(folder, ".", filter=anonymous)
shutil.rmtree(folder)
