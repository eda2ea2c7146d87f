"""Worlds for tests and benchmarks."""

import numpy as np

from fadcm import Item, World


def make_world(relevance, categories, discount=None, g=0.85, q=0.7, max_length=None):
    """Items are dealt into `categories` in turn."""
    items = [
        Item(id=f"item {j}", category=f"c{j % categories:03}", relevance=float(u))
        for j, u in enumerate(relevance)
    ]
    discount = np.exp(-0.1 * np.arange(len(items))) if discount is None else discount
    return World(
        g=float(g),
        q=float(q),
        discount=tuple(map(float, discount)),
        max_length=max_length,
        items=items,
        synthetic=True,
    )


def with_terms(world, **terms):
    return World(**world.model_dump() | terms)


def taobao_like(items=100, seed=0, discount=None):
    return make_world(np.random.default_rng(seed).beta(4, 66, items), 5, discount, g=0.843, q=0.823)


def thirty_items(discount=None, seed=0):
    return make_world(np.random.default_rng(seed).uniform(0, 0.5, 30), 3, discount)


def one_strong_category(categories=3, items=10, weak=0.05, strong=0.1, length=3, discount=(1,)):
    """A policy that takes repeats for tiring too early never finds the best list."""
    relevance = np.full(categories * items, weak)
    relevance[: categories * length : categories] = strong
    return make_world(relevance, categories, discount, g=0.843, q=0.823, max_length=length)
