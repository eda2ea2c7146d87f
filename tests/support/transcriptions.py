"""The paper, transcribed literally: everything is recomputed from the whole history, with no shortcut.

A history is a list of (depth i, item j, click z). `t` is the number of users served.
"""

import math


def click_probabilities(sequence, u, f, category, g, q):
    chances, reach = [], 1.0
    for place, item in enumerate(sequence):
        z = f[sum(category[other] == category[item] for other in sequence[:place])] * u[item]
        chances.append(reach * z)
        reach *= g * z + q * (1 - z)
    return chances


def algorithm_1(u, f, category, priority):
    score = {}
    for kind in set(category):
        members = sorted(
            (j for j in range(len(u)) if category[j] == kind), key=lambda j: (-u[j], priority[j])
        )
        score |= {j: u[j] * f[rank] for rank, j in enumerate(members)}
    return sorted(score, key=lambda j: (-score[j], -u[j], priority[j]))


def equation_2(history, items, f, t, radius):
    bounds = []
    for j in range(items):
        seen = [z / f[i] for i, item, z in history if item == j and f[i] > 0]
        bounds.append(
            min(1, sum(seen) / len(seen) + radius * math.sqrt(2 * math.log(t) / len(seen))) if seen else 1
        )
    return bounds


def first_views(history, items):
    return [[z for i, item, z in history if item == j and i == 0] for j in range(items)]


def equation_3(history, items, depths, t, radius, m=None):
    log_t, first = radius**2 * math.log(max(t, 1)), first_views(history, items)
    u_hat = [sum(seen) / len(seen) if seen else 0 for seen in first]
    u_bounds = [
        min(1, u + math.sqrt(2 * log_t / len(seen))) if seen else 1
        for u, seen in zip(u_hat, first, strict=True)
    ]
    f_bounds, m = [1.0], depths if m is None else m
    for depth in range(1, depths):
        events = [(j, z) for i, j, z in history if min(i, m) == min(depth, m)]
        f_hat = delta = 0.0
        for j, z in events:
            if u_hat[j] > 0:
                w = math.sqrt(log_t / len(first[j]))
                f_hat += z / u_hat[j] / len(events)
                delta += z / len(events) / u_hat[j] ** 2 * (1 - w / u_hat[j]) * (u_hat[j] >= w) * w
        bound = f_hat + delta + math.sqrt(log_t / len(events)) if events else 1
        f_bounds.append(min(bound, f_bounds[-1]))
    return u_bounds, f_bounds


def force_exploration(sequence, history, quota, priority):
    views = [len(seen) for seen in first_views(history, len(sequence))]
    least = min(sequence, key=lambda j: (views[j], priority[j]))
    return [least, *(j for j in sequence if j != least)] if views[least] < quota else sequence


def kl_bounds(history, items, t, radius):
    log_t = math.log(max(t + 1, 3))
    bounds = []
    for j in range(items):
        seen = [z for _, item, z in history if item == j]
        p = sum(seen) / len(seen) if seen else 1
        low, high = p, 1
        while high - low > 1e-12:
            x = (low + high) / 2
            kl = (p * math.log(p / x) if p else 0) + (1 - p) * math.log((1 - p) / (1 - x))
            low, high = (x, high) if len(seen) * kl <= radius**2 * (log_t + 3 * math.log(log_t)) else (low, x)
        bounds.append(low)
    return bounds
