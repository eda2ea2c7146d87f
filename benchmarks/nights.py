"""Thirty nights on a synthetic feed: learn, publish, test, serve and learn again, with bad nights in between.

A bad night's files are repaired before the next healthy night. Usage: [SEED] [values], where `values` names a
constant value, so that the scores are corrected in full.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import fadcm
from fadcm._memory import reuse_freed
from tests.support.nights import Team
from tests.support.real_feeds import RealFeed
from tests.support.servers import listener

HISTORY = 6  # days before the first night
BAD_NIGHTS = {
    2: "constant scores",
    6: "scores times 100",
    9: "a row ten days ahead",
    12: "scores missing",
    **dict.fromkeys(range(15, 19), "top clicks lost"),
    21: "one category",
    24: "positions reversed",
    27: "a bot clicks some items",
}
FIRST_TESTED_NIGHT = 4


def play(team, told, values):
    columns = {"score": "score", "arm": "arm"} | ({"value": "one"} if values else {})
    settings = {"columns": columns, "derive": "one=1" if values else None, "treatment": "treatment"}
    for day in range(HISTORY):
        team.write(day, team.tables_of(day, "ranker"))
    serving = "ranker"
    damaged = {}
    for night in range(1, 31):
        day = HISTORY + night - 1
        fault = BAD_NIGHTS.get(night)
        while damaged and not fault:
            team.write(*damaged.popitem())
        serving = "test" if night == FIRST_TESTED_NIGHT else serving
        tables = team.tables_of(day, serving)
        team.write(day, tables, fault)
        damaged |= {day: tables} if fault else {}
        messages = len(told.titles)
        summary = team.learn(notify=told.url, **settings).summary
        found = summary["reranker"]
        served = team.true_lift(team.published)
        new = served if found["published"] else team.true_lift(fadcm.Reranker.load(found["file"]))
        titles = told.titles[messages:]
        action = summary["claims"]["action"]
        print(
            f"{night:2} {serving:8} {fault or '':24} {action:7} new {new:+.2%} served {served:+.2%}", end=" "
        )
        print(titles, summary["publishing"]["why_not"] or "", flush=True)
        yield bool(fault), found["published"], new, served, "a re-ranker was held back" in titles
        serving = "reranker" if serving == "test" and action == "serve" else serving


def main():
    reuse_freed()
    warnings.filterwarnings("ignore", "A request's best scores")
    seed = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    with tempfile.TemporaryDirectory() as folder, listener() as told:
        nights = play(Team(Path(folder), RealFeed(seed, sessions=3000)), told, "values" in sys.argv)
        is_bad, published, new, served, is_told = map(np.array, zip(*nights, strict=True))
    matters = is_bad & (new < np.append(served[0], served[:-1]) - 0.01)
    print(f"healthy nights that published: {published[~is_bad].sum()} of {(~is_bad).sum()}")
    print(
        f"bad nights whose file would lose over a point: {matters.sum()}, of which told: {is_told[matters].sum()}"
    )
    print(
        f"served lift: {served.min():.2%} to {served.max():.2%}; largest fall in a night {-np.diff(served).min():.2%},"
    )
    print(f"and from the best so far {(np.maximum.accumulate(served) - served).max():.2%}")


if __name__ == "__main__":
    main()
