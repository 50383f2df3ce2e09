"""What is left of a comparison: each record's cells, with a few of their ids (fabl, sections 4.3 and 4.4)."""

from dataclasses import dataclass

import numpy as np

from sparklink.compare.patterns import Classes, Layout
from sparklink.hashing import mix
from sparklink.segments import Array, is_first, numbered, owners, sorted_within

ALL_IDS = 2**31 - 1

OVERSHADOWED = 300.0
"""The most by which a strong candidate raises the odds that its record's other cells need."""


@dataclass(frozen=True)
class PruningRule:
    """Which cells are kept, and how many of their ids.

    A pair's odds against "no link" are m ÷ u × `prior_odds` ÷ n_A. Its cell is kept if they reach `floor`,
    which does not depend on how the files are cut into chunks.
    """

    m: Classes
    u: Classes
    prior_odds: float = 1.0
    floor: float = 0.0
    record_specific_u: bool = False
    """Whether to allow for the higher odds that a rare value's own u gives."""
    max_ids: int = ALL_IDS
    name_all_above: float = np.inf
    """The odds from which a cell keeps all its ids."""
    seed: int = 0

    def log_ratio(self, layout: Layout, patterns: Array) -> Array:
        """log(m ÷ u) of each pattern."""
        number, first = numbered(patterns)
        indicators = layout.indicators(patterns[first])
        return np.clip(self.m.log_density(indicators) - self.u.log_density(indicators), -300, 300)[number]


@dataclass(frozen=True)
class Cells:
    """Cells, with a row for each record of A that they name. A cell's rows are consecutive."""

    b: Array
    a: Array
    pattern: Array
    pairs: Array
    """The cell's N on its first row, and 0 on the others, so that counts add across chunks."""

    def __len__(self) -> int:
        return len(self.b)

    def take(self, rows: Array) -> "Cells":
        return Cells(self.b[rows], self.a[rows], self.pattern[rows], self.pairs[rows])

    @property
    def firsts(self) -> Array:
        """Each cell's first row."""
        return np.flatnonzero(self.pairs)

    @property
    def named(self) -> Array:
        """Each cell's number of rows."""
        return np.diff(self.firsts, append=len(self))

    @property
    def cell(self) -> Array:
        """Each row's cell."""
        return np.cumsum(self.pairs > 0) - 1

    def merged(self, seed: int, max_ids: int | Array) -> "Cells":
        """Add up the parts of each cell, and keep its ids of lowest rank: a uniform sample, however it was cut.

        `max_ids` is one limit, or that of each row's cell. The result is in the order of record and pattern.
        """
        if not len(self):
            return self
        order = sorted_within(self.b - self.b.min(), self.pattern)
        starts = np.flatnonzero(is_first(self.b[order], self.pattern[order]))
        sizes = np.diff(starts, append=len(self))
        cell = owners(sizes)
        shared = np.flatnonzero(sizes[cell] > 1)
        rank = mix(seed, self.b[order[shared]], self.a[order[shared]])
        rank = (rank >> np.uint64(len(starts).bit_length() + 2)).view(np.int64)  # Its top bits leave room for the cell.
        order[shared] = order[shared[sorted_within(cell[shared], rank)]]
        pairs = np.zeros(len(self), np.int64)
        pairs[starts] = np.add.reduceat(self.pairs[order], starts)
        kept = np.arange(len(self)) - starts[cell] < np.broadcast_to(max_ids, len(self))[order]
        return Cells(self.b[order[kept]], self.a[order[kept]], self.pattern[order[kept]], pairs[kept])


def prune(record: Array, odds: Array, pairs: Array, named: Array, least: float, pairwise: bool) -> Array:
    """How many of each merged cell's ids are worth keeping: none if the cell is to join the pruned mass.

    `odds` are each pair's, and records are in order. Beside a strong candidate, a weak cell matters only if
    that one is taken, and could not become a link even then. Hopeless pairs need no more than one name.
    """
    if not len(record):
        return named
    starts = np.flatnonzero(is_first(record))
    best = np.repeat(np.maximum.reduceat(odds, starts), np.diff(starts, append=len(record)))
    bar = least * (1.0 if pairwise else np.clip(best, 1, OVERSHADOWED))
    return np.where((odds >= least) & (odds * pairs >= bar), np.where(odds >= 30 * least, named, 1), 0)
