"""EM for the households of one task, with a sweep of belief propagation as its E step."""

from dataclasses import dataclass

import numpy as np

from sparklink.compare.cells import PruningRule
from sparklink.compare.patterns import Classes, Layout, split_density
from sparklink.models.core.data import Fit
from sparklink.models.core.em_loop import run_em
from sparklink.models.core.link_choices import safe_exp
from sparklink.models.households.beliefs import Claims
from sparklink.models.households.parties import Members, list_parties
from sparklink.models.households.prior import SIZES, SUBSETS, cell_of, log_prior_odds, starting_parties, taken_subsets
from sparklink.segments import Array, numbered

ITERATIONS, TOLERANCE = 40, 5e-4
"""EM stops when no more than this share of the expected links changes in a step."""
SHARED = 0.5
"""A field is a household's own if housemates agree in this share of the cases where strangers do not."""
STRANGER_PAIRS = 10
"""Pairs that agree as strangers do are added to the housemates', so that a few of those make no field shared."""
MOST_LINKED = 0.9
"""EM starts with at most this share of a file's records taken, so that some are free to form parties."""
M_PRIOR = 300.0
"""The first fit's m counts for this many people who stay together."""
LARGEST_WEIGHT = 60.0
"""Of a pair, so that the product for a whole household is still a number."""


def shared_fields(layout: Layout, u: Classes, of_housemates: Array) -> Array:
    """(F,) From the patterns of pairs of housemates."""
    counts = np.bincount(layout.levels(of_housemates).ravel(), minlength=layout.width + 1)[:-1]
    differing = layout.normalise(counts + STRANGER_PAIRS * u.pooled)[layout.lasts]
    return differing < (1 - SHARED) * u.pooled[layout.lasts]


def shared_weight(layout: Layout, fit: Fit, shared: Array, patterns: Array) -> Array:
    """log(m ÷ u) of the shared fields alone."""
    number, first = numbered(patterns)
    alone = np.where(shared, layout.digits(patterns[first]), layout.sizes) @ layout.strides
    return PruningRule(fit.m, fit.u).log_ratio(layout, alone)[number]


@dataclass(frozen=True)
class HouseholdPairs:
    """The pairs of records in the pairs of households that may have someone in common."""

    a: Members
    b: Members
    pattern: Array
    personal: Array
    shared: Array
    """With `personal`, each pair's weight."""


@dataclass(frozen=True)
class Elsewhere:
    """The claims that other tasks' parties make on A's households."""

    household: Array
    couple: Array
    mask: Array
    odds: Array


@dataclass(frozen=True)
class Beliefs:
    probability: Array
    """Of each pair of records."""
    log_odds: Array
    """Those that it would have if neither record had a rival."""
    together: float
    """The expected links that are in parties of several."""
    variance: float
    """Of the number of links."""
    claims: Elsewhere
    """These parties' own, for other tasks."""


@dataclass(frozen=True)
class _State:
    of_party: Array
    """Each party's probability, as `of_pair` has each pair's."""
    of_pair: Array
    log_prior: Array
    """log g, as a flat table."""
    m: Classes
    """Of people who stay together."""


