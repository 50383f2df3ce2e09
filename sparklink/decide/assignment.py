"""The one-to-one set of pairs with the greatest total gain."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from sparklink.segments import Array, numbered


def assign(a: Array, b: Array, gain: Array, weight: Array) -> Array:
    """Which of some distinct pairs to link. `weight` decides between gains that have rounded to the same."""
    if not len(a):
        return np.zeros(0, dtype=bool)
    order = np.lexsort((a, b))
    (row, rows), (column, columns) = numbered(b[order]), numbered(a[order])
    # Whole numbers keep the solver's arithmetic exact; with nearly equal fractions it can cycle.
    value = np.round(gain / gain.max() * 2**24) * 2**10 + np.round(np.clip(weight * 8, 0, 2**10 - 2)) + 1
    alone = np.arange(len(rows))
    entries = np.concatenate([row, alone]), np.concatenate([column, len(columns) + alone])
    costs = sparse.csr_matrix((2.0**35 - np.concatenate([value[order], np.zeros(len(rows))]), entries))
    linked = np.zeros(len(a), dtype=bool)
    linked[order] = min_weight_full_bipartite_matching(costs)[1][row] == column
    return linked


def is_alone(record: Array, contends: Array) -> Array:
    """Whether each pair's record is in at most one contending pair."""
    number, first = numbered(record)
    return np.bincount(number, contends, len(first))[number] <= 1
