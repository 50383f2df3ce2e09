"""Which sampler task gets each record of B. This follows from the data and the job alone."""

from dataclasses import dataclass

import numpy as np

from sparklink import hashing
from sparklink.blocking.tasks import LARGE_RECORDS, RuleBlocks, Sizes
from sparklink.segments import Array, bounds, owners, position_in, ranges

EVERYTHING = 1
"""The one block of a comparison with no rule, or with rules that overlap."""

BLOCKS_PER_PACK = 20_000
SMALLEST_PACK, BLOCK_RECORDS, FOR_SMALL_JOBS = 2000, 20, 16
"""A small job is shared out too, among up to this many packs. Each pays for every iteration, so they grow only as the
root of its work over that of the smallest pack. A block's own parameters count as so many records."""


def _parts(records: Array, most: int) -> Array:
    """Few parts, since rivals in different parts see each other only roughly; but an even number, to share out."""
    parts = -(-records // most)
    return parts + parts % 2 * (parts > 1)


@dataclass(frozen=True)
class Packing:
    """A block too large for a task is split into parts, and the other blocks go to packs by hash."""

    split: Sizes
    parts: Array
    packs: int

    @staticmethod
    def of_one_block(n_a: int, n_b: int, max_records: int) -> "Packing":
        whole = Sizes(np.array([EVERYTHING]), np.array([n_a]), np.array([n_b]))
        return Packing(whole, _parts(whole.n_b, max_records), 0)

    @staticmethod
    def of_blocks(rule_blocks: RuleBlocks, n_b: int, max_records: int, own_parameters: bool) -> "Packing":
        """A block's `own_parameters` cost more to draw than a few records' links, so then blocks count too."""
        large = rule_blocks.large.take(rule_blocks.large.n_a > 0)
        split = large.take(large.n_b > max(max_records // 4, LARGE_RECORDS))
        others, lumpy = n_b - split.n_b.sum(), large.n_b.sum() - split.n_b.sum()
        # Each pack pays for every iteration, so they are few; but the hash spreads large blocks unevenly.
        packs = int(_parts(np.array(3 * others // 2 + 3 * lumpy), max_records))
        work = others + BLOCK_RECORDS * rule_blocks.blocks * own_parameters
        to_share = min(np.ceil(np.sqrt(work / SMALLEST_PACK)), FOR_SMALL_JOBS, rule_blocks.blocks)
        packs = max(packs, -(-rule_blocks.blocks // BLOCKS_PER_PACK) * own_parameters, int(to_share), 1)
        return Packing(split, _parts(split.n_b, max_records), int(packs))

    @property
    def tasks(self) -> int:
        return int(self.parts.sum()) + self.packs

    @property
    def _firsts(self) -> Array:
        return bounds(self.parts)

    def of_records(self, block: Array, anchor: Array) -> Array:
        """Records of a split block that have the same `anchor`, their best candidate, stay together."""
        place = position_in(self.split.block, block)
        tasks = self._firsts[-1] + hashing.bucket(max(self.packs, 1), np.where(block == hashing.MISSING, anchor, block))
        split = np.flatnonzero(place >= 0)
        tasks[split] = self._firsts[place[split]] + hashing.bucket(self.parts[place[split]], anchor[split])
        return tasks

    def of_totals(self, block: Array) -> tuple[Array, Array]:
        """The rows to send, and their tasks: a split block's totals go to each of its parts."""
        place = position_in(self.split.block, block)
        parts = np.append(self.parts, 1)[place]
        first = np.where(place < 0, self.of_records(block, block), self._firsts[place])
        return owners(parts), ranges(first, parts)
