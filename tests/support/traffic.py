"""Synthetic logs with the troubles of real ones: pages, rankers, and users who differ. They share no code with fadcm.

There are 100 items, and an item's category is its number modulo 5. A list holds no item twice.
"""

import numpy as np
import polars as pl

from tests.support.planted import RELEVANCE, START


def by_category(*, liking=0.0, reaction=0.0, best_first=None):
    """A ranker that picks a category for each slot, and then an item in it.

    liking: the power of the user's taste in a category's weight. reaction: what a click adds to that weight.
    best_first: the user's best remaining item comes next, as judged with this much noise. Otherwise any does.
    """

    def begin(appeal, taste, rng):
        scores = rng.normal(size=appeal.shape)
        scores = scores if best_first is None else np.log(appeal) + best_first * scores
        order = np.argsort(-scores.reshape(-1, 20, 5), axis=1)

        def pick(who, place, depths, clicks):
            weight = (taste[who] ** liking * (1 + reaction * clicks) * (depths < 20)).cumsum(1)
            category = (weight < rng.random((len(who), 1)) * weight[:, -1:]).sum(1)
            return 5 * order[who, depths[np.arange(len(who)), category], category] + category

        return pick

    return begin


def by_score(noise, error=0.0):
    """A ranker that sorts all items by log relevance, with a lasting `error` and fresh `noise` for each list."""

    def begin(appeal, taste, rng):
        order = np.argsort(-(ranker_scores(error) + noise * rng.normal(size=appeal.shape)), axis=1)
        return lambda who, place, depths, clicks: order[who, place]

    return begin


def ranker_scores(error):
    return np.log(RELEVANCE) + error * np.random.default_rng(1).normal(size=100)


def traffic(
    users,
    seed,
    *,
    sessions=4,
    length=60,
    sizes=(1,),
    turn=(0.85, 0.75),
    within=None,
    position=False,
    ranker=by_category(),  # noqa: B008
    rate=0.0,
    exit_rate=0.0,
    frequency=0.0,
    attention=1.0,
    tastes=(0.0, 0.0),
    kinds=((1.0, 0.0),),
):
    """One row an impression. Every page that is served is logged whole.

    turn: the chance of another page after one with a click, and without. within: g and q from item to item.
    attention: what each place leaves of the clicks. tastes: the spread of a user's log taste for a category,
    and for an item. kinds: each one's factor on clicks, and shift in the chance of turning.
    """
    rng = np.random.default_rng(seed)
    keen, patient = np.array(kinds)[rng.integers(len(kinds), size=users)].T
    taste, own = (
        rng.lognormal(-(spread**2) / 2, spread, (users, n))
        for spread, n in zip(tastes, (5, 100), strict=True)
    )
    appeal, showings, rows = RELEVANCE * np.tile(taste, 20) * own, np.zeros((users, 100)), []
    for session in range(sessions):
        pick, who = ranker(appeal, taste, rng), np.arange(users)
        depths, clicks = np.zeros((2, users, 5), int)
        time = START + session * 86_400 + rng.integers(0, 80_000, users)
        slot, size = np.zeros(users, int), rng.choice(sizes, users)
        looking, has_click, patience = np.ones(users, bool), np.zeros(users, bool), np.ones(users)
        for place in range(length):
            item = pick(who, place, depths[who], clicks[who])
            category = item % 5
            depth = depths[who, category]
            chance = (
                appeal[who, item]
                * keen[who]
                * attention**place
                * np.exp(-rate * depth - frequency * showings[who, item])
            )
            click = looking[who] & (rng.random(len(who)) < chance)
            columns = {
                "user": who + 1000,
                "time": time[who],
                "item": item,
                "click": click,
                "category": category,
            }
            rows.append(pl.DataFrame(columns | {"position": slot[who] + 1}))
            depths[who, category] += 1
            clicks[who, category] += click
            showings[who, item] += 1
            has_click[who] |= click
            slot[who] += 1
            if within:
                looking[who] &= rng.random(len(who)) < np.where(click, *within) * np.exp(-exit_rate * depth)
            else:
                patience[who] *= np.exp(-exit_rate * depth)
            turns = looking[who] & (
                rng.random(len(who)) < (np.where(has_click[who], *turn) + patient[who]) * patience[who]
            )
            at_end = slot[who] == size[who]
            new, who = who[at_end & turns], who[~at_end | turns]
            slot[new], has_click[new], patience[new], size[new] = 0, False, 1.0, rng.choice(sizes, len(new))
            time[new] += rng.integers(3, 25, len(new))
            if not len(who):
                break
    log = pl.concat(rows)
    return log if position else log.drop("position")


def one_click_a_page(users, seed):
    """As news logs are published: pages of any size, each with exactly one click. A coin decides who leaves."""
    log = traffic(users, seed, sizes=(2, 3, 5, 8, 12, 20), turn=(0.5, 0.5), length=100, position=True)
    lot = pl.Series(np.random.default_rng([seed, 1]).random(len(log)))
    return (
        log.with_columns(lot=lot)
        .with_columns(click=pl.col("lot") == pl.col("lot").max().over("user", "time"))
        .drop("lot")
    )


def to_the_minute(log):
    """A click takes 40 seconds more than a skip, and the clock shows minutes."""
    spent = pl.col("click").cum_sum().over("user", (pl.col("time") - START) // 86_400) - pl.col("click")
    return log.with_columns(time=(pl.col("time") + 40 * spent) // 60 * 60)


def with_a_bot(log, name, share=0.05):
    """One more id, with this share of the rows in long sessions, that clicks nearly all."""
    rng, step = np.random.default_rng(0), np.arange(int(len(log) * share / (1 - share)))
    item = rng.integers(100, size=len(step))
    bot = pl.DataFrame(
        {
            "user": name,
            "time": START + step // 200 * 2500 + step % 200 * 2,
            "item": item,
            "click": rng.random(len(step)) < 0.95,
            "category": item % 5,
        }
    )
    return pl.concat([log, bot], how="vertical_relaxed")


def shuffled_too(log, users, **planted):
    """With the sessions of more users, whose lists were shuffled, and a column that marks those."""
    more = traffic(users, 99, **planted).with_columns(pl.col("user") + 10**6, randomized=True)
    return pl.concat([log.with_columns(randomized=False), more])


def thinned(log, rate, seed=0):
    """Plants fatigue in a real log of one session a user: a click at depth h is kept with chance exp(-rate h)."""
    log = log.sort("user", "time", "position")
    depth = pl.int_range(pl.len()).over("user", "category")
    lot = pl.Series(np.random.default_rng(seed).random(len(log)))
    return log.with_columns(click=pl.col("click").cast(pl.Boolean) & (lot < (-rate * depth).exp()))


def true_clicks(order, attention, rate=0.0):
    """Of a list that is read to its end."""
    category = np.asarray(order) % 5
    depth = np.array([np.sum(category[:place] == category[place]) for place in range(len(order))])
    return float(np.sum(RELEVANCE[order] * attention ** np.arange(len(order)) * np.exp(-rate * depth)))
