"""The pilot's pooled fit, by record-level EM."""

from dataclasses import dataclass, replace

import numpy as np

from sparklink.compare.patterns import Classes, Layout
from sparklink.models.choices import Kinds, safe_exp
from sparklink.models.own_u import log_rarity
from sparklink.models.pack import Fit, Pilot
from sparklink.models.weights import IndependentWeights
from sparklink.segments import Array, numbered, sum_by

M_GUESS_WEIGHT = 3.0
"""The pilot's prior on m is worth this many matches."""


def guessed_m(layout: Layout) -> Array:
    """(L,) Where the pilot starts: most matches agree closely on any one field."""
    sizes = np.array(layout.sizes)[layout.field_of]
    m = 0.15 / np.maximum(sizes - 2, 1)
    m[layout.starts], m[layout.lasts] = 0.75, 0.12
    return layout.normalise(m)


@dataclass(frozen=True)
class PilotCells:
    """A pilot's cells by their distinct patterns, ready for many E steps."""

    kinds: Kinds
    kind: Array
    record: Array
    factor: Array
    """Each cell's pairs over its record's n_A, times any constant part of its weight."""
    pairs: Array
    records: int
    pairwise: bool
    """Whether a record may have several matches. The rate is then its expected number of them."""

    @staticmethod
    def of(pilot: Pilot, pairwise: bool = False) -> "PilotCells":
        cells = pilot.cells.take(pilot.cells.firsts)
        kind, first = numbered(cells.pattern)
        kinds = Kinds(pilot.layout, np.zeros(len(first), np.int64), cells.pattern[first], 1)
        records = int(np.count_nonzero(pilot.n_a))
        return PilotCells(kinds, kind, cells.b, cells.pairs / pilot.n_a[cells.b], cells.pairs, records, pairwise)

    def expect(self, log_ratio: Array, rate: float) -> tuple[Array, float]:
        """Each cell's expected matches, and the log likelihood against there being none."""
        odds = safe_exp(log_ratio)[self.kind] * self.factor * rate
        if self.pairwise:
            odds /= self.pairs
            return self.pairs * odds / (1 + odds), float(self.pairs @ np.log1p(odds) - self.records * rate)
        total = 1 - rate + np.bincount(self.record, odds)
        return odds / total[self.record], float(np.log(total / (1 - rate)).sum() + self.records * np.log1p(-rate))

    def by_kind(self, expected: Array) -> Array:
        return sum_by(self.kind, expected, len(self.kinds))

    def rate(self, matches: float) -> float:
        return (matches + 1) / (self.records + 2)


def fit_independent(pilot: Pilot) -> Fit:
    """The pooled fit with independent fields."""
    cells, layout = PilotCells.of(pilot), pilot.layout
    guess, pairs = guessed_m(layout), pilot.totals.pooled().margins(layout)
    weights = IndependentWeights(cells.kinds, M_GUESS_WEIGHT * guess, np.full(layout.width, 0.5), pairs)
    links, rate = np.zeros(len(cells.kinds)), 0.3
    for _ in range(300):
        drawn = weights.draw(links, None)
        before, links = links, cells.by_kind(cells.expect(drawn.log_ratio, rate)[0])
        rate = cells.rate(links.sum())
        if np.abs(links - before).sum() < 1e-4 * (1 + links.sum()):
            break
    return Fit(Classes.single(np.exp(drawn.log_m)), Classes.single(np.exp(drawn.log_u)), rate, float(links.sum()))


def cell_matches(pilot: Pilot, fit: Fit, pairwise: bool) -> Array:
    """The expected matches in each of the pilot's cells."""
    layout, cells, heads = pilot.layout, PilotCells.of(pilot, pairwise), pilot.cells.take(pilot.cells.firsts)
    indicators = layout.indicators(heads.pattern)
    weight = fit.m.log_density(indicators) - fit.u.log_density(indicators)
    rarity = log_rarity(layout, fit.u, pilot.margins, heads.b, heads.pattern, pairwise)
    crowding = fit.crowding.log_factor(heads.b, heads.pairs, weight, rarity, pilot.n_a[heads.b])
    log_ratio = weight + rarity + crowding + fit.gaps.of_patterns(layout, heads.pattern)
    return replace(cells, kind=np.arange(len(log_ratio))).expect(log_ratio, fit.match_rate)[0]
