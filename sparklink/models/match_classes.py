"""Classes of matches, by record-level EM whose M step is a latent-class step on the expected matches."""

from dataclasses import dataclass, replace

import numpy as np

from sparklink.compare.patterns import Classes
from sparklink.models.em import M_GUESS_WEIGHT, PilotCells, guessed_m
from sparklink.models.latent_classes import GAIN_PER_LEVEL, PatternTable
from sparklink.models.own_u import log_rarity
from sparklink.models.pack import Pilot
from sparklink.segments import Array

CLEAR = 0.5
"""A further class must be this sure of its own pairs, on average. A vaguer one only patches a flaw in u."""


@dataclass(frozen=True)
class Matches:
    m: Classes
    rate: float
    expected: Array
    """(cells,)"""
    likelihood: float
    """Its log, against that of no record having a match."""


@dataclass(frozen=True)
class MatchFitter:
    """A pilot's cells under a fixed u."""

    cells: PilotCells
    table: PatternTable
    log_u: Array

    @staticmethod
    def of(pilot: Pilot, u: Classes, pairwise: bool = False) -> "MatchFitter":
        cells, heads = PilotCells.of(pilot, pairwise), pilot.cells.take(pilot.cells.firsts)
        rarity = np.exp(log_rarity(pilot.layout, u, pilot.margins, heads.b, heads.pattern))
        table = PatternTable.of(pilot.layout, cells.kinds.pattern)
        return MatchFitter(replace(cells, factor=cells.factor * rarity), table, table.split(u)[0])

    def fit(self, m: Classes, rate: float, steps: int, fixed: bool = False) -> Matches:
        """With `fixed`, only the rate is fitted."""
        cells, prior, before = self.cells, M_GUESS_WEIGHT * guessed_m(self.table.layout), -np.inf
        for step in range(steps + 1):
            density, membership = self.table.split(m)
            expected, likelihood = cells.expect(density - self.log_u, rate)
            if step == steps or abs(likelihood - before) < 0.02:
                break
            rate, before = cells.rate(expected.sum()), likelihood
            m = m if fixed else self.table.refit(membership, cells.by_kind(expected), prior / len(m.shares))
        return Matches(m, rate, expected, likelihood)

    def clarity(self, matches: Matches) -> Array:
        """(K,) For each class, the mean probability of the pairs that it takes for matches."""
        membership = self.table.split(matches.m)[1]
        sure = membership @ self.cells.by_kind(matches.expected**2 / self.cells.pairs)
        return sure / np.maximum(membership @ self.cells.by_kind(matches.expected), 1e-9)

    def grow(self, best: Matches, most: int) -> Matches:
        """Add classes one at a time, while each gains enough and is clear."""
        needed, clear = GAIN_PER_LEVEL * self.table.layout.width, min(CLEAR, 0.8 * self.clarity(best)[0])
        while len(best.m.shares) < most:
            seeds = self.table.best_seeds(best.m, self.cells.by_kind(best.expected))
            if not seeds:
                break
            start = max((self.fit(seed, best.rate, 10) for seed, _ in seeds), key=lambda one: one.likelihood)
            larger = self.fit(start.m, start.rate, 100)
            if larger.likelihood - best.likelihood < needed or self.clarity(larger).min() < clear:
                break
            best = larger
        return best
