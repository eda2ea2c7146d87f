"""Time and memory of `evaluate --policy` on synthetic shuffled pages: python -m benchmarks.log_replay_speed FOLDER.

The baseline is `estimate` on the same log of a million pages. Ten times the items and three times the pages are
measured once.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.measure import measure, side_by_side

SIZE = 12
POLICIES = ("random", "fa-dcm", "fa-dcm-p", "explore-then-exploit", "dcm-kl-ucb", "thompson")
PAGES_A_FILE = 250_000


def write_log(folder, pages, items):
    """Each page has one item from each of `SIZE` parts of the catalogue, in random order."""
    folder = folder / f"{pages}-pages-{items}-items"
    if folder.exists():
        return folder
    folder.mkdir(parents=True)
    rng = np.random.default_rng(0)
    relevance, category = rng.beta(2, 14, items), rng.integers(8, size=items)
    for first in range(0, pages, PAGES_A_FILE):
        item = rng.integers(items // SIZE, size=(PAGES_A_FILE, SIZE)) * SIZE + np.arange(SIZE)
        item = rng.permuted(item, axis=1)
        count = np.tril(category[item][:, :, None] == category[item][:, None, :], -1).sum(2)
        click = rng.random(item.shape) < relevance[item] * np.exp(-0.2 * count) * 0.95 ** np.arange(SIZE)
        page = np.repeat(first + np.arange(PAGES_A_FILE), SIZE)
        columns = {"user": page // 4, "time": 1_600_000_000 + 4001 * page % 500_000}
        columns |= {"position": np.tile(np.arange(SIZE), PAGES_A_FILE), "item": item.ravel()}
        columns |= {"category": category[item].ravel(), "click": click.ravel()}
        pl.DataFrame(columns).write_parquet(folder / f"{first}.parquet")
    return folder


def cost(command, log, *flags):
    with tempfile.TemporaryDirectory(dir=log.parent) as out:
        fadcm = [sys.executable, "-m", "fadcm_flows", command, str(log), "--randomized", "--no-prefect"]
        return measure([*fadcm, "--out", out, *flags])


def replay(log, policy):
    return cost("evaluate", log, "--top", "5", "--policy", policy)


def main():
    folder = Path(sys.argv[1])
    log = write_log(folder, 1_000_000, 10_000)
    side_by_side(
        lambda: {"estimate": cost("estimate", log)} | {policy: replay(log, policy) for policy in POLICIES}
    )
    for pages, items in ((1_000_000, 100_000), (3_000_000, 10_000)):
        for policy in ("fa-dcm", "thompson"):
            seconds, gigabytes = replay(write_log(folder, pages, items), policy)
            print(
                f"{pages:,} pages, {items:,} items, {policy}: {seconds:.1f} s, {gigabytes:.2f} GB", flush=True
            )


if __name__ == "__main__":
    main()
