"""Listing the parties that the people of two households could form."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import expit

from sparklink.jit import kernel
from sparklink.segments import Array, bounds, numbered

MAX_MEMBERS = 10
"""A household's members are the bits of a mask, and each costs twice the time. A larger group is an institution, whose
residents come and go one by one."""
MAX_PAIRS = 32
"""The likeliest pairs of members that a party is made from."""
BEAM = 24
"""The likeliest parties of several people that are kept for two households."""
STAYING_ODDS = 2.0
"""The log odds by which a further member is taken to help a party, for choosing the likeliest."""
LEAST_PERSONAL = -9.0
"""A pair with a lower personal weight is no match, even in the same household."""
_WEIGHT_SCALE = 20.0
"""Weights are divided by this before `expit` squeezes them into a sort key, so that high ones do not round to a tie."""


@dataclass(frozen=True)
class Members:
    """One side of some pairs of records."""

    household: Array
    """Numbered from 0. A record in an institution, or in no household, has one of its own."""
    bit: Array
    """Its place in the household, as a mask."""
    size: Array
    """(households,) 0 for such a record."""


@dataclass(frozen=True)
class Parties:
    """In the order of their pairs of households."""

    couple: Array
    """Each party's *couple*, which is its pair of households, numbered from 0."""
    starts: Array
    pair: Array
    """Each party's pairs of records, one party after another."""

    @cached_property
    def links(self) -> Array:
        return np.diff(self.starts)

    @cached_property
    def membership(self) -> sparse.csr_matrix:
        """(parties, pairs)"""
        return sparse.csr_matrix((np.ones(len(self.pair)), self.pair, self.starts))

    def masks(self, members: Members) -> Array:
        return np.add.reduceat(members.bit[self.pair], self.starts[:-1])

    def households(self, members: Members) -> Array:
        return members.household[self.pair[self.starts[:-1]]]


def list_parties(a: Members, b: Members, personal: Array) -> Parties:
    """Each pair alone, and the likeliest sets of pairs."""
    couple = numbered(a.household, b.household)[0]
    # By couple, and within each from the highest weight down.
    order = np.argsort(couple - expit(personal / _WEIGHT_SCALE) / 2, kind="stable")
    sizes = np.bincount(couple)
    # A couple keeps each pair alone and a beam of parties, and never more than its pairs have subsets.
    most = np.minimum(2.0**sizes - 1, sizes + BEAM).astype(np.int64).sum()
    of_couple, chosen = np.empty(most, np.int64), np.empty(most, np.int64)
    held = 2 * BEAM + MAX_PAIRS  # The beam, and one more pair added to each of it and to each earlier pair.
    scratch = np.zeros((3, held), np.int64), np.zeros(held)
    found = _search(bounds(sizes), a.bit[order], b.bit[order], personal[order], *scratch, of_couple, chosen)
    starts, pair = np.zeros(found + 1, np.int64), np.empty(found * MAX_MEMBERS, np.int64)
    _spell_out(bounds(sizes), of_couple[:found], chosen[:found], starts, pair)
    return Parties(of_couple[:found], starts, order[pair[: starts[-1]]])


@kernel
def _search(
    starts: Array, bit_a: Array, bit_b: Array, personal: Array, sets: Array, score: Array, couple: Array, chosen: Array
) -> int:
    """`sets` has each party's pairs and its members on both sides, as masks. A lone pair is `chosen` as −1 − place."""
    found = 0
    for number in range(len(starts) - 1):
        held = 0
        for place in range(starts[number + 1] - starts[number]):
            pair = starts[number] + place
            couple[found], chosen[found] = number, -1 - place
            found += 1
            if place >= MAX_PAIRS or personal[pair] < LEAST_PERSONAL:
                continue
            gain, before = personal[pair] + STAYING_ODDS, held
            for old in range(-place, before):  # The earlier pairs alone, then the parties.
                first = pair + old
                if old < 0:
                    pairs, of_a, of_b = 1 << (place + old), bit_a[first], bit_b[first]
                    total = personal[first] + STAYING_ODDS
                else:
                    pairs, of_a, of_b, total = sets[0, old], sets[1, old], sets[2, old], score[old]
                if not (of_a & bit_a[pair] or of_b & bit_b[pair]):
                    sets[0, held], sets[1, held] = pairs | 1 << place, of_a | bit_a[pair]
                    sets[2, held], score[held] = of_b | bit_b[pair], total + gain
                    held += 1
            while held > BEAM:
                worst, held = np.argmin(score[:held]), held - 1
                score[worst] = score[held]
                for row in range(3):
                    sets[row, worst] = sets[row, held]
        for party in range(held):
            couple[found], chosen[found] = number, sets[0, party]
            found += 1
    return found


@kernel
def _spell_out(first_pairs: Array, couple: Array, chosen: Array, starts: Array, pair: Array) -> None:
    at = 0
    for party in range(len(chosen)):
        first, mask = first_pairs[couple[party]], chosen[party]
        if mask < 0:
            pair[at] = first - 1 - mask
            at += 1
        while mask > 0:
            if mask & 1:
                pair[at] = first
                at += 1
            first, mask = first + 1, mask >> 1
        starts[party + 1] = at
