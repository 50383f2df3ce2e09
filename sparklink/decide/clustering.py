"""Entities from pairs: groups merge, strongest pair first, while the evidence over all their cross pairs favours it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import logit

from sparklink.segments import Array

ABSENT = -3.5
"""The evidence of a pair that is not a candidate, and the least that any pair has.

It is half the log odds of one in a thousand, since a badly recorded person is unlike all their other
records at once, and those pairs do not count as separate witnesses.
"""

STRONGEST = 25.0
CERTAIN = 1e9
"""The evidence of a known match; its negative is that of a known non-match."""


def evidence_of(probability: Array, tie: Array, known: Array, threshold: float) -> Array:
    """Each pair's log odds, less those from which a pair alone would be linked. A tie never speaks for a link."""
    evidence = logit(np.clip(probability, 1e-15, 1 - 1e-15)) - logit(threshold)
    return np.where(known, CERTAIN * (2 * probability - 1), np.clip(evidence, ABSENT, np.where(tie, 0, STRONGEST)))


def file_bits(sources: Sequence[str], duplicates: Collection[str]) -> tuple[int, ...]:
    """For `Groups.files`: each file's bit if it is free of duplicates, else 0."""
    return tuple(0 if name in duplicates else 1 << k for k, name in enumerate(sources))


@dataclass(frozen=True)
class Groups:
    """Records, or earlier entities, that are to be clustered."""

    size: Array
    files: Array
    """The duplicate-free files that each has a record of, as bits."""


def cluster(groups: Groups, a: Array, b: Array, evidence: Array) -> Array:
    """For each group, one group of its entity. `a` and `b` index the groups, and may repeat a pair of them."""
    count = len(groups.size)
    good = evidence > 0
    component = connected_components(
        sparse.coo_matrix((good[good], (a[good], b[good])), (count, count)), directed=False
    )[1]
    inside = component[a] == component[b]
    members, records = np.bincount(component), np.bincount(component, groups.size)
    # Two records and one pair need no search, and they are most of any file.
    plain = inside & (members[component[a]] == 2) & (records[component[a]] == 2) & (evidence < CERTAIN / 2)
    plain &= np.bincount(component[a[inside]], minlength=len(members))[component[a]] == 1
    entity = np.arange(count)
    joined = plain & (groups.files[a] & groups.files[b] == 0)
    entity[b[joined]] = a[joined]
    rest = np.flatnonzero(inside & ~plain & (a != b))
    rest = rest[np.lexsort((b[rest], a[rest], -evidence[rest]))]
    merger = _Merger(groups, a[rest].tolist(), b[rest].tolist(), evidence[rest].tolist())
    merger.run()
    for group in merger.cross:
        entity[group] = merger.root(group)
    return entity


class _Merger:
    """Union-find in which each root knows its evidence with each neighbour, as the excess over `ABSENT`."""

    def __init__(self, groups: Groups, a: list[int], b: list[int], evidence: list[float]) -> None:
        self._size, self._files = groups.size.tolist(), groups.files.tolist()
        self._parent: dict[int, int] = {}
        self._pairs = [(x, y) for x, y, weight in zip(a, b, evidence, strict=True) if weight > 0]
        self.cross: dict[int, dict[int, float]] = {}
        for x, y, weight in zip(a, b, evidence, strict=True):
            total = self.cross.setdefault(x, {}).get(y, 0.0) + weight - ABSENT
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
        if self._files[x] & self._files[y] or self.cross[x][y] + ABSENT * self._size[x] * self._size[y] <= 0:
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
