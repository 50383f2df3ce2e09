"""The pairs across two files, under one reading of which classes inside the files are non-matches."""

from dataclasses import dataclass

import numpy as np

from sparklink.compare.patterns import Classes
from sparklink.models.core.data import Fit, Pilot
from sparklink.models.core.em_loop import run_em
from sparklink.models.core.link_choices import safe_exp
from sparklink.models.core.pilot_em import initial_m
from sparklink.models.mixture.crowding import NEAR_ODDS, Crowding
from sparklink.models.mixture.match_classes import Matches, MatchFitter
from sparklink.models.mixture.pattern_table import PatternTable
from sparklink.models.mixture.within import PairClasses, WithinPairs
from sparklink.segments import Array

ANCHOR = 20_000.0
"""The pairs that a class's levels inside the files count for, when it is refitted on pairs across them. Strangers, who
are millions, then follow the pairs across; rare classes, which could pass for matches, stay as they were."""
MAX_GROWTH = 3.0
"""A class may be this much commoner across the files than inside them. More, and it is swallowing matches."""
START_RATE = 0.1
"""The share of records with a match where EM starts. It is low, so that relatives are not taken for matches."""
PLAIN_STEPS, ADJUSTING_STEPS = 8, 10
"""Of EM: to find the plain matches, and to adjust u to the other pairs."""
CROWDING_ROUNDS = 3
"""The crowds and the matches are estimated from each other, and hardly move after this many turns."""


@dataclass(frozen=True)
class Reading:
    pilot: Pilot
    u: Classes
    fitter: MatchFitter
    matches: Matches

    @staticmethod
    def of(
        pilot: Pilot, pairs: WithinPairs, inside: PairClasses, non_matches: Array, pairwise: bool, max_classes: int
    ) -> "Reading":
        """Adjust the (K,) `non_matches` to the pairs that are no plain matches, then choose classes of matches."""
        constraints, start = pairs.constraints.across_files(), inside.classes.only(non_matches)
        constraints = constraints.beside_twins() if inside.is_twin.any() else constraints

        fitter, totals = MatchFitter.of(pilot, start, constraints, pairwise), pilot.pooled_totals
        plain = fitter.fit(Matches(Classes.single(initial_m(pilot.layout)), START_RATE), PLAIN_STEPS)
        others = np.maximum(totals.count - fitter.matches_with(plain, totals.pattern), 0)
        table, anchor = PatternTable.of(pilot.layout, totals.pattern), np.full(len(start.shares), ANCHOR)
        if constraints.names_are_texts:  # One file's wording says less of the pairs across.
            anchor = np.minimum(anchor, start.shares * pairs.counts.sum())

        def adjust(u: Classes) -> Classes:
            sizes, counts = table.expected_counts(table.split(u)[1], others)
            return Classes(sizes / sizes.sum(), pilot.layout.normalise(counts + anchor[:, None] * start.levels))

        u = run_em(start, adjust, lambda *_: np.inf, max_iter=ADJUSTING_STEPS, tol=0).state
        shares = np.minimum(u.shares, MAX_GROWTH * start.shares)
        u = Classes(shares / shares.sum(), u.levels)

        fitter = MatchFitter.of(pilot, u, constraints, pairwise)
        return Reading(pilot, u, fitter, fitter.grow(fitter.fit(plain), max_classes))

    def likelihood(self, duplicate_rate: float) -> float:
        """The log likelihood of all the pilot's pairs, if a record's match has a Poisson number of copies in A."""
        totals, cells, rate = self.pilot.pooled_totals, self.fitter.cells, self.matches.rate
        as_non_matches = totals.count @ self.u.log_density(self.pilot.layout.indicators(totals.pattern))
        ratio = safe_exp(self.fitter.log_ratio(self.matches))[cells.pattern_index] * cells.factor / cells.pairs
        first = np.bincount(cells.record, cells.pairs * ratio / (1 + duplicate_rate * ratio), cells.records)
        copies = (
            np.bincount(cells.record, cells.pairs * np.log1p(duplicate_rate * ratio), cells.records) - duplicate_rate
        )
        return float(as_non_matches + np.logaddexp(np.log1p(-rate), np.log(rate * first + 1e-300) + copies).sum())

    def differs_from(self, other: "Reading") -> float:
        """Of the pairs that either reading would link, the share that only one would."""
        here, there = (one.matches.expected / one.fitter.cells.pairs > 0.5 for one in (self, other))
        return int(np.sum(here != there)) / max(int(np.sum(here | there)), 1)

    def finished(self) -> Fit:
        """With the matches fitted again, now allowing for each record's crowd of look-alikes."""
        matches, crowding = self.matches, Crowding()
        for _ in range(0 if self.fitter.cells.pairwise else CROWDING_ROUNDS):
            crowding, log_factor = self._crowding(matches)
            matches = self.fitter.times(log_factor).fit(matches)
        return matches.as_fit(self.u, crowding)

    def _crowding(self, matches: Matches) -> tuple[Crowding, Array]:
        """Its estimate from the pairs that are not these matches, and its log factor for each cell."""
        pilot, cells, tf_adjustment, totals = (
            self.pilot,
            self.fitter.cells,
            self.fitter.tf_adjustment,
            self.pilot.pooled_totals,
        )
        least, indicators = float(np.log(NEAR_ODDS * pilot.n_a.max())), pilot.layout.indicators(totals.pattern)
        near = matches.m.log_density(indicators) - self.u.log_density(indicators) >= least
        non_matches = (totals.count - self.fitter.matches_with(matches, totals.pattern)) @ near
        weights = self.fitter.weights(matches)[cells.pattern_index]
        record, pairs, expected = (one[weights >= least] for one in (cells.record, cells.pairs, matches.expected))
        variance = Crowding.variance_of(record, pairs, expected, tf_adjustment[weights >= least], cells.records)
        crowding = Crowding(least, float(max(non_matches, 0) / totals.count.sum()), variance)
        return crowding, crowding.log_factor(cells.record, cells.pairs, weights, tf_adjustment, pilot.n_a[cells.record])
