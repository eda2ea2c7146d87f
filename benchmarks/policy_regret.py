"""Thompson sampling at its defaults beside its rivals. World files to add may be given as arguments."""

import sys

from fadcm import World, compare
from tests.support.worlds import taobao_like, thirty_items

SEED = 1000  # Thompson's defaults were chosen on other worlds and seeds
POLICIES = [
    "thompson",
    "fa-dcm:radius=tuned,alpha=tuned",
    "explore-then-exploit:beta=tuned",
    "dcm-kl-ucb:radius=tuned",
    "dcm-kl-ucb",  # tuning on a few runs can do worse than its default
]
worlds = {
    "Taobao-like": taobao_like(seed=SEED),
    "30 items, step f": thirty_items([1, 1, 0.3], SEED),
    "30 items, flat f": thirty_items([1], SEED),
} | {path: World.load(path) for path in sys.argv[1:]}

print("world", *POLICIES, "thompson over the best rival", sep=" | ")
for name, world in worlds.items():
    regret = compare(world, POLICIES, runs=100, seed=SEED).regret.rows_by_key(
        "policy", named=True, unique=True
    )
    means = [regret[policy]["mean"] for policy in POLICIES]
    cells = [
        f"{row['mean']:.0f} ± {row['high'] - row['mean']:.0f} ({row['parameters']})"
        for row in map(regret.get, POLICIES)
    ]
    print(name, *cells, f"{means[0] / min(means[1:]):.2f}", sep=" | ", flush=True)
