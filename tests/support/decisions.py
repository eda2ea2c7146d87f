"""Synthetic logs with the true value of a decision, worked out with no code of fadcm's."""

from dataclasses import replace

import numpy as np
import polars as pl

from fadcm.estimation.recommendation import recommend
from fadcm.validation.advice import advise
from fadcm.workflow.blas import one_blas_thread
from fadcm.workflow.estimating import calibrate
from fadcm.workflow.shipping import ship
from tests.support.planted import RELEVANCE, START, exponential, planted_log
from tests.support.running import estimated, sessions_of

G, Q = 0.85, 0.75
GAINS = {  # relevance, the fatigue rate, and whether better items tend to come first
    "items differ": (RELEVANCE, 0.1, False),
    "a good ranker": (RELEVANCE, 0.1, True),
    "all items equal": (np.full(100, 0.15), 0.0, False),
    "100 picked of 1,000 that differ little": (np.random.default_rng(0).beta(60, 340, 1000), 0.0, False),
}


def _clicks(order, relevance, rate):
    category = order % 5
    chance = relevance[order] * np.exp(-rate * np.tril(category[:, None] == category, -1).sum(1))
    return chance @ np.cumprod([1, *(Q + (G - Q) * chance[:-1])])


def advised(found, seed=0):
    """The recommended list, and the advice on it."""
    listed = recommend(found.calibration, found.calibration.worlds()["fitted"], found.outlook, seed)
    return listed, advise(listed.gain, found.grounds, found.evidence, has_worlds=True)


def decided(folder, log, seed=0, **settings):
    """With the estimation before them, and without the report."""
    found = estimated(folder, log, threads=1, **settings)
    return found, *advised(found, seed)


@one_blas_thread()
def shipped(folder, log, candidates=None, **settings):
    """The estimation, and the re-ranker with its gain; without the report."""
    if candidates is not None:
        candidates.write_parquet(folder / "candidates.parquet")
        settings["candidates"] = [folder / "candidates.parquet"]
    stored, sessions, *rest = sessions_of(folder, log, threads=1, **settings)
    found = calibrate(stored, sessions, *rest)
    return replace(found, warnings=[*stored.warnings, *found.warnings]), ship(stored, sessions.items, found)


def gain_and_truth(folder, name, sessions, seed):
    """Today's clicks are those of many more sessions of the same kind."""
    relevance, rate, ranked = GAINS[name]
    planted = {"g": G, "q": Q, "discount": exponential(rate), "relevance": relevance, "ranked": ranked}
    _, listed, _ = decided(folder, planted_log(sessions, seed, **planted), seed)
    today = planted_log(150_000, [seed, 1], **planted)["click"].sum() / 150_000
    return listed.gain, _clicks(listed.table["item"].cast(int).to_numpy(), relevance, rate) / today - 1


def _keenness(rng, users):
    """Its mean is 1. It makes a user's rows alike."""
    return rng.choice([0.2, 1.8], users)


def shuffled_log(users, seed, top=3):
    """Each user gets five pages of the same 8 items. Returns the log, a ranking, and its clicks a page."""
    rng, looks, scores = (
        np.random.default_rng(seed),
        0.85 ** np.arange(8),
        RELEVANCE[:8] + RELEVANCE[8:16] / 2,
    )
    item = rng.random((5 * users, 8)).argsort(1)
    click = rng.random(item.shape) < RELEVANCE[item] * looks * np.repeat(_keenness(rng, users), 5)[:, None]
    page = np.repeat(np.arange(5 * users), 8)
    log = {"user": page // 5 + 1, "time": START + 400 * page % 500_000, "item": item.ravel()}
    log |= {
        "click": click.ravel(),
        "position": np.tile(np.arange(8), 5 * users),
        "category": item.ravel() % 3,
    }
    truth = (RELEVANCE[np.argsort(-scores)] * looks)[:top].sum()
    return pl.DataFrame(log), pl.DataFrame({"item": range(8), "score": scores}), truth


def weighted_log(users, seed):
    """Ten rows a user, from a policy that favours other items than the target. Returns it, and the target's rate."""
    rng, logging = np.random.default_rng(seed), np.arange(1, 11) / 55
    target, item = logging[::-1], rng.choice(10, 10 * users, p=logging)
    click = rng.random(len(item)) < RELEVANCE[item] * np.repeat(_keenness(rng, users), 10)
    log = {"user": np.arange(len(item)) // 10 + 1, "item": item, "click": click}
    return pl.DataFrame(log | {"propensity": logging[item], "target": target[item]}), target @ RELEVANCE[:10]
