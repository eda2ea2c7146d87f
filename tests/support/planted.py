"""Logs with planted parameters. They share no code with `fadcm synth`."""

import numpy as np
import polars as pl

RELEVANCE = np.random.default_rng(0).uniform(0.05, 0.3, 100)
START = 1_600_000_000


def planted_log(
    sessions,
    seed,
    *,
    g=0.85,
    q=0.75,
    discount=lambda depth: np.ones(len(depth)),
    by_place=lambda place: 1.0,
    long_stayers=False,
    narrow=False,
    varied=False,
    sessions_per_user=3,
    page=1,
    ranked=False,
    relevance=RELEVANCE,
    days=4,
):
    """One row an impression, in the order seen. An item's category is its number modulo 5.

    long_stayers: half of the users go on with chance 0.93 and click half as often.
    narrow: those users are shown two categories only. ranked: better items tend to come first.
    varied: each user's g and q are shifted by up to 0.1 either way. page: impressions that share a timestamp.
    """
    rng = np.random.default_rng(seed)
    user = np.arange(sessions) // sessions_per_user
    stayer = (user % 2 == 1) & long_stayers
    shift = rng.choice([-0.1, 0.1], user[-1] + 1)[user] * varied
    slot = days * 86_400 // sessions_per_user
    start = START + np.arange(sessions) % sessions_per_user * slot + rng.integers(0, slot - 4000, sessions)
    alive, seen, steps, place = np.arange(sessions), np.zeros((sessions, 5), int), [], 0
    per_category, best_first = len(relevance) // 5, np.argsort(-relevance.reshape(-1, 5), axis=0)
    offset = rng.integers(0, 4 if ranked else per_category, (sessions, 5))
    while len(alive):
        category = np.where(
            stayer[alive] & narrow, rng.integers(0, 2, len(alive)), rng.integers(0, 5, len(alive))
        )
        depth = seen[alive, category]
        seen[alive, category] += 1
        rank = (offset[alive, category] + depth) % per_category
        item = 5 * (best_first[rank, category] if ranked else rank) + category
        click = rng.random(len(alive)) < relevance[item] * discount(depth) * by_place(place) * np.where(
            stayer[alive], 0.5, 1
        )
        time = start[alive] + place // page * 5
        steps.append(
            pl.DataFrame(
                {"user": user[alive], "time": time, "item": item, "click": click, "category": category}
            )
        )
        stays = np.where(stayer[alive], 0.93, np.where(click, g, q) + shift[alive])
        alive, place = alive[rng.random(len(alive)) < stays], place + 1
    return pl.concat(steps)


def daily_log(day, click_rate, sessions, seed=0):
    """One day of a stream, with users of its own."""
    relevance = RELEVANCE * click_rate / RELEVANCE.mean()
    log = planted_log(sessions, [seed, day], g=0.8, q=0.8, relevance=relevance, days=1)
    return log.with_columns(pl.col("user") + (day + 1) * sessions, pl.col("time") + day * 86_400)


def exponential(rate):
    return lambda depth: np.exp(-rate * depth)


def varied_truth(g, q):
    """g and q of the population under `varied`, without fatigue: patient users weigh more, as they see more."""
    z = RELEVANCE.mean()
    weight = {shift: 1 / (1 - (z * g + (1 - z) * q + shift)) for shift in (-0.1, 0.1)}
    mean_shift = sum(shift * share for shift, share in weight.items()) / sum(weight.values())
    return g + mean_shift, q + mean_shift
