"""A synthetic feed, day by day, as a team would run it: with an A/B test, a served re-ranker, and bad nights."""

import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl

import fadcm
from tests.support.feeds import DAY
from tests.support.planted import START
from tests.support.real_feeds import RealFeed

SPEED = 8  # the generator's eight days become one
GAP = "225s"  # 30 minutes at that speed
FIRST_DAY = START // DAY + 1


def _both(change):
    return lambda log, candidates: (log.with_columns(**change), candidates.with_columns(**change))


def _of_the_log(**change):
    return lambda log, candidates: (log.with_columns(**change), candidates)


def _one_row_ahead(log, candidates):
    return pl.concat([log, log.head(1).with_columns(pl.col("time") + 10 * DAY * 1000)]), candidates


FAULTS = {
    "constant scores": _both({"score": pl.lit(0.1)}),
    "scores times 100": _both({"score": pl.col("score") * 100}),
    "scores missing": _both({"score": pl.lit(None, pl.Float64)}),
    "top clicks lost": _of_the_log(click=pl.col("click") & (pl.col("position") > 1)),
    "one category": _both({"category": pl.lit("c0")}),
    "a row ten days ahead": _one_row_ahead,
    "positions reversed": _of_the_log(position=5 - pl.col("position")),
    "a bot clicks some items": _of_the_log(click=pl.col("click") | (pl.col("item") % 10 == 3)),
}


@dataclass
class Team:
    folder: Path
    feed: RealFeed  # of one day
    window: str = "7d"

    @property
    def out(self):
        return self.folder / "out"

    @property
    def published(self):
        return fadcm.Reranker.load(self.out / "reranker.json")

    def tables_of(self, day, serving):
        """`serving` is "ranker", "test" or "reranker"."""
        arms = {None: None if serving == "ranker" else self.published}
        if serving == "test":
            arms = {"control": None, "treatment": self.published}
        parts = []
        for number, (arm, rule) in enumerate(arms.items(), 2 * day):
            feed = replace(self.feed, rule=rule, generation=number, sessions=self.feed.sessions // len(arms))
            time = (FIRST_DAY + day) * DAY * 1000 + (pl.col("time") - START) * (1000 // SPEED)
            moved = {"user": pl.col("user") + 10**6 * number, "time": time}
            log, candidates = (table.with_columns(**moved).drop("brand") for table in feed.tables)
            parts.append((log.drop("model").with_columns(arm=pl.lit(arm, pl.String)), candidates))
        return [pl.concat(tables) for tables in zip(*parts, strict=True)]

    def write(self, day, tables, fault=None):
        for name, table in zip(
            ("logs", "candidates"), FAULTS[fault](*tables) if fault else tables, strict=True
        ):
            (self.folder / name).mkdir(parents=True, exist_ok=True)
            table.write_parquet(self.folder / name / f"{day}.parquet")

    def learn(self, **settings):
        usual = {
            "columns": {"score": "score"},
            "window": self.window,
            "gap": GAP,
            "settle": "1ms",
            "out": self.out,
        }
        return fadcm.estimate(self.folder / "logs", candidates=self.folder / "candidates", **usual | settings)

    def true_lift(self, reranker, sessions=1500):
        return self.feed.true_lifts(self.feed.served_by(reranker), sessions)[0]

    def copied_to(self, folder):
        return Team(Path(shutil.copytree(self.folder, folder, symlinks=True)), self.feed, self.window)
