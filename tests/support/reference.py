"""The definitions of docs/method.md in plain Python, with exact fractions."""

from collections import Counter, defaultdict
from fractions import Fraction
from itertools import permutations


def _impressions(rows):
    copies = defaultdict(list)
    for row in rows:
        copies[row["user"], row["time"], row["item"]].append(row)
    return [
        rows[0]
        | {
            "click": max(row["click"] for row in rows),
            "position": min(row.get("position", 0) for row in rows),
        }
        for rows in copies.values()
    ]


def sessions_of(rows, gap):
    """Lists of pages, which are lists of impressions."""
    pages = defaultdict(list)
    for row in _impressions(rows):
        pages[row["user"], row.get("session"), row["time"]].append(row)
    sessions, previous = [], None
    for key in sorted(pages):
        user, session, time = key
        same = (
            previous
            and previous[:2] == (user, session)
            and (session is not None or time - previous[2] <= gap)
        )
        if not same:
            sessions.append([])
        sessions[-1].append(pages[key])
        previous = key
    return sessions


def orders_of(page):
    """Every order that the positions allow."""
    return [
        order
        for order in permutations(page)
        if [row["position"] for row in order] == sorted(row["position"] for row in page)
    ]


def estimate(rows, gap, categories=None):
    end, sessions = max(row["time"] for row in rows), sessions_of(rows, gap)
    seen, exits, shown, clicks, depth = Counter(), Counter(), Counter(), Counter(), Counter()
    for session in sessions:
        earlier = []
        for page in session:
            known, orders = page[0]["time"] <= end - gap, orders_of(page)
            for row in page:
                seen[row["click"]] += known
                shown[row["item"]] += 1
                clicks[row["item"]] += row["click"]
            for order in orders:
                exits[order[-1]["click"]] += Fraction(known and page is session[-1], len(orders))
                for place, row in enumerate(order if categories else ()):
                    alike = [
                        categories[other["item"]] == categories[row["item"]]
                        for other in earlier + list(order[:place])
                    ]
                    depth[row["item"]] += Fraction(sum(alike), len(orders))
            earlier += page
    counts = {
        "rows_read": len(rows),
        "duplicates_dropped": len(rows) - shown.total(),
        "impressions": shown.total(),
        "clicks": clicks.total(),
        "users": len({row["user"] for row in rows}),
        "pages": sum(map(len, sessions)),
        "sessions": len(sessions),
    }
    g, q = (float(1 - exits[click] / seen[click]) if seen[click] else None for click in (1, 0))
    return {
        "counts": counts,
        "g": g,
        "q": q,
        "items": {item: (shown[item], clicks[item]) for item in shown},
        "depth": depth,
    }


def random_rows(rng, count, roles=()):
    """A small, awkward log: look-alike ids, shared timestamps, pauses of exactly the gap, and copies."""
    users = [
        "7",
        "007",
        "7.5",
        "-7",
        "0",
        "u'1",
        "用户",
        "12345678901234567890",
        "12345678901234567891",
        "9" * 18,
    ]
    items = ["1", "01", "a", "b,c", "2"]
    rows = []
    for _ in range(count):
        time = rng.randrange(24)
        row = {
            "user": rng.choice(users),
            "time": 1_600_000_000 + 900 * time + (rng.random() < 0.2),
            "item": rng.choice(items),
            "click": int(rng.random() < 0.3),
        }
        extras = {"position": rng.randrange(3), "session": f"s{time % 3}"}
        rows.append(row | {role: extras[role] for role in roles})
    return rows
