"""Synthetic A/B tests with a planted lift. Users differ in how often they come and click. No code is fadcm's."""

import numpy as np
import polars as pl

DAY = 86_400
MIDNIGHT = 19_800 * DAY
PAGE = 6
SLOTS = 8  # of three hours, in a day; a user starts at most one session in each


def activity(rng, users, days, lift=0.0, visits=1.0):
    """Each session's user, day, slot, pages and click probability. `lift` and `visits` may differ by user and day."""
    keenness = 0.08 * rng.gamma(3, 1 / 3, (users, 1))
    comes = 0.06 * rng.gamma(2, 1 / 2, (users, 1)) * visits
    user, day, slot = np.nonzero(rng.random((users, days, SLOTS), np.float32) < np.atleast_3d(comes))
    pages = rng.geometric(0.45, len(user)).clip(max=20)
    probability = np.broadcast_to(keenness * (1 + lift), (users, days))[user, day].clip(max=1)
    return user, day, slot, pages, probability


def ab_log(users, seed, days=5, days_before=0, lift=0.0, visits=1.0, share=0.5):
    """In the treatment, clicks are higher by `lift`, and sessions are `visits` times as frequent."""
    rng = np.random.default_rng(seed)
    is_treated = rng.random(users) < share
    applies = is_treated[:, None] & (np.arange(days_before + days) >= days_before)
    user, day, slot, pages, probability = activity(
        rng, users, days_before + days, lift * applies, np.where(applies, visits, 1)
    )
    session = np.repeat(np.arange(len(user)), pages * PAGE)
    place = np.arange(len(session)) - np.repeat(np.cumsum(pages * PAGE) - pages * PAGE, pages * PAGE)
    item = (rng.integers(200, size=len(user))[session] + 7 * place) % 200
    log = pl.DataFrame(
        {
            "user": user[session] + 1000,
            "time": MIDNIGHT + (day * DAY + slot * (DAY // SLOTS))[session] + 20 * (place // PAGE),
            "item": item,
            "category": item % 5,
            "click": rng.random(len(session)) < probability[session],
            "bid": rng.lognormal(0, 0.5, len(session)).round(2),
            "visit": session,
            "group": np.where(is_treated[user], "treatment", "control")[session],
        }
    )
    return log.with_columns(group=pl.when(pl.col("time") >= MIDNIGHT + days_before * DAY).then("group"))


def daily_moments(rng, users, days, lift):
    """(days, arms, 7, 7) for a test in which about so many users take part, with no days before it."""
    population = round(users / (1 - (1 + 0.03 * SLOTS * days) ** -2))
    arm = rng.integers(2, size=population)
    user, day, _, pages, probability = activity(rng, population, days, lift * arm[:, None])
    clicks = rng.binomial(PAGE * pages, probability)
    moments = np.zeros((days, 2, 7, 7))
    sums = np.column_stack([np.ones(population), np.zeros((population, 2))])
    for number in range(days):
        for column, weight in ((1, clicks[day == number]), (2, None)):
            sums[:, column] += np.bincount(user[day == number], weight, population)
        for each in (0, 1):
            of_arm = sums[(arm == each) & (sums[:, 2] > 0)]
            moments[number, each, :3, :3] = of_arm.T @ of_arm
    return moments
