"""Distinct patterns in the form that EM works on, and the patterns that a mixture explains worst."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparklink.compare.patterns import Classes, Layout
from sparklink.segments import Array

GAIN_PER_LEVEL = 3.0
"""A class is added while the log likelihood gains more than this, times the number of levels."""
CLEAR = 0.5
"""A further class of matches must be this sure of its own pairs, on average. A vaguer one only patches a flaw in u."""
SEEDS = 3
"""The patterns that are tried for each new class."""
SEED_WEIGHT = 4.0
"""A new class starts with its pattern's levels this many times as likely as all others together."""
MAX_SEED_SHARE = 0.3
EMPTY_CLASS = 1e-2
"""Pairs added to each class, so that no share is 0."""


@dataclass(frozen=True)
class Seed:
    """A new class around a pattern that is seen more often than expected."""

    levels: Array
    """(L,)"""
    pairs: float
    """About how many it may explain."""
    differs: Array
    """(F,) Whether the pattern is at each field's last level."""
    unlike: Array
    """(patterns,) Those that are unlike it, and unlike the seeds before it."""


@dataclass(frozen=True)
class PatternTable:
    """Distinct patterns as a dense one-hot matrix, which is the fastest form for many small EM steps."""

    layout: Layout
    indicators: Array
    """(L, patterns)"""

    @staticmethod
    def of(layout: Layout, patterns: Array) -> "PatternTable":
        return PatternTable(layout, np.ascontiguousarray(layout.indicators(patterns).toarray().T))

    def split(self, classes: Classes) -> tuple[Array, Array]:
        """The E step: each pattern's log density, and the (K, patterns) share of each class in it."""
        joint = np.log(classes.levels) @ self.indicators + np.log(classes.shares)[:, None]
        top = joint.max(axis=0)
        joint = np.exp(np.maximum(joint - top, -200))
        total = joint.sum(axis=0)
        return top + np.log(total), joint / total

    def expected_counts(self, membership: Array, counts: Array) -> tuple[Array, Array]:
        """Each class's (K,) pairs, and its (K, L) pairs at each level."""
        weighted = membership * counts
        return weighted.sum(axis=1) + EMPTY_CLASS, weighted @ self.indicators.T

    @cached_property
    def _gap_set(self) -> Array:
        seen = np.add.reduceat(self.indicators, self.layout.starts, axis=0).T
        return np.unique(seen @ 2.0 ** np.arange(len(self.layout.sizes)), return_inverse=True)[1]

    def seeds(self, classes: Classes, counts: Array, importance: Array | float = 1.0) -> list[Seed]:
        """Around the patterns with the largest deviance times `importance`, and that differ from each other."""
        layout, with_same_gaps = self.layout, np.bincount(self._gap_set, counts)[self._gap_set]
        expected = np.maximum(np.exp(self.split(classes)[0]) * with_same_gaps, 1e-200)
        excess = np.maximum(counts - expected, 0)
        deviance = np.where(excess > 0, counts * np.log(np.maximum(counts, 1e-200) / expected) - excess, 0) * importance
        unlike, vague = np.ones(len(counts), dtype=bool), layout.normalise(np.sqrt(classes.pooled))
        seeds: list[Seed] = []
        while len(seeds) < SEEDS and deviance.max(initial=0) > 0:
            best = int(np.argmax(deviance))
            own = self.indicators[:, best]
            unlike = unlike & ((layout.field_sums(own) - own) @ self.indicators > 1)
            deviance = deviance * unlike
            pairs = min(2 * excess[best], MAX_SEED_SHARE * counts.sum())
            seeds.append(Seed(layout.normalise(SEED_WEIGHT * own + vague), pairs, own[layout.lasts] > 0, unlike))
        return seeds


def with_class(classes: Classes, levels: Array, share: float) -> Classes:
    return Classes(np.append(classes.shares * (1 - share), share), np.vstack([classes.levels, levels]))
