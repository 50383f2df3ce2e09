"""The counts that independent pairs are fitted to, and such pairs' probabilities under given weights."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from sparklink.compare.patterns import Layout, Totals
from sparklink.models.core.data import BlockFits, Fit, Pack, Posterior, count_draws
from sparklink.models.core.em_loop import run_em
from sparklink.models.core.link_choices import LARGEST_LOG, UniquePatterns
from sparklink.segments import Array, numbered, sum_by


@dataclass(frozen=True)
class PairCounts:
    """The pairs of each pattern. These counts are all that such a model is fitted to."""

    unique: UniquePatterns
    pairs: Array

    @staticmethod
    def of(layout: Layout, totals: Totals, groups: int) -> "PairCounts":
        return PairCounts(UniquePatterns(layout, totals.group, totals.pattern, groups), totals.count.astype(np.float64))

    @staticmethod
    def with_rows(pack: Pack) -> tuple["PairCounts", Array]:
        """A pack's counts, and the pattern of each row of its cells."""
        totals = pack.totals
        group = np.concatenate([totals.group, pack.block[pack.cells.b]])
        pattern = np.concatenate([totals.pattern, pack.cells.pattern])
        pattern_index, first = numbered(group, pattern)
        pairs = np.bincount(pattern_index[: len(totals.count)], totals.count, len(first))
        unique = UniquePatterns(pack.layout, group[first], pattern[first], pack.blocks)
        return PairCounts(unique, pairs), pattern_index[len(totals.count) :]

    @property
    def by_group(self) -> Array:
        return self.unique.by_group(self.pairs)


def match_probability(log_odds: Array) -> Array:
    """ξ (fastLink, equation 4), which is never 0."""
    return expit(np.clip(log_odds, -LARGEST_LOG, LARGEST_LOG))


def starting_rate(pack: Pack, match_rate: float) -> Array:
    """(K,) λ, if the pooled share of each block's smaller side had a match."""
    return np.clip(match_rate, 0.01, 0.5) / np.maximum(pack.n_a, pack.n_b)


def independent_pairs(pack: Pack, fit: Fit, rng: np.random.Generator, held: float | None = None) -> Posterior:
    """Where a record may have several matches, each pair has odds λ·m ÷ ((1 − λ)·u), with λ `held` or from EM."""
    cells, pairs = pack.cells, pack.n_a @ np.bincount(pack.block).astype(np.float64)
    pruned_mass = pack.pruned_mass.sum()

    def step(state: tuple[float, Array]) -> tuple[float, Array]:
        probability = match_probability(pack.log_ratio + logit(state[0]))
        return held or min((probability @ cells.pairs + state[0] * pruned_mass + 0.5) / pairs, 0.5), probability

    start = held or fit.match_rate / pack.n_a.max(), np.zeros(len(cells))
    rate, probability = run_em(start, step, lambda old, new: abs(new[0] / old[0] - 1), max_iter=100, tol=1e-6).state
    matches = sum_by(pack.block[cells.b], probability * cells.pairs, pack.blocks)
    pooled = BlockFits.by_em(fit.m.pooled[None], fit.u.pooled[None], np.array([rate]), np.zeros(1), np.ones(1, bool))
    overlap = count_draws(
        matches.sum() + rate * pruned_mass, float((probability * (1 - probability)) @ cells.pairs), rng
    )
    return Posterior(probability, 1 - probability, pack.log_ratio, overlap, pooled.for_blocks(matches))
