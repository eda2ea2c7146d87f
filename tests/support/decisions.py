"""Synthetic logs with the true value of a decision, worked out with no code of fadcm's."""

import numpy as np
import polars as pl

from tests.support.planted import RELEVANCE, START, exponential, planted_log
from tests.support.running import estimated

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


def decided(folder, log, seed=0, **settings):
    """With the decision on the list alone. Also returns the list's lift and its items."""
    found = estimated(folder, log, subjects=["list"], seed=seed, **settings)
    return found, found.analysis.recommended.proposal.lift, found.tables["recommendation"]["item"].to_list()


def shipped(folder, log, candidates=None, **settings):
    """With the decision on the re-ranker alone. Also returns the contents of its file."""
    if candidates is not None:
        candidates.write_parquet(folder / "candidates.parquet")
        settings["candidates"] = [folder / "candidates.parquet"]
    found = estimated(folder, log, subjects=["reranker"], **settings)
    return found, found.analysis.reranker and found.analysis.reranker.document


def gain_and_truth(folder, name, sessions, seed):
    """Today's clicks are those of many more sessions of the same kind."""
    relevance, rate, ranked = GAINS[name]
    planted = {"g": G, "q": Q, "discount": exponential(rate), "relevance": relevance, "ranked": ranked}
    _, lift, items = decided(folder, planted_log(sessions, seed, **planted), seed)
    today = planted_log(150_000, [seed, 1], **planted)["click"].sum() / 150_000
    return lift, _clicks(np.array(items, int), relevance, rate) / today - 1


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
