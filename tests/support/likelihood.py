"""The likelihood of fadcm.estimation.fitting.likelihood, short and slow: a plain sum over all that is hidden."""

import numpy as np

from fadcm.estimation.fitting.observations import CONTINUED, LEFT


def page_chance(log, tables, kind, page):
    rows = slice(log.rows[page], log.rows[page + 1])
    cell = log.cell[rows]
    click = log.click[rows]
    attended = np.minimum(tables.relevance[log.item[rows]] * tables.position_bias[cell], 1)
    odds = tables.click_odds[kind]
    z = tables.discount[cell] * attended * odds / (attended * odds + 1 - attended)
    if_looked_at = np.where(click, z, 1 - z)

    turning = tables.next_page[kind, log.page_cell[page]]
    if tables.leaves_within:
        going_on = tables.within[kind, click.astype(int)] * tables.exit_discount[cell]
    else:
        going_on = np.ones(len(z))
        turning = turning * tables.exit_discount[cell].prod()

    ending = {CONTINUED: turning, LEFT: 1 - turning}.get(log.ending[page], 1.0)
    chance = if_looked_at.prod() * going_on.prod() * ending
    for last in range(len(z)):  # or they left after this row, and never saw the rest
        if log.ending[page] != CONTINUED and not click[last + 1 :].any():
            chance += if_looked_at[: last + 1].prod() * going_on[:last].prod() * (1 - going_on[last])
    return chance


def user_chance(log, tables, user):
    pages = range(log.pages[user], log.pages[user + 1])
    return sum(
        share * np.prod([page_chance(log, tables, kind, page) for page in pages])
        for kind, share in enumerate(tables.class_share)
    )
