"""Record-specific u (Stringham, section 3.2.2), integrated out: it is a constant for each cell."""

import numpy as np
from scipy import sparse
from scipy.special import expit

from sparklink.compare.cells import Cells
from sparklink.compare.patterns import Classes, Layout, split_density
from sparklink.segments import Array, numbered

SHRINKAGE = 1.0
"""The pooled rate counts for as much as this many expected pairs at the level."""

AMONG_DUPLICATES = 0.5
"""Where a record may have several matches, its own u counts this much, in logs. Copies that were not recognised make a
value look common, and a slip that was copied makes it look rare."""

_ROWS_AT_ONCE = 1 << 13
"""So that the arrays of all classes stay in the processor's cache."""


def shrunk_u(layout: Layout, level_counts: Array, pooled: Array, shrinkage: float = SHRINKAGE) -> Array:
    """(R, L) Each record's u for a candidate at each level, which is itself left out of the count."""
    seen = np.maximum(layout.field_sums(level_counts), 1)
    return (np.maximum(level_counts - 1, 0) + shrinkage) / (seen + shrinkage / pooled)


def flat_u(layout: Layout, level_counts: Array, prior: Array) -> Array:
    """(R, L) The same under the paper's Dirichlet prior."""
    return (np.maximum(level_counts - 1, 0) + prior) / (
        np.maximum(layout.field_sums(level_counts) - 1, 0) + layout.field_sums(prior)
    )


def log_product(layout: Layout, values: Array, record: Array, patterns: Array) -> Array:
    """The log of the product of (R, L) values over each row's observed levels."""
    logs = np.column_stack([np.log(values), np.zeros(len(values))])
    total = np.zeros(len(record))
    for field, (stride, size) in enumerate(zip(layout.strides, layout.sizes, strict=True)):
        digit = patterns // stride % (size + 1)
        total += logs[record, np.where(digit == size, layout.width, digit + layout.starts[field])]
    return total


def without_matches(layout: Layout, level_counts: Array, record: Array, patterns: Array, matches: Array) -> Array:
    """Level counts less each record's expected matches but one, which `shrunk_u` takes off.

    Where a person has many records, their own name would otherwise look common.
    """
    by_record = sparse.csr_matrix((matches, (record, np.arange(len(record)))), (len(level_counts), len(record)))
    return np.maximum(level_counts - np.maximum((by_record @ layout.indicators(patterns)).toarray() - 1, 0), 0)


def without_own_matches(layout: Layout, u: Classes, level_counts: Array, cells: Cells, log_odds: Array) -> Array:
    """`without_matches`, with the matches that the cells' pooled `log_odds` and these counts expect."""
    probability = expit(log_odds + term_frequency_adjustment(layout, u, level_counts, cells.b, cells.pattern))
    return without_matches(layout, level_counts, cells.b, cells.pattern, cells.pairs * probability)


def term_frequency_adjustment(
    layout: Layout, u: Classes, level_counts: Array, record: Array, patterns: Array, pairwise: bool = False
) -> Array:
    """log(pooled u ÷ the record's own u) of each row.

    Only the part of a class's agreement that is chance depends on how common the record's value is:
    relatives share a surname, whether it is rare or not.
    """
    pooled = u.pooled
    excess = np.zeros((len(level_counts), layout.width + 1))
    excess[:, :-1] = shrunk_u(layout, level_counts, pooled) / pooled - 1
    by_chance = np.minimum(u.levels[:, layout.lasts] / pooled[layout.lasts], 1)[:, layout.field_of]
    chance = np.column_stack([np.minimum(by_chance * pooled / u.levels, 1), np.zeros(len(u.shares))])
    pattern_index, first = numbered(patterns)
    levels = np.ascontiguousarray(layout.levels(patterns[first]).T)
    membership = np.ascontiguousarray(split_density(u.log_joint(layout.indicators(patterns[first])))[1].T)
    ratio = np.empty(len(record))
    for start in range(0, len(record), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        density, own = membership.take(pattern_index[rows], axis=1), record[rows] * excess.shape[1]
        for level in levels.take(pattern_index[rows], axis=1):
            factor = chance.take(level, axis=1)
            factor *= excess.take(own + level)
            factor += 1
            density *= factor
        ratio[rows] = density.sum(axis=0)
    return -np.log(np.maximum(ratio, 1e-100)) * (AMONG_DUPLICATES if pairwise else 1)
