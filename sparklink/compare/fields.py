"""A field: a comparator, bound to the columns that it reads."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sparklink.compare.comparators.base import Comparator
from sparklink.compare.comparators.ladder import WithCommon
from sparklink.compare.comparators.several import for_all_values
from sparklink.compare.patterns import Layout
from sparklink.jit import kernel
from sparklink.records.cleaning.columns import spelled
from sparklink.records.inputs import FILE, Input
from sparklink.roles.inference import infer_roles
from sparklink.roles.values import Values
from sparklink.roles.vocabulary import Role
from sparklink.segments import Array


@dataclass(frozen=True)
class Encoded:
    """One side of a field: prepared values, and which of them each record has (-1 if it is missing)."""

    values: Any
    codes: Array


@dataclass(frozen=True)
class Field:
    name: str
    comparator: Comparator
    inputs: tuple[Input, ...]
    role: Role | None = None
    """The job's, or once `learn_fields` has seen the values, the one that they show."""
    must_agree: bool = False
    """Whether two records at the last level are never one person."""

    @staticmethod
    def bind(name: str, comparator: Comparator, default: Input) -> "Field":
        """With `common: k` the level is there, but holds no value until `with_common_values` names them."""
        role, must_agree, comparator = comparator.role, bool(comparator.must_agree), for_all_values(comparator, default)
        if comparator.common:
            comparator = WithCommon.around(comparator, () if isinstance(comparator.common, int) else comparator.common)
        return Field(name, comparator, comparator.inputs(default), role, must_agree)

    def learn(self, sample: pa.Table) -> "Field":
        """With its common values and its weights of terms settled on a sample."""
        field = self._with_common(sample)
        return replace(field, comparator=field.comparator.learn([one.of(sample) for one in self.inputs], self.inputs))

    def _with_common(self, sample: pa.Table) -> "Field":
        """With `common: k` settled as the k commonest values of a sample."""
        top = self.comparator.common
        if not (isinstance(self.comparator, WithCommon) and isinstance(top, int)):
            return self
        counts = Counter(filter(None, spelled(self.inputs[0].of(sample), self.inputs[0]).to_pylist()))
        return self.with_common_values(tuple(sorted(counts, key=lambda value: (-counts[value], value))[:top]))

    def with_common_values(self, values: tuple[str, ...]) -> "Field":
        assert isinstance(self.comparator, WithCommon)
        inner = self.comparator.rungs[1].model_copy(update={"common": values})
        return replace(self, comparator=WithCommon.around(inner, values))

    @property
    def labels(self) -> list[str]:
        return [*self.comparator.labels, "else"]

    def distinct(self, records: pa.Table) -> tuple[Array, Array]:
        """Each record's number among the distinct values (-1 if missing), and a record that has each value."""
        return self.comparator.distinct([wanted.of(records) for wanted in self.inputs])

    def encode(self, records: pa.Table) -> Encoded:
        """With each distinct value prepared once."""
        codes, rows = self.distinct(records)
        columns = [wanted.of(records).take(rows) for wanted in self.inputs]
        return Encoded(self.comparator.prepare(columns, self.inputs), codes)

    def by_record(self, records: pa.Table) -> tuple[Any, Array]:
        """Each record's prepared value, and whether it is there. Cheaper than `encode` for a few pairs each."""
        columns = [wanted.of(records) for wanted in self.inputs]
        return self.comparator.prepare(columns, self.inputs), self.comparator.present(columns)


def learn_fields(fields: Sequence[Field], sample: pa.Table) -> tuple[Field, ...]:
    """The fields with all that they take from a sample of the files, their roles included."""
    columns = [Values(field.name, field.inputs[0].of(sample), field.inputs[0], field.role) for field in fields]
    return tuple(replace(one.learn(sample), role=role) for one, role in zip(fields, infer_roles(columns), strict=True))


def layout_of(fields: Sequence[Field]) -> Layout:
    return Layout(tuple(len(field.labels) for field in fields))


def conflicts(fields: Sequence[Field], patterns: Array, same_file: bool | Array) -> Array:
    """Whether each pattern is at the last level of a field that must agree."""
    layout, found = layout_of(fields), np.zeros(len(patterns), dtype=bool)
    for field, size, stride in zip(fields, layout.sizes, layout.strides, strict=True):
        if field.must_agree:
            counts = np.logical_or(field.comparator.compares_one_file, np.logical_not(same_file))
            found |= (patterns // stride % (size + 1) == size - 1) & counts
    return found


def columns_of(fields: Sequence[Field]) -> list[str]:
    """The columns of the records' table that the fields read."""
    return list(dict.fromkeys(wanted.name for field in fields for wanted in field.inputs))


class PairScorer:
    """Gives the patterns of chosen pairs of two tables' records."""

    def __init__(self, fields: Sequence[Field], a: pa.Table, b: pa.Table) -> None:
        self._fields, self._layout, self._tables = fields, layout_of(fields), (a, b)
        self._sides = [(field.comparator, *field.by_record(a), *field.by_record(b)) for field in fields]

    def patterns(self, in_a: Array, in_b: Array) -> Array:
        patterns = np.zeros(len(in_a), np.int64)
        in_a, in_b = (np.require(rows, np.int64, ["C", "W"]) for rows in (in_a, in_b))  # One type, so one compilation.
        for (comparator, a, has_a, b, has_b), size, stride in zip(
            self._sides, self._layout.sizes, self._layout.strides, strict=True
        ):
            level = comparator.levels(a, b, in_a, in_b)
            _add_digits(patterns, level.astype(np.uint8, copy=False), has_a, has_b, in_a, in_b, size, stride)
        return patterns

    def conflicts(self, in_a: Array, in_b: Array) -> Array:
        """Whether each pair differs in a field that must agree."""
        (a, b), same_file = self._tables, np.zeros(len(in_a), dtype=bool)
        if FILE.name in a.column_names:
            same_file = FILE.of(a).to_numpy()[in_a] == FILE.of(b).to_numpy()[in_b]
        return conflicts(self._fields, self.patterns(in_a, in_b), same_file)


@kernel
def _add_digits(
    patterns: Array, level: Array, has_a: Array, has_b: Array, in_a: Array, in_b: Array, missing: int, stride: int
) -> None:
    for pair in range(len(patterns)):
        patterns[pair] += (level[pair] if has_a[in_a[pair]] & has_b[in_b[pair]] else missing) * stride
