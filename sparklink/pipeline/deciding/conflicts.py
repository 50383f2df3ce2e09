"""Records that differ in a field with `must_agree`, and so may not be in one entity even through others."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from sparklink.compare.fields import Field, PairScorer, columns_of
from sparklink.segments import Array, bounds, numbered, owners, ranges, sorted_by


def values_of(fields: Sequence[Field], records: pa.Table, rows: Array) -> pa.Array:
    """What some records have in these fields, as one column that can travel with their pairs."""
    values = records.select(columns_of(fields)).take(rows)
    return pa.StructArray.from_arrays([one.combine_chunks() for one in values.columns], values.column_names)


def as_records(values: pa.Array) -> pa.Table:
    """The reverse of `values_of`."""
    return pa.table(values.flatten(), names=[one.name for one in values.type])


class Conflicts:
    """Among nodes, each of which is a record or an earlier entity of several."""

    def __init__(self, fields: Sequence[Field], values: pa.Array, node: Array, nodes: int) -> None:
        """`values` are of the fields that must agree, for records of each `node`, any of which may come again."""
        records = as_records(values)
        codes = [field.distinct(records)[0] for field in fields]
        rows = numbered(node, *codes)[1]
        rows = rows[np.max(codes, axis=0)[rows] >= 0]
        rows = rows[sorted_by(node[rows], nodes)]
        self._sizes = np.bincount(node[rows], minlength=nodes)
        self._scorer = PairScorer(fields, *[records.take(rows)] * 2)

    def between(self, a: Array, b: Array) -> Array:
        """Whether any record of the one node conflicts with any of the other."""
        counts, starts = self._sizes[a] * self._sizes[b] * (a != b), bounds(self._sizes)
        pair = owners(counts)
        of_a, of_b = np.divmod(ranges(np.zeros_like(counts), counts), self._sizes[b[pair]])
        return np.bincount(pair, self._scorer.conflicts(starts[a[pair]] + of_a, starts[b[pair]] + of_b), len(a)) > 0
