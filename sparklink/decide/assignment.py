"""The one-to-one set of pairs with the greatest total gain."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from sparklink.decide.clustering import components_of
from sparklink.segments import Array, batches, bounds, numbered, sorted_by

PAIRS_AT_ONCE = 2000
"""The solver's time grows with the square of its problem, even where that falls apart into small ones."""
_GAIN_STEPS, _WEIGHT_STEPS, _STEPS_PER_WEIGHT = 2**24, 2**10, 8
"""A pair's value is a whole number, with its gain in the high bits and its weight in the low ones. That keeps the
solver's arithmetic exact; with nearly equal fractions it can cycle."""
_UNLINKED_COST = 2.0 * _GAIN_STEPS * _WEIGHT_STEPS
"""Above any value, so that every cost is positive: the solver takes 0 for no pair."""


def assign(a: Array, b: Array, gain: Array, weight: Array) -> Array:
    """Which of some distinct pairs to link. `weight` decides between gains that have rounded to the same."""
    if not len(a):
        return np.zeros(0, dtype=bool)
    of_weight = np.round(np.clip(weight * _STEPS_PER_WEIGHT, 0, _WEIGHT_STEPS - 2)) + 1
    value = np.round(gain / gain.max() * _GAIN_STEPS) * _WEIGHT_STEPS + of_weight
    of_a, of_b = (np.unique(records, return_inverse=True)[1] for records in (a, b))
    component = components_of(2 * len(a), of_a, of_b + len(a))[of_a]
    sizes = np.bincount(component)
    order, starts, linked = sorted_by(component, len(sizes)), bounds(sizes), sizes[component] == 1
    for some in batches(sizes, PAIRS_AT_ONCE):
        rows = order[starts[some.start] : starts[some.stop]]
        if len(rows := rows[~linked[rows]]):
            linked[rows] = _solve(a[rows], b[rows], value[rows])
    return linked


def _solve(a: Array, b: Array, value: Array) -> Array:
    order = np.lexsort((a, b))
    (row, rows), (column, columns) = numbered(b[order]), numbered(a[order])
    alone = np.arange(len(rows))
    entries = np.concatenate([row, alone]), np.concatenate([column, len(columns) + alone])
    costs = sparse.csr_matrix((_UNLINKED_COST - np.concatenate([value[order], np.zeros(len(rows))]), entries))
    linked = np.zeros(len(a), dtype=bool)
    linked[order] = min_weight_full_bipartite_matching(costs)[1][row] == column
    return linked


def is_alone(record: Array, contends: Array) -> Array:
    """Whether each pair's record is in at most one contending pair."""
    number, first = numbered(record)
    return np.bincount(number, contends, len(first))[number] <= 1
