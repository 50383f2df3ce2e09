"""Fitting a mixture of independent classes to counts of patterns, and choosing how many it has."""

from dataclasses import dataclass

import numpy as np

from sparklink.compare.patterns import Classes, Layout
from sparklink.segments import Array

GAIN_PER_LEVEL = 3.0
"""A class is added while the log likelihood gains more than this, times the number of levels."""

SEEDS = 3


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
        """Each pattern's log density, and the (K, patterns) share of each class in it."""
        joint = np.log(classes.levels) @ self.indicators + np.log(classes.shares)[:, None]
        top = joint.max(axis=0)
        joint = np.exp(np.maximum(joint - top, -200))
        total = joint.sum(axis=0)
        return top + np.log(total), joint / total

    def refit(self, membership: Array, counts: Array, prior: Array) -> Classes:
        """The M step. `prior` is (L,) or (K, L) counts that are added to each class's."""
        weighted = membership * counts
        sizes = weighted.sum(axis=1) + 1e-2
        return Classes(sizes / sizes.sum(), self.layout.normalise(weighted @ self.indicators.T + prior))

    def fit(
        self, classes: Classes, counts: Array, prior: Array, steps: int, gain: float = 0.05
    ) -> tuple[Classes, float]:
        """EM, until a step gains less than `gain`; with the log likelihood."""
        before = -np.inf
        for step in range(steps + 1):
            density, membership = self.split(classes)
            likelihood = float(counts @ density)
            if step == steps or abs(likelihood - before) < gain:
                break
            classes, before = self.refit(membership, counts, prior), likelihood
        return classes, likelihood

    def surprises(self, classes: Classes, counts: Array) -> tuple[Array, Array]:
        """Each pattern's count above what is expected, and the log likelihood that explaining it would gain."""
        gaps = np.add.reduceat(self.indicators, self.layout.starts, axis=0).T @ 2.0 ** np.arange(len(self.layout.sizes))
        gap_set = np.unique(gaps, return_inverse=True)[1]
        expected = np.maximum(np.exp(self.split(classes)[0]) * np.bincount(gap_set, counts)[gap_set], 1e-200)
        excess = np.maximum(counts - expected, 0)
        return excess, np.where(excess > 0, counts * np.log(np.maximum(counts, 1e-200) / expected) - excess, 0)

    def seeded(self, classes: Classes, pattern: int, share: float) -> Classes:
        """With a new class around one pattern."""
        levels = self.layout.normalise(4 * self.indicators[:, pattern] + self.layout.normalise(np.sqrt(classes.pooled)))
        return Classes(np.append(classes.shares * (1 - share), share), np.vstack([classes.levels, levels]))

    def best_seeds(self, classes: Classes, counts: Array, interest: Array | float = 1.0) -> list[tuple[Classes, Array]]:
        """New classes around the most surprising patterns that differ from each other.

        Each comes with which patterns are unlike it and those before it.
        """
        excess, gain = self.surprises(classes, counts)
        gain, untried = gain * interest, np.ones(len(counts), dtype=bool)
        seeds: list[tuple[Classes, Array]] = []
        while len(seeds) < SEEDS and gain.max(initial=0) > 0:
            best = int(np.argmax(gain))
            own = self.indicators[:, best]
            differences = (self.layout.field_sums(own) - own) @ self.indicators
            gain, untried = gain * (differences > 1), untried & (differences > 1)
            seeds.append((self.seeded(classes, best, min(2 * excess[best] / counts.sum(), 0.3)), untried))
        return seeds

    def grow(self, classes: Classes, halves: Array, prior: Array, most: int, interest: Array) -> Classes:
        """Add classes one at a time. `halves` are the (2, patterns) counts of two halves of the records.

        A record's pairs are not independent, so noise alone can pass any fixed bar. A class is therefore
        fitted to one half, and must gain on the other too.
        """
        (counts, held_out), needed, refused = halves, GAIN_PER_LEVEL * self.layout.width / 2, 0
        classes, likelihood = self.fit(classes, counts, prior, 30, needed / 50)
        while len(classes.shares) < most and refused < 2:
            seeds = self.best_seeds(classes, counts, interest)
            if not seeds:
                break
            tries = [self.fit(seed, counts, prior, 6) for seed, _ in seeds]
            larger, gained = self.fit(max(tries, key=lambda one: one[1])[0], counts, prior, 40, needed / 50)
            confirmed = held_out @ (self.split(larger)[0] - self.split(classes)[0])
            if gained - likelihood > needed and confirmed > max(needed, (gained - likelihood) / 4):
                classes, likelihood = larger, gained
            else:
                refused, interest = refused + 1, interest * seeds[-1][1]
        return self.fit(classes, halves.sum(axis=0), prior, 60, needed / 100)[0]
