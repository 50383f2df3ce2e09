"""Belief propagation between households, and draws from its beliefs."""

from dataclasses import dataclass

import numpy as np

from sparklink.jit import inlined, kernel
from sparklink.segments import Array, is_first, sorted_by


@dataclass(frozen=True)
class Claims:
    """What parties ask of the households of one file."""

    order: Array
    """The parties by household, and within that by their pair of households."""
    mask: Array
    couple_starts: Array
    household_starts: Array
    """Among the pairs of households."""
    subsets: Array
    """For each household, 2 to the number of its members."""

    @staticmethod
    def of(household: Array, couple: Array, mask: Array) -> "Claims":
        """The parties of one `couple` must stand together."""
        order = sorted_by(household, household.max() + 1)
        couples = np.flatnonzero(is_first(household[order], couple[order]))
        households = np.flatnonzero(is_first(household[order[couples]]))
        highest = np.maximum.reduceat(mask[order], couples[households])
        subsets = 1 << np.frexp(highest)[1].astype(np.int64)
        return Claims(order, mask[order], np.append(couples, len(order)), np.append(households, len(couples)), subsets)

    def room(self, odds: Array) -> Array:
        """For each party, the chance that the household's other couples leave its members free, given their `odds`."""
        room = np.empty(len(odds))
        later = np.empty(int(((np.diff(self.household_starts) + 1) * self.subsets).max()))
        starts = self.household_starts, self.couple_starts
        _room(*starts, self.subsets, self.order, self.mask, odds, later, np.empty(self.subsets.max()), room)
        return room


@kernel
def _room(
    households: Array,
    couples: Array,
    subsets: Array,
    order: Array,
    mask: Array,
    odds: Array,
    later: Array,
    earlier: Array,
    room: Array,
) -> None:
    """`earlier[S]` sums the ways for earlier couples to take just the members S; `later[t, S]` those for the couples
    from t on to take only members of S."""
    for household in range(len(subsets)):
        first, count, size = (
            households[household],
            households[household + 1] - households[household],
            subsets[household],
        )
        if count == 1:
            for party in range(couples[first], couples[first + 1]):
                room[order[party]] = 1.0
            continue
        later[count * size : (count + 1) * size] = 1.0
        for turn in range(count - 1, 0, -1):
            for some in range(size):
                total = later[(turn + 1) * size + some]
                for party in range(couples[first + turn], couples[first + turn + 1]):
                    if mask[party] & some == mask[party]:
                        total += odds[order[party]] * later[(turn + 1) * size + (some ^ mask[party])]
                later[turn * size + some] = total
        earlier[:size] = 0.0
        earlier[0] = 1.0
        for turn in range(count):
            parties, after = range(couples[first + turn], couples[first + turn + 1]), (turn + 1) * size
            whole = _ways(earlier, later, after, size - 1)
            for party in parties:
                room[order[party]] = _ways(earlier, later, after, (size - 1) ^ mask[party]) / whole
            for some in range(size - 1, 0, -1):
                for party in parties:
                    if mask[party] & some == mask[party]:
                        earlier[some] += odds[order[party]] * earlier[some ^ mask[party]]


@inlined
def _ways(earlier: Array, later: Array, after: int, allowed: int) -> float:
    """Those for the earlier and the later couples together to take only the allowed members."""
    total, some = later[after + allowed], allowed
    while some:
        total += earlier[some] * later[after + (allowed ^ some)]
        some = (some - 1) & allowed
    return total


def draw_links(a: Array, b: Array, household_b: Array, probability: Array, rng: np.random.Generator) -> Array:
    """The rows of one matching, among pairs that are in the order of B's households, its records, and A's households.

    Records choose in turn, each among those that are still free, with the chances raised by what earlier records might
    have taken. Housemates choose by one random number, so they mostly go to one household together.
    """
    linked, count = np.zeros(len(a), bool), a.max(initial=0) + 1
    luck = rng.random(household_b.max(initial=0) + 1)[household_b]
    _choose(a, b, probability, luck, np.ones(count), np.zeros(count, bool), linked)
    return np.flatnonzero(linked)


@kernel
def _choose(a: Array, b: Array, probability: Array, luck: Array, left: Array, taken: Array, linked: Array) -> None:
    rest = 0.0
    for row in range(len(a)):
        if row == 0 or b[row] != b[row - 1]:
            rest = luck[row]
        if rest >= 0 and not taken[a[row]]:
            rest -= probability[row] / max(left[a[row]], probability[row], 1e-300)
            linked[row] = taken[a[row]] = rest < 0
        left[a[row]] -= probability[row]
