"""A field: a comparator, bound to the columns that it reads."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sparklink.compare.comparators.base import Comparator
from sparklink.compare.patterns import Layout
from sparklink.records.inputs import Input, is_present
from sparklink.segments import Array, numbered


@dataclass(frozen=True)
class Encoded:
    """One side of a field: prepared values, and which of them each record has (-1 if it is missing)."""

    values: Any
    codes: Array

    @property
    def counts(self) -> Array:
        """The records that have each value."""
        return np.bincount(self.codes + 1, minlength=len(self.values) + 1)[1:]


@dataclass(frozen=True)
class Field:
    name: str
    comparator: Comparator
    inputs: tuple[Input, ...]

    @staticmethod
    def bind(name: str, comparator: Comparator, default: Input) -> "Field":
        return Field(name, comparator, comparator.inputs(default))

    @property
    def labels(self) -> list[str]:
        return [*self.comparator.labels, "else"]

    def distinct(self, records: pa.Table) -> tuple[Array, Array]:
        """Each record's number among the distinct values (-1 if missing), and a record that has each value."""
        columns = [wanted.of(records) for wanted in self.inputs]
        rows = np.flatnonzero(self._present(columns))
        number, first = numbered(*(column.dictionary_encode().indices.to_numpy()[rows] for column in columns))
        codes = np.full(len(records), -1)
        codes[rows] = number
        return codes, rows[first]

    def encode(self, records: pa.Table) -> Encoded:
        """With each distinct value prepared once."""
        codes, rows = self.distinct(records)
        columns = [wanted.of(records).take(rows) for wanted in self.inputs]
        return Encoded(self.comparator.prepare(columns, self.inputs), codes)

    def by_record(self, records: pa.Table) -> tuple[Any, Array]:
        """Each record's prepared value, and whether it is there. Cheaper than `encode` for a few pairs each."""
        columns = [wanted.of(records) for wanted in self.inputs]
        return self.comparator.prepare(columns, self.inputs), self._present(columns)

    def _present(self, columns: Sequence[pa.Array]) -> Array:
        return np.logical_and.reduce([is_present(column) for column in columns[: self.comparator.required]])


def layout_of(fields: Sequence[Field]) -> Layout:
    return Layout(tuple(len(field.labels) for field in fields))


def columns_of(fields: Sequence[Field]) -> list[str]:
    """The columns of the records' table that the fields read."""
    return list(dict.fromkeys(wanted.name for field in fields for wanted in field.inputs))


class PairScorer:
    """Gives the patterns of chosen pairs of two tables' records."""

    def __init__(self, fields: Sequence[Field], a: pa.Table, b: pa.Table) -> None:
        self._layout = layout_of(fields)
        self._sides = [(field.comparator, *field.by_record(a), *field.by_record(b)) for field in fields]

    def patterns(self, in_a: Array, in_b: Array) -> Array:
        patterns = np.zeros(len(in_a), np.int64)
        for (comparator, a, has_a, b, has_b), size, stride in zip(
            self._sides, self._layout.sizes, self._layout.strides, strict=True
        ):
            level = comparator.levels(a, b, in_a, in_b)
            level[~(has_a[in_a] & has_b[in_b])] = size
            patterns += level.astype(np.int64) * stride
        return patterns
