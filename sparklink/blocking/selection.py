"""The pairs of two tables that fall to one rule: each pair is counted under the first rule that it meets."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from sparklink.blocking.rules import KeyReader, Rule, condition
from sparklink.compare.chunk import Chunk, Condition, Keys, Side
from sparklink.hashing import MISSING
from sparklink.segments import Array, position_in


def select_pairs(a: Side, b: Side, rule: Rule, excluded: Sequence[Rule]) -> Chunk:
    """The chunk of two sides that are already in the rule's blocks. No record is paired with itself."""
    shared_a = np.flatnonzero((position_in(np.unique(b.block), a.block) >= 0) & (a.block != MISSING))
    if len(shared_a) < 0.8 * len(a.block):
        a = Side(a.records.take(shared_a), a.numbers[shared_a], a.block[shared_a])
    readers = KeyReader(a.records), KeyReader(b.records)
    required = [condition(rule, *readers)] if rule.window else []
    barred = [condition(other, *readers) for other in excluded]
    if len(a.numbers) and a.numbers.min() <= b.numbers.max() and b.numbers.min() <= a.numbers.max():
        barred.insert(0, Condition(Keys(a.numbers + 1), Keys(b.numbers + 1)))
    return Chunk(a, b, required, barred)


def chunks_of_rule(
    a: pa.Table, numbers_a: Array, b: pa.Table, numbers_b: Array, rule: Rule, excluded: Sequence[Rule]
) -> Iterator[Chunk]:
    """The chunks of two whole tables: one, or three for a rule with a window."""
    side_a = Side(a, numbers_a, KeyReader(a).blocks(rule, spread=False)[0])
    for block in KeyReader(b).blocks(rule, spread=True):
        yield select_pairs(side_a, Side(b, numbers_b, block), rule, excluded)
