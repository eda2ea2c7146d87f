"""FA-DCM as one would write it in a notebook: a loop over users, vectorised over items."""

import numpy as np


def replay(world, horizon, seed=0, radius=1.0, alpha=0.3):
    """The regret of one run."""
    rng = np.random.default_rng(seed)
    u, f = np.array([item.relevance for item in world.items]), np.array(world.discount)
    category = np.unique([item.category for item in world.items], return_inverse=True)[1]
    items, category_counts = len(u), np.bincount(category).max()
    first_slot, tie = np.searchsorted(np.sort(category), np.sort(category)), rng.permutation(items)

    def category_count_of(sequence):
        category_count = np.empty(items, int)
        category_count[np.argsort(category[sequence], kind="stable")] = np.arange(items) - first_slot
        return category_count

    def algorithm_1(u, f):
        order = np.lexsort((tie, -u))
        return order[np.argsort(-u[order] * f[category_count_of(order)], kind="stable")]

    def reward(z):
        return z[0] + z[1:] @ np.cumprod(world.q + (world.g - world.q) * z[:-1])

    optimal = algorithm_1(u, f)
    best, regret = reward(u[optimal] * f[category_count_of(optimal)]), 0.0
    views, clicks = np.zeros((category_counts, items)), np.zeros((category_counts, items))
    for served in range(horizon):
        level, first = radius**2 * np.log(max(served, 1)), np.maximum(views[0], 1)
        u_hat, width = clicks[0] / first, np.sqrt(level / first)
        u_bound = np.where(views[0] > 0, np.minimum(1, u_hat + np.sqrt(2) * width), 1)
        inverse = np.divide(1, u_hat, out=np.zeros(items), where=u_hat > 0)
        term = inverse + inverse**2 * (1 - width * inverse) * (u_hat >= width) * width
        seen = np.maximum(views.sum(1), 1)
        f_bound = np.where(views.any(1), clicks @ term / seen + np.sqrt(level / seen), 1)
        f_bound[0] = 1
        sequence = algorithm_1(u_bound, np.minimum.accumulate(f_bound))
        least = tie[np.argmin(views[0, tie])]
        if views[0, least] < alpha * horizon ** (2 / 3):
            sequence = np.concatenate([[least], sequence[sequence != least]])
        category_count = category_count_of(sequence)
        z = u[sequence] * f[category_count]
        regret += best - reward(z)
        clicked = rng.random(items) < z
        leaves = rng.random(items) >= np.where(clicked, world.g, world.q)
        end = np.argmax(leaves) + 1 if leaves.any() else items
        views[category_count[:end], sequence[:end]] += 1
        clicks[category_count[:end], sequence[:end]] += clicked[:end]
    return regret
