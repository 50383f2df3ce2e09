"""The pilot's pooled fit, by record-level EM."""

from dataclasses import dataclass, replace

import numpy as np

from sparklink.compare.patterns import Classes, Layout
from sparklink.models.core.data import Fit, Pilot
from sparklink.models.core.em_loop import run_em
from sparklink.models.core.link_choices import UniquePatterns, safe_exp
from sparklink.models.core.parameters import IndependentFields
from sparklink.models.core.record_specific_u import term_frequency_adjustment
from sparklink.segments import Array, numbered, sum_by

M_PRIOR_WEIGHT = 3.0
"""The pilot's prior on m is worth this many matches."""
START_RATE = 0.3
"""The share of records with a match where EM starts. With few or many it gets there all the same."""
MAX_ITER, TOLERANCE = 300, 1e-4
"""The pilot's fit only steers pruning and where a chain starts, so it need not be closer."""


def initial_m(layout: Layout) -> Array:
    """(L,) Where the pilot starts: most matches agree closely on any one field."""
    sizes = np.array(layout.sizes)[layout.field_of]
    m = 0.15 / np.maximum(sizes - 2, 1)
    m[layout.starts], m[layout.lasts] = 0.75, 0.12
    return layout.normalise(m)


@dataclass(frozen=True)
class PilotCells:
    """A pilot's cells by their distinct patterns, ready for many E steps."""

    unique: UniquePatterns
    pattern_index: Array
    record: Array
    factor: Array
    """Each cell's pairs over its record's n_A, times any constant part of its weight."""
    pairs: Array
    records: int
    pairwise: bool
    """Whether a record may have several matches. The rate is then its expected number of them."""

    @staticmethod
    def of(pilot: Pilot, pairwise: bool = False) -> "PilotCells":
        cells = pilot.heads
        pattern_index, first = numbered(cells.pattern)
        unique = UniquePatterns(pilot.layout, np.zeros(len(first), np.int64), cells.pattern[first], 1)
        records = int(np.count_nonzero(pilot.n_a))
        return PilotCells(
            unique, pattern_index, cells.b, cells.pairs / pilot.n_a[cells.b], cells.pairs, records, pairwise
        )

    def expect(self, log_ratio: Array, rate: float) -> tuple[Array, float]:
        """Each cell's expected matches, and the log likelihood against there being none."""
        odds = safe_exp(log_ratio)[self.pattern_index] * self.factor * rate
        if self.pairwise:
            odds /= self.pairs
            return self.pairs * odds / (1 + odds), float(self.pairs @ np.log1p(odds) - self.records * rate)
        total = 1 - rate + np.bincount(self.record, odds)
        return odds / total[self.record], float(np.log(total / (1 - rate)).sum() + self.records * np.log1p(-rate))

    def by_pattern(self, expected: Array) -> Array:
        return sum_by(self.pattern_index, expected, len(self.unique))

    def rate(self, matches: float) -> float:
        return (matches + 1) / (self.records + 2)


@dataclass(frozen=True)
class _Independent:
    m: Array
    u: Array
    rate: float
    links: Array
    """The expected matches with each pattern."""


def fit_independent(pilot: Pilot) -> Fit:
    """The pooled fit with independent fields."""
    cells, layout = PilotCells.of(pilot), pilot.layout
    guess, pairs = initial_m(layout), pilot.level_pairs[None]
    weights = IndependentFields(cells.unique, M_PRIOR_WEIGHT * guess, np.full(layout.width, 0.5), pairs)

    def step(state: _Independent) -> _Independent:
        drawn = weights.draw(state.links, None)
        links = cells.by_pattern(cells.expect(drawn.log_ratio, state.rate)[0])
        return _Independent(np.exp(drawn.log_m), np.exp(drawn.log_u), cells.rate(links.sum()), links)

    def change(before: _Independent, after: _Independent) -> float:
        return float(np.abs(after.links - before.links).sum() / (1 + after.links.sum()))

    start = _Independent(guess, guess, START_RATE, np.zeros(len(cells.unique)))
    fitted = run_em(start, step, change, max_iter=MAX_ITER, tol=TOLERANCE).state
    return Fit(Classes.single(fitted.m), Classes.single(fitted.u), fitted.rate, float(fitted.links.sum()))


def cell_matches(pilot: Pilot, fit: Fit, pairwise: bool) -> Array:
    """The expected matches in each of the pilot's cells."""
    layout, cells, heads = pilot.layout, PilotCells.of(pilot, pairwise), pilot.heads
    indicators = layout.indicators(heads.pattern)
    weight = fit.m.log_density(indicators) - fit.u.log_density(indicators)
    tf_adjustment = term_frequency_adjustment(layout, fit.u, pilot.level_counts, heads.b, heads.pattern, pairwise)
    log_ratio = (
        weight + tf_adjustment + fit.adjustment.log_factor(layout, heads, weight, tf_adjustment, pilot.n_a[heads.b])
    )
    return replace(cells, pattern_index=np.arange(len(log_ratio))).expect(log_ratio, fit.match_rate)[0]
