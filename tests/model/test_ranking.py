import numpy as np
import pytest

from fadcm._jit import entry_point
from fadcm.model.ranking import new_ranker, rank
from tests.support.transcriptions import algorithm_1


@entry_point
def ranked(ranker, relevance, discount, sequence):
    rank(ranker, relevance, discount, sequence)


@pytest.mark.parametrize(
    ("items", "categories"), [(1, 1), (2, 2), (4, 1), (5, 2), (64, 64), (65, 3), (700, 9)]
)
def test_a_ranker_follows_small_and_wholesale_changes(items, categories):
    rng = np.random.default_rng(items)
    category, priority = rng.integers(categories, size=items), rng.permutation(items)
    ranker, sequence = new_ranker(category, priority), np.zeros(items, np.uint32)
    levels = np.append(rng.lognormal(-3, 3, items // 2), [0, 1])  # few, so that there are ties
    relevance = rng.choice(levels, items)
    for _ in range(40):
        changed = rng.random(items) < rng.choice([0, 0.01, 0.1, 1])
        relevance[changed] = rng.choice(levels, changed.sum())
        discount = np.cumprod([1, *rng.choice([1, rng.random(), 0], items - 1, p=[0.5, 0.45, 0.05])])
        ranked(ranker, relevance, discount, sequence)
        assert sequence.tolist() == algorithm_1(relevance, discount, category, priority)
