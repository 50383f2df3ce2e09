"""What goes into a model and what comes out.

A *cell* is the pairs of one record of B that have one pattern: fabl's r_pj. It *names* a few of their records of A and
only counts the rest, which is fabl's SEI. A *pack* is the cells of the blocks that one task samples. The *pilot* is a
sample of B compared with A, to which a pooled model is fitted before the main comparison.

Shapes: K blocks, R records of B, E rows of cells, L levels of all fields.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from sparklink.compare.cells import Cells
from sparklink.compare.patterns import Classes, Layout, Totals
from sparklink.models.core.correction import Correction
from sparklink.segments import Array


@dataclass(frozen=True)
class Pilot:
    """A sample of records compared with a file."""

    layout: Layout
    cells: Cells
    """`b` counts the sample's records from 0."""
    totals: Totals
    """In two groups, for two halves of the sample."""
    n_a: Array
    """(R,) The records that each was, or stands for being, compared with."""
    level_counts: Array
    """(R, L)"""

    @cached_property
    def heads(self) -> Cells:
        """One row for each cell."""
        return self.cells.take(self.cells.firsts)

    @cached_property
    def pooled_totals(self) -> Totals:
        """Of both halves together."""
        return self.totals.pooled()

    @cached_property
    def level_pairs(self) -> Array:
        """(L,) The pairs at each level."""
        return self.pooled_totals.level_counts(self.layout)[0]


@dataclass(frozen=True)
class Adjustment:
    """What a fit adds to each cell's weight, beyond m ÷ u and the record's own u. This one adds nothing."""

    def log_factor(self, layout: Layout, cells: Cells, weight: Array, tf_adjustment: Array, n_a: Array) -> Array:
        """`cells` has one row for each, and `weight` is their pooled log(m ÷ u), before the `tf_adjustment`."""
        return np.zeros(len(cells))

    def as_json(self, names: Sequence[str]) -> dict[str, Any]:
        """Its keys in model.json, given the fields' names."""
        return {}


@dataclass(frozen=True)
class Fit:
    """The pooled model, from the pilot."""

    m: Classes
    u: Classes
    match_rate: float
    """The share of B's records that have a match: π."""
    matches: float
    """The expected matches in the pilot: the weight of the evidence for m."""
    duplicate_rates: tuple[float, float] = (0.0, 0.0)
    """For A and B, a record's expected duplicates in its own file."""
    adjustment: Adjustment = field(default_factory=Adjustment)
    pairing: float = 0.0
    """In one file, the log of how much likelier a match is between two records that have no other."""
    contested: float = 0.0
    """The share of the matches that would change under an equally plausible reading of the classes."""
    correction: Correction | None = None
    """What answers have taught."""
    log_match_rate: float = 0.0
    """That of the fit which the answers corrected: `correction.log_match_rate`."""

    @property
    def is_corrected(self) -> bool:
        return bool(self.correction and self.correction.weights.any())

    def taught(self, patterns: Array, log_ratio: Array, n_a: Array) -> Array:
        """What the correction adds to each weight."""
        if not (self.correction and self.is_corrected):
            return np.zeros(len(patterns))
        return self.correction.log_factor(patterns, log_ratio + self.log_match_rate - np.log(n_a))


@dataclass(frozen=True)
class Pack:
    """Whole blocks, or one part of a block too large for a task."""

    layout: Layout
    n_a: Array
    """(K,) A's records in the block; in the whole file if u comes from all pairs."""
    n_b: Array
    """(K,) B's records in the block, in this part or not."""
    links_elsewhere: Array
    """(K,) The expected links that other blocks make to those n_a records."""
    totals: Totals
    block: Array
    """(R,)"""
    pruned_mass: Array
    """(R,) The sum of m ÷ u over each record's pruned pairs."""
    known: Array
    """(R,) Whether the record's one row is a known match."""
    level_counts: Array
    """(R, L) Each record's pairs at each level, if the model asked for them."""
    covariates: Array
    """(R, any) What the model's `covariates` said of each record."""
    cells: Cells
    """`b` counts the pack's records from 0, in order."""
    log_ratio: Array
    """(E,) log(m ÷ u) under the pooled fit, with its adjustment and, if asked for, the record's own u."""
    free: Array
    """(E,) The chance that no record outside the pack holds the row's record of A."""

    @property
    def blocks(self) -> int:
        return len(self.n_a)

    @cached_property
    def parts(self) -> Array:
        """(K,) The block's records for each one that is here."""
        return self.n_b / np.maximum(np.bincount(self.block, minlength=self.blocks), 1)

    @cached_property
    def level_pairs(self) -> Array:
        """(K, L) Each block's pairs at each level; for a part of a block, its share of them."""
        return self.totals.level_counts(self.layout, self.blocks) / self.parts[:, None]


@dataclass(frozen=True)
class BlockFits:
    """Each block's fitted parameters, and how far they can be trusted."""

    m: Array
    """(K, L)"""
    u: Array
    match_rate: Array
    """(K,) π, or for a model of pairs λ."""
    matches: Array
    converged: Array
    r_hat: Array
    """NaN for EM, as is `effective_draws`."""
    effective_draws: Array

    @staticmethod
    def by_em(m: Array, u: Array, match_rate: Array, matches: Array, converged: Array) -> "BlockFits":
        """With no chain to judge."""
        unknown = np.full(len(match_rate), np.nan)
        return BlockFits(m, u, match_rate, matches, converged, r_hat=unknown, effective_draws=unknown)

    def for_blocks(self, matches: Array) -> "BlockFits":
        """One pooled fit, as the fit of blocks with these expected matches."""
        return replace(
            BlockFits(*(np.repeat(one, len(matches), axis=0) for one in vars(self).values())), matches=matches
        )


@dataclass(frozen=True)
class Posterior:
    probability: Array
    """(E,) That the row's pair is a match."""
    no_match: Array
    """(E,) That the row's record of B has no match; for a model of pairs, that the pair is not one."""
    weight: Array
    """(E,) log(m ÷ u). Rivals of equal weight cannot be told apart."""
    overlap: Array
    """(chains, draws) The number of matches."""
    blocks: BlockFits
    draws: list[Array] = field(default_factory=list)
    """The rows that are linked in each stored draw."""
    parameters: Array | None = None
    """(chains, some draws, 2, L) A sampler's m, summed over the matches, and its u, summed over the pairs."""


def count_draws(mean: float, variance: float, rng: np.random.Generator, draws: int = 400) -> Array:
    """(1, draws) An `overlap`, by the normal approximation to a sum of independent indicators."""
    noise = rng.standard_normal(draws // 2) * np.sqrt(max(variance, 0))
    return np.maximum(mean + rng.permutation(np.concatenate([noise, -noise])), 0)[None, :]
