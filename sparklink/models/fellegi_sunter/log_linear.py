"""Non-matches with all two-way interactions between fields: fastLink's log-linear model."""

from itertools import combinations

import numpy as np

from sparklink.compare.patterns import Layout
from sparklink.models.core.gaps import gaps_of
from sparklink.segments import Array, numbered

MAX_CELLS = 300_000
SMOOTHING = 0.5
"""Imagined non-matches, spread as if the fields were independent, so that no margin is empty."""


class LogLinear:
    """The table of all complete patterns, fitted by iterative proportional fitting.

    A Poisson regression on the expected counts has the same solution. Patterns with missing fields are
    spread over the cells that they could be, which is the E step under missing at random.
    """

    def __init__(self, layout: Layout, patterns: Array, u: Array) -> None:
        self._independent = np.ones(())
        for levels in layout.by_field(u):
            self._independent = np.multiply.outer(self._independent, levels)
        self._table = self._independent.copy()
        digits = layout.digits(patterns)
        missing = digits == np.array(layout.sizes)
        gaps, first = numbered(gaps_of(layout, patterns))
        self._gaps = []
        for number, row in enumerate(first):
            rows = np.flatnonzero(gaps == number)
            self._gaps.append(
                (tuple(np.flatnonzero(missing[row]).tolist()), rows, tuple((digits[rows] * ~missing[row]).T))
            )
        self._patterns = len(patterns)

    def log_density(self) -> Array:
        """Of each pattern."""
        density = np.empty(self._patterns)
        for axes, rows, cells in self._gaps:
            density[rows] = self._table.sum(axis=axes, keepdims=True)[cells]
        return np.log(np.maximum(density, 1e-300))

    def log_prior(self) -> float:
        return float(SMOOTHING * (self._independent * np.log(np.maximum(self._table, 1e-300))).sum())

    def step(self, counts: Array) -> None:
        """Raise the likelihood of the patterns' expected counts, by one round of fitting."""
        spread = np.zeros_like(self._table)
        for axes, rows, cells in self._gaps:
            margin = self._table.sum(axis=axes, keepdims=True)
            seen = np.zeros_like(margin)
            seen[cells] = counts[rows] / np.maximum(margin[cells], 1e-300)
            spread += seen
        target = spread * self._table + SMOOTHING * self._independent
        target /= target.sum()
        fields = range(target.ndim)
        for kept in combinations(fields, min(2, target.ndim)):
            axes = tuple(axis for axis in fields if axis not in kept)
            self._table *= target.sum(axis=axes, keepdims=True) / np.maximum(
                self._table.sum(axis=axes, keepdims=True), 1e-300
            )

    def at(self, layout: Layout, patterns: Array) -> Array:
        """The log density of other patterns."""
        other = LogLinear(layout, patterns, layout.normalise(np.ones(layout.width)))
        other._table = self._table
        return other.log_density()
