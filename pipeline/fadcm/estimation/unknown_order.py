"""The same-category counts that an impression may have had, if the order within its page is unknown.

With a items of its category known to come earlier, and m in its group of unknown order (itself included), the count
is uniform on a .. a + m - 1.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse

from fadcm._arrays import numbered
from fadcm.sessions.sample import CAP

COUNT_RANGE = 2 * CAP


def count_weights(before: np.ndarray, alike: np.ndarray) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """A row of weights over the counts for each distinct (a, m), and the index of each impression's row."""
    shapes, shape = numbered(before.astype(np.int64) * (CAP + 1) + alike)
    first, count = np.divmod(shapes, CAP + 1)
    ends = np.concatenate([[0], np.cumsum(count)])
    category_count = np.arange(ends[-1]) + np.repeat(first - ends[:-1], count)
    width = max(COUNT_RANGE, category_count.max(initial=0) + 1)
    return scipy.sparse.csr_array(
        (np.repeat(1 / count, count), category_count, ends), (len(shapes), width)
    ), shape


def mean_discount(before: np.ndarray, alike: np.ndarray, discount: np.ndarray) -> np.ndarray:
    """Each impression's fatigue discount f, averaged over its possible counts."""
    weights, shape = count_weights(before, alike)
    return (weights @ discount)[shape]
