"""Classes of matches under a fixed u, by EM on the pilot's records."""

from dataclasses import dataclass, field, replace

import numpy as np

from sparklink.compare.patterns import Classes
from sparklink.models.core.data import Fit, Pilot
from sparklink.models.core.em_loop import run_em
from sparklink.models.core.gaps import gaps_of
from sparklink.models.core.pilot_em import M_PRIOR_WEIGHT, PilotCells, initial_m
from sparklink.models.core.record_specific_u import term_frequency_adjustment
from sparklink.models.mixture.adjustment import MixtureAdjustment
from sparklink.models.mixture.constraints import Constraints
from sparklink.models.mixture.crowding import Crowding
from sparklink.models.mixture.gaps import GapRatios
from sparklink.models.mixture.pattern_table import CLEAR, GAIN_PER_LEVEL, PatternTable, with_class
from sparklink.segments import Array, position_in, sum_by

TRIAL_STEPS, STEPS = 10, 100
"""Of EM: to choose among new classes, and to fit them."""
TOLERANCE = 0.02
"""EM stops when the log likelihood gains less."""


@dataclass(frozen=True)
class Matches:
    m: Classes
    rate: float
    """The matches for each record."""
    gaps: GapRatios = field(default_factory=GapRatios)
    expected: Array = field(default_factory=lambda: np.zeros(0))
    """(cells,)"""
    likelihood: float = -np.inf
    """Its log, against that of no record having a match."""

    def as_fit(self, u: Classes, crowding: Crowding | None = None) -> Fit:
        adjustment = MixtureAdjustment(self.gaps, crowding or Crowding())
        return Fit(self.m, u, min(self.rate, 0.9999), float(self.expected.sum()), adjustment=adjustment)


@dataclass(frozen=True)
class MatchFitter:
    """A pilot's cells under a fixed u."""

    constraints: Constraints
    cells: PilotCells
    table: PatternTable
    log_u: Array
    tf_adjustment: Array
    """(cells,) log(pooled u ÷ the record's own u)."""
    gap_sets: Array
    """The sets of missing fields that the pilot's pairs have."""
    gap_shares: Array
    gap_set: Array
    """For each of the cells' patterns, its place among those."""

    @staticmethod
    def of(pilot: Pilot, u: Classes, constraints: Constraints, pairwise: bool) -> "MatchFitter":
        layout, cells, heads = pilot.layout, PilotCells.of(pilot, pairwise), pilot.heads
        tf_adjustment = term_frequency_adjustment(layout, u, pilot.level_counts, heads.b, heads.pattern, pairwise)
        table, patterns = PatternTable.of(layout, cells.unique.pattern), cells.unique.pattern
        gap_sets, number = np.unique(gaps_of(layout, np.append(patterns, pilot.totals.pattern)), return_inverse=True)
        pairs = sum_by(number[len(patterns) :], pilot.totals.count * 1.0, len(gap_sets))
        log_u, gap_set = table.split(u)[0], number[: len(patterns)]
        return MatchFitter(
            constraints, cells, table, log_u, tf_adjustment, gap_sets, pairs / pairs.sum(), gap_set
        ).times(tf_adjustment)

    def times(self, log_factor: Array) -> "MatchFitter":
        """With each cell's odds multiplied by a constant."""
        return replace(self, cells=replace(self.cells, factor=self.cells.factor * np.exp(log_factor)))

    def weights(self, matches: Matches) -> Array:
        """(patterns,) The pooled log(m ÷ u)."""
        return self.table.split(matches.m)[0] - self.log_u

    def log_ratio(self, matches: Matches) -> Array:
        """(patterns,) The same, with the evidence of what is missing."""
        return self.weights(matches) + matches.gaps.of_gaps(self.gap_sets)[self.gap_set]

    def expect(self, matches: Matches) -> Matches:
        """The E step."""
        expected, likelihood = self.cells.expect(self.log_ratio(matches), matches.rate)
        return replace(matches, expected=expected, likelihood=likelihood)

    def _maximise(self, matches: Matches) -> Matches:
        by_pattern = self.cells.by_pattern(matches.expected)
        sizes, counts = self.table.expected_counts(self.table.split(matches.m)[1], by_pattern)
        levels = self.constraints.match_levels(counts, M_PRIOR_WEIGHT * initial_m(self.table.layout))
        gaps = GapRatios.estimate(self.gap_sets, self.gap_shares, sum_by(self.gap_set, by_pattern, len(self.gap_sets)))
        return Matches(Classes(sizes / sizes.sum(), levels), self.cells.rate(by_pattern.sum()), gaps)

    def fit(self, start: Matches, max_iter: int = STEPS) -> Matches:
        def step(matches: Matches) -> Matches:
            return self.expect(self._maximise(matches))

        def change(before: Matches, after: Matches) -> float:
            return abs(after.likelihood - before.likelihood)

        return run_em(self.expect(start), step, change, max_iter=max_iter, tol=TOLERANCE).state

    def clarity(self, matches: Matches) -> Array:
        """(K,) For each class, the mean probability of the pairs that it takes for matches."""
        membership = self.table.split(matches.m)[1]
        sure = membership @ self.cells.by_pattern(matches.expected**2 / self.cells.pairs)
        return sure / np.maximum(membership @ self.cells.by_pattern(matches.expected), 1e-9)

    def grow(self, best: Matches, max_classes: int) -> Matches:
        """Add classes one at a time, while each gains enough and is clear."""
        needed, clear = GAIN_PER_LEVEL * self.table.layout.width, min(CLEAR, 0.8 * self.clarity(best)[0])
        while len(best.m.shares) < max_classes:
            total = max(best.expected.sum(), 1e-9)
            trials = [
                self.fit(replace(best, m=with_class(best.m, seed.levels, seed.pairs / total)), TRIAL_STEPS)
                for seed in self.table.seeds(best.m, self.cells.by_pattern(best.expected))
            ]
            if not trials:
                break
            larger = self.fit(max(trials, key=lambda trial: trial.likelihood))
            if larger.likelihood - best.likelihood < needed or self.clarity(larger).min() < clear:
                break
            best = larger
        return best

    def matches_with(self, matches: Matches, patterns: Array) -> Array:
        """The expected matches with each of some patterns."""
        return np.append(self.cells.by_pattern(matches.expected), 0)[position_in(self.cells.unique.pattern, patterns)]
