"""Cutting a comparison into tasks of bounded size: huge blocks are split, and small ones packed."""

from dataclasses import dataclass

import numpy as np

from sparklink.hashing import MISSING, bucket
from sparklink.segments import Array, owners, position_in, ranges

LARGE_RECORDS = 20_000
LARGE_PAIRS = 2e7
"""A block past either is placed by the driver. The rest go by hash, so the driver never lists them."""

MIN_TASKS = 4
MAX_PAIRS = 4e9


@dataclass(frozen=True)
class Sizes:
    """Blocks and their records in each file."""

    block: Array
    n_a: Array
    n_b: Array

    @property
    def pairs(self) -> Array:
        return self.n_a.astype(np.float64) * self.n_b

    @property
    def is_large(self) -> Array:
        return (self.n_a + self.n_b > LARGE_RECORDS) | (self.pairs > LARGE_PAIRS)

    def take(self, rows: Array) -> "Sizes":
        return Sizes(self.block[rows], self.n_a[rows], self.n_b[rows])


@dataclass(frozen=True)
class RuleBlocks:
    """What one rule makes of the two files."""

    large: Sizes
    blocks: int
    """Those that have records of both files."""
    pairs: float
    small_records: int
    """The records in blocks that are not large, whether or not the other file has any there."""
    compared_b: int
    """B's records in the blocks that both files have."""
    largest: Sizes
    histogram: Array
    """The blocks with 1 to 9 pairs, 10 to 99, and so on."""


@dataclass(frozen=True)
class RuleTasks:
    """One rule's tasks. A large block has a grid of them, of `chunks_a` rows and `chunks_b` columns."""

    first: int
    large: Sizes
    first_of_block: Array
    chunks_a: Array
    chunks_b: Array
    first_small: int
    small_tasks: int

    @property
    def stop(self) -> int:
        return self.first_small + self.small_tasks

    def route(self, block: Array, numbers: Array, is_a: bool) -> tuple[Array, Array]:
        """The rows to send, some more than once, and the task for each."""
        place = position_in(self.large.block, block)
        small = np.flatnonzero((place < 0) & (block != MISSING) & (self.small_tasks > 0))
        rows = np.flatnonzero(place >= 0)
        rows = rows[self.chunks_b[place[rows]] > 0]  # A block that only one file has goes nowhere.
        place = place[rows]
        own, other = (self.chunks_a, self.chunks_b) if is_a else (self.chunks_b, self.chunks_a)
        copy = owners(other[place])
        here, there = bucket(own[place], numbers[rows])[copy], ranges(np.zeros_like(place), other[place])
        row, column = (here, there) if is_a else (there, here)
        grid = self.first_of_block[place][copy] + row * self.chunks_b[place][copy] + column
        hashed = self.first_small + bucket(max(self.small_tasks, 1), block[small])
        return np.concatenate([rows[copy], small]), np.concatenate([grid, hashed])


def plan_tasks(blocks_by_rule: list[RuleBlocks], most_a: int, most_b: int) -> list[RuleTasks]:
    """Number the tasks of all rules, the costliest first in each. A task has at most about so many records."""
    max_pairs = float(
        np.clip(sum(rule_blocks.pairs for rule_blocks in blocks_by_rule) / MIN_TASKS, LARGE_PAIRS, MAX_PAIRS)
    )
    plans: list[RuleTasks] = []
    for rule_blocks in blocks_by_rule:
        first = task = plans[-1].stop if plans else 0
        large = rule_blocks.large.take(np.lexsort((rule_blocks.large.block, -rule_blocks.large.pairs)))
        chunks_a = -(-large.n_a // most_a)
        by_pairs = np.ceil(large.pairs / np.maximum(chunks_a, 1) / max_pairs).astype(np.int64)
        chunks_b = np.maximum(-(-large.n_b // most_b), np.minimum(by_pairs, large.n_b)) * (chunks_a > 0)
        loads = np.maximum(large.pairs / max_pairs, np.maximum(large.n_a / most_a, large.n_b / most_b))
        first_of_block, room = np.zeros(len(loads), np.int64), 0.0
        for k, (load, grid) in enumerate(zip(loads.tolist(), (chunks_a * chunks_b).tolist(), strict=True)):
            if grid == 1 and load <= room:
                first_of_block[k], room = task - 1, room - load
            elif grid:
                first_of_block[k], task, room = task, task + grid, (1 - load) * (grid == 1)
        small_pairs = rule_blocks.pairs - large.pairs.sum()
        by_size = max(
            rule_blocks.small_records / (2 * most_a),
            (rule_blocks.compared_b - large.n_b[chunks_a > 0].sum()) / most_b / len(blocks_by_rule),
        )
        wanted = max(by_size, min(small_pairs / 1e6, MIN_TASKS / len(blocks_by_rule)))
        small_tasks = int(np.ceil(wanted)) if rule_blocks.blocks > np.count_nonzero(large.pairs) else 0
        plans.append(RuleTasks(first, large, first_of_block, chunks_a, chunks_b, task, small_tasks))
    return plans
