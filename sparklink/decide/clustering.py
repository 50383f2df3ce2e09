"""Entities from pairs: groups merge, strongest pair first, while the evidence over all their cross pairs favours it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from sparklink.segments import Array, numbered, or_by, sum_by

ABSENT = -3.5
"""The evidence of a pair that is not a candidate, and the least that any pair has.

It is half the log odds of one in a thousand, since a badly recorded person is unlike all their other
records at once, and those pairs do not count as separate witnesses.
"""

STRONGEST = 25.0
"""The most that a model's pair has, so that a few absent pairs can outweigh it."""
CERTAIN = 1e9
"""The evidence of a known match; its negative is that of a known non-match."""
BROKEN_TIE = 0.75
"""A tied pair is linked only if other records have raised its probability to this, which sampling noise cannot."""


def evidence_of(log_odds: Array, known: Array) -> Array:
    """What each pair counts for. A known pair's log odds say only which way it is known."""
    return np.where(known, CERTAIN * np.sign(log_odds), np.clip(log_odds, ABSENT, STRONGEST))


def file_bits(sources: Sequence[str], duplicates: Collection[str]) -> tuple[int, ...]:
    """For `Groups.files`: each file's bit if it is free of duplicates, else 0."""
    return tuple(0 if name in duplicates else 1 << k for k, name in enumerate(sources))


@dataclass(frozen=True)
class Groups:
    """Records, or earlier entities, that are to be clustered."""

    size: Array
    files: Array
    """The duplicate-free files that each has a record of, as bits."""


def components_of(count: int, a: Array, b: Array) -> Array:
    """The connected component of each of `count` nodes."""
    return connected_components(sparse.coo_matrix((np.ones(len(a), bool), (a, b)), (count, count)), directed=False)[1]


def cluster(groups: Groups, a: Array, b: Array, evidence: Array, absent: float = ABSENT) -> Array:
    """For each group, one group of its entity. `a` and `b` index the groups, and may repeat a pair of them."""
    good = (evidence > 0) & (a != b)
    component, first = numbered(components_of(len(groups.size), a[good], b[good]))
    # A component in which every pair is good needs no search, and those are most of any file.
    records, squares = (sum_by(component, groups.size**power, len(first)) for power in (1, 2))
    is_whole = 2 * np.bincount(component[a[good]], minlength=len(first)) == records**2 - squares
    is_whole &= sum_by(component, groups.files, len(first)) == or_by(component, groups.files, len(first))
    entity = np.where(is_whole[component], first[component], np.arange(len(component)))
    rest = np.flatnonzero((component[a] == component[b]) & ~is_whole[component[a]] & (a != b))
    rest = rest[np.lexsort((b[rest], a[rest], -evidence[rest]))]
    merger = _Merger(groups, a[rest].tolist(), b[rest].tolist(), evidence[rest].tolist(), absent)
    merger.run()
    for group in merger.cross:
        entity[group] = merger.root(group)
    return entity


def entities_at(
    threshold: float, files: Array, a: Array, b: Array, probability: Array, tie: Array, follows: Array
) -> Array:
    """For each node, one node of its entity, such that every two nodes of an entity reach the threshold.

    The probabilities are those of being in one entity. Where a pair `follows`, its `a` has no other pairs, and goes
    wherever its `b` does.
    """
    passes = (probability >= threshold) & (~tie | (probability >= BROKEN_TIE))
    rows = np.flatnonzero(passes & ~follows)
    rows = rows[numbered(np.minimum(a, b)[rows], np.maximum(a, b)[rows])[1]]
    entity = cluster(Groups(np.ones(len(files), np.int64), files), a[rows], b[rows], probability[rows], -len(rows) - 1)
    entity[a[passes & follows]] = entity[b[passes & follows]]
    return entity


class _Merger:
    """Union-find in which each root knows its evidence with each neighbour, as the excess over `absent`."""

    def __init__(self, groups: Groups, a: list[int], b: list[int], evidence: list[float], absent: float) -> None:
        self._size, self._files, self._absent = groups.size.tolist(), groups.files.tolist(), absent
        self._parent: dict[int, int] = {}
        self._pairs = [(x, y) for x, y, weight in zip(a, b, evidence, strict=True) if weight > 0]
        self.cross: dict[int, dict[int, float]] = {}
        for x, y, weight in zip(a, b, evidence, strict=True):
            total = self.cross.setdefault(x, {}).get(y, 0.0) + weight - absent
            self.cross[x][y] = self.cross.setdefault(y, {})[x] = total

    def root(self, group: int) -> int:
        while group in self._parent:
            group = self._parent[group]
        return group

    def run(self) -> None:
        """A pair that was refused may pass once its groups have grown, so the pairs are tried until none does."""
        waiting = self._pairs
        while len(refused := [pair for pair in waiting if not self._join(*pair)]) < len(waiting):
            waiting = refused

    def _join(self, x: int, y: int) -> bool:
        x, y = self.root(x), self.root(y)
        if x == y:
            return True
        if self._files[x] & self._files[y] or self.cross[x][y] + self._absent * self._size[x] * self._size[y] <= 0:
            return False
        if self._size[x] < self._size[y]:
            x, y = y, x
        self._parent[y], self._size[x], self._files[x] = (
            x,
            self._size[x] + self._size[y],
            self._files[x] | self._files[y],
        )
        for other, total in self.cross[y].items():
            del self.cross[other][y]
            if other != x:
                self.cross[x][other] = self.cross[other][x] = self.cross[x].get(other, 0.0) + total
        self.cross[y] = {}
        return True