class HouseholdFit:
    def __init__(self, pairs: HouseholdPairs, layout: Layout, m: Classes, elsewhere: Elsewhere) -> None:
        self._pairs, self._layout, self._first_m, self._elsewhere = pairs, layout, m, elsewhere
        self._parties = parties = list_parties(pairs.a, pairs.b, pairs.personal)
        self._of_a, of_b = parties.households(pairs.a), parties.households(pairs.b)
        self._masks, self._several = parties.masks(pairs.a), parties.links > 1
        self._at_a = Claims.of(
            np.append(self._of_a, elsewhere.household),
            np.append(parties.couple, -1 - elsewhere.couple),
            np.append(self._masks, elsewhere.mask),
        )
        self._at_b = Claims.of(of_b, parties.couple, parties.masks(pairs.b))
        self._cell = cell_of(parties.links, pairs.a.size[self._of_a], pairs.b.size[of_b])
        personal, shared = (np.minimum(one, LARGEST_WEIGHT) for one in (pairs.personal, pairs.shared))
        self._weight = parties.membership @ personal + parties.membership @ shared / parties.links
        self._room_a = self._room_b = np.ones(len(self._cell))
        self._record = [numbered(side.household, side.bit) for side in (pairs.a, pairs.b)]
        self._pattern, first = numbered(pairs.pattern)
        self._indicators = layout.indicators(pairs.pattern[first])

    def sweep(self, log_odds: Array) -> Array:
        """Each party's probability, after one more exchange of messages under these log odds of theirs."""
        self._odds = odds = safe_exp(log_odds)
        self._room_b = self._at_b.room(odds * self._room_a)
        self._room_a = self._at_a.room(np.append(odds * self._room_b, self._elsewhere.odds))[: len(odds)]
        odds = odds * self._room_a * self._room_b
        return odds / (1 + np.bincount(self._parties.couple, odds))[self._parties.couple]

    def log_odds(self, log_prior: Array, m: Classes) -> Array:
        """Of each party, under g and the m of those who stay together."""
        change = (m.log_density(self._indicators) - self._first_m.log_density(self._indicators))[self._pattern]
        return self._weight + log_prior[self._cell] + self._parties.membership @ change * self._several

    def run(self, matches: float, households: Array, share: float) -> Beliefs:
        """`matches` and the (2, sizes) `households` are of the whole files, and this task has a `share` of B."""
        counts = starting_parties(matches, households)
        linked = [matches / (np.maximum(np.arange(SIZES), 1) @ one) for one in households]
        taken = SUBSETS * households[:, None] * np.minimum(linked, MOST_LINKED)[:, None, None]
        by_pair = self._parties.membership.T.tocsr()

        def step(state: _State) -> _State:
            of_party = self.sweep(self.log_odds(state.log_prior, state.m))
            of_pair = by_pair @ of_party
            counts = np.bincount(self._cell, of_party, SIZES**3) / share
            log_prior = log_prior_odds(counts, households, self._taken(of_pair) / share)
            return _State(of_party, of_pair, log_prior, self._m(state.m, by_pair @ (of_party * self._several)))

        def change(before: _State, after: _State) -> float:
            return float(np.abs(after.of_pair - before.of_pair).sum() / (1 + after.of_pair.sum()))

        start = _State(
            np.zeros(0), np.zeros(len(self._pattern)), log_prior_odds(counts, households, taken), self._first_m
        )
        return self.beliefs(run_em(start, step, change, max_iter=ITERATIONS, tol=TOLERANCE).state.of_party)

    def _taken(self, of_pair: Array) -> Array:
        sides = zip((self._pairs.a, self._pairs.b), self._record, strict=True)
        return np.array(
            [
                taken_subsets(side.size, side.household[first], np.minimum(np.bincount(record, of_pair), 1))
                for side, (record, first) in sides
            ]
        )

    def _m(self, m: Classes, together: Array) -> Classes:
        by_class = split_density(m.log_joint(self._indicators))[1] * np.bincount(self._pattern, together)[:, None]
        prior = M_PRIOR * self._first_m.shares
        shares, counts = by_class.sum(axis=0) + prior, (self._indicators.T @ by_class).T
        return Classes(shares / shares.sum(), self._layout.normalise(counts + prior[:, None] * self._first_m.levels))

    def beliefs(self, of_party: Array) -> Beliefs:
        """From the last sweep."""
        parties = self._parties
        probability = np.minimum(parties.membership.T @ of_party, 1)
        # A pair's odds with no rival are those against both its records being free.
        free = [np.maximum(1 - np.bincount(record, probability), 1e-6)[record] for record, _ in self._record]
        log_odds = np.log(np.maximum(probability, 1e-300) / free[0] / free[1] * np.maximum(1 - probability, 1e-6))
        links, squares = (np.bincount(parties.couple, of_party * parties.links**power) for power in (1, 2))
        claims = Elsewhere(self._of_a, parties.couple, self._masks, self._odds * self._room_b)
        together = float(of_party @ (parties.links * self._several))
        return Beliefs(probability, log_odds, together, float((squares - links**2).sum()), claims)
