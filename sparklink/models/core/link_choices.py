"""Each record's choices of link, laid out so that all records can draw at once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sparklink.compare.patterns import Layout
from sparklink.models.core.data import Pack
from sparklink.segments import Array, bounds, numbered, owners, ranges, sorted_by, sum_by

LARGEST_LOG = 300.0
"""Log weights are clipped to this, so that a product of two neither overflows nor reaches 0."""


def safe_exp(log_values: Array) -> Array:
    return np.exp(np.clip(log_values, -LARGEST_LOG, LARGEST_LOG))


@dataclass(frozen=True)
class UniquePatterns:
    """The Q distinct pairs of parameter group and pattern. The pairs of each have the same m and u."""

    layout: Layout
    group: Array
    pattern: Array
    groups: int

    def __len__(self) -> int:
        return len(self.group)

    @cached_property
    def indicators(self) -> sparse.csr_matrix:
        return self.layout.indicators(self.pattern, self.group, self.groups)

    @cached_property
    def _transposed(self) -> sparse.csc_matrix:
        return self.indicators.T

    def by_level(self, counts: Array) -> Array:
        """(groups, L) From counts of each pattern, those at each level (fabl, equation 16)."""
        return (self._transposed @ counts).reshape(self.groups, self.layout.width)

    def by_group(self, counts: Array) -> Array:
        return np.bincount(self.group, counts, self.groups)

    def log_product(self, log_levels: Array) -> Array:
        """(Q,) From (groups, L) logs, their sum over each pattern's observed levels (fabl, equation 13)."""
        return self.indicators @ log_levels.ravel()


@dataclass(frozen=True)
class LinkChoices:
    """A record chooses no link, a named record of A, or an unnamed one: a cell's rest, or the pruned mass.

    A choice's weight is its `factor` times entry `key` of a table: Q entries for named choices, Q for
    unnamed ones, and 1 for no link.
    """

    sizes: Array
    """(R,)"""
    key: Array
    factor: Array
    target: Array
    """The record of A, counted from 1; 0 for a choice that names none."""
    row: Array
    """The row of the pack's cells, or -1."""

    @cached_property
    def starts(self) -> Array:
        return bounds(self.sizes)[:-1]

    @cached_property
    def record(self) -> Array:
        return owners(self.sizes)

    def of(self, records: Array) -> tuple["LinkChoices", Array]:
        """Those of some records, and where they stand among these."""
        at = ranges(self.starts[records], self.sizes[records])
        return LinkChoices(self.sizes[records], self.key[at], self.factor[at], self.target[at], self.row[at]), at

    def totals(self, weights: Array) -> Array:
        return np.bincount(self.record, weights, len(self.sizes))

    def shares(self, weights: Array) -> Array:
        return weights / self.totals(weights)[self.record]

    def draw(self, shares: Array, rng: np.random.Generator) -> Array:
        """One choice for each record, by a cumulative sum and a search."""
        return draw_in_segments(shares, self.starts, self.sizes, rng)


def draw_in_segments(shares: Array, starts: Array, sizes: Array, rng: np.random.Generator) -> Array:
    """An element of each segment, given shares that sum to 1 in each."""
    return draw_by_sums(np.cumsum(shares), starts, sizes, rng)


def draw_by_sums(cumulative: Array, starts: Array, sizes: Array, rng: np.random.Generator) -> Array:
    """The same, given the cumulative sum of the shares."""
    found = cumulative.searchsorted(np.arange(len(starts)) + rng.random(len(starts)), "right")
    return np.maximum(np.minimum(found, starts + sizes - 1), starts)


def lay_out(
    pack: Pack, group: Array, groups: int, log_factor: Array | float = 0.0
) -> tuple[LinkChoices, UniquePatterns]:
    """`group` is each record's parameter group, and `log_factor` any constant part of each row's weight."""
    cells, records = pack.cells, np.arange(len(pack.block))
    factor = np.broadcast_to(safe_exp(np.asarray(log_factor)), len(cells))
    unnamed = cells.pairs[cells.firsts] - cells.named
    rest, with_pruned_mass = cells.firsts[unnamed > 0], np.flatnonzero((pack.pruned_mass > 0) & ~pack.known)
    free = records[~pack.known]

    linking = np.concatenate([cells.b, cells.b[rest], with_pruned_mass])
    pattern = np.concatenate(
        [cells.pattern, cells.pattern[rest], np.full(len(with_pruned_mass), pack.layout.all_missing)]
    )
    pattern_index, first = numbered(group[linking], pattern)
    unique = UniquePatterns(pack.layout, group[linking[first]], pattern[first], groups)
    pattern_index[len(cells) :] += len(unique)

    record = np.concatenate([free, linking])
    order = sorted_by(record, len(records))
    others = np.zeros(len(rest) + len(with_pruned_mass), np.int64)
    weights = [factor * pack.free, factor[rest] * unnamed[unnamed > 0], pack.pruned_mass[with_pruned_mass]]
    choices = LinkChoices(
        sizes=np.bincount(record, minlength=len(records)),
        key=np.concatenate([np.full(len(free), 2 * len(unique)), pattern_index])[order],
        factor=np.concatenate([np.ones(len(free)), *weights])[order],
        target=np.concatenate([np.zeros_like(free), numbered(cells.a)[0] + 1, others])[order],
        row=np.concatenate([np.full(len(free), -1), np.arange(len(cells)), others - 1])[order],
    )
    return choices, unique


def weight_table(log_odds: Array, unnamed_free: Array | float = 1.0) -> Array:
    """The table that `LinkChoices.key` indexes, from each pattern's log odds against no link."""
    odds = safe_exp(log_odds)
    return np.concatenate([odds, odds * unnamed_free, [1.0]])


def links_by_pattern(keys: Array, unique: int, shares: Array | None = None) -> Array:
    """(2, Q) The named and the unnamed links that choices make, counted whole or by their shares."""
    return np.bincount(keys, shares, 2 * unique + 1)[:-1].reshape(2, -1).astype(np.float64)


def by_row(pack: Pack, choices: LinkChoices, shares: Array) -> tuple[Array, Array]:
    """From each choice's probability, each row's probability and that of no link for its record."""
    named = choices.row >= 0
    probability = sum_by(choices.row[named], shares[named], len(pack.cells))
    return probability, np.where(pack.known, 0.0, shares[choices.starts])[pack.cells.b]
