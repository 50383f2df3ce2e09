"""What passes between tasks: pieces of Arrow tables, each addressed to a task of a later stage."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from sparklink.segments import Array, is_first, sorted_by

PAYLOAD_BYTES = 1 << 20
"""Spark batches rows by their number, so no row may be large."""

SPARSE = 3
"""Less than one row in this many is taken in order first, and then rearranged within the processor's cache."""

Columns = TypeVar("Columns")


@dataclass(frozen=True)
class Parcel:
    """Rows for task number `task` of whichever stage reads `port`."""

    port: str
    task: int
    source: pa.Table
    rows: Array | None = None
    """Which rows of `source`. They are copied only when they are needed."""

    @property
    def table(self) -> pa.Table:
        if self.rows is None:
            return self.source
        if len(self.rows) * SPARSE > len(self.source) or (self.rows[1:] >= self.rows[:-1]).all():
            return self.source.take(self.rows)
        order, back = sorted_by(self.rows, len(self.source)), np.empty(len(self.rows), np.int32)
        back[order] = np.arange(len(order))
        return self.source.take(self.rows[order]).take(back)

    def payloads(self) -> Iterator[bytes]:
        table = self.table
        step = max(len(table) * PAYLOAD_BYTES // max(table.get_total_buffer_size(), 1), 1)
        for start in range(0, max(len(table), 1), step):
            sink = pa.BufferOutputStream()
            with pa.ipc.new_stream(sink, table.schema) as writer:
                writer.write_table(table.slice(start, step))
            yield sink.getvalue().to_pybytes()


Inbox = Mapping[str, pa.Table]
"""A task's input, by the names that its stage gave its ports. A name for which nothing came is absent."""


def unpack(payload: bytes | bytearray) -> pa.Table:
    return pa.ipc.open_stream(pa.py_buffer(payload)).read_all()


def gather(named: Iterable[tuple[str, pa.Table]]) -> Inbox:
    """Join the tables of each name, in the order given."""
    parts: dict[str, list[pa.Table]] = {}
    for name, table in named:
        parts.setdefault(name, []).append(table)
    return {name: pa.concat_tables(parts.pop(name)).combine_chunks() for name in list(parts)}


def scatter(port: str, table: pa.Table, tasks: Array, rows: Array | None = None) -> Iterator[Parcel]:
    """Send each row of `table`, or each of `rows`, to its task."""
    if not len(tasks):
        return
    order = sorted_by(tasks - tasks.min(), int(tasks.max() - tasks.min()) + 1)
    starts = np.flatnonzero(is_first(tasks[order]))
    chosen = (order if rows is None else rows[order]).astype(np.int32)
    for task, some in zip(tasks[order[starts]].tolist(), np.split(chosen, starts[1:]), strict=True):
        yield Parcel(port, task, table, some)


def to_table(**columns: Any) -> pa.Table:
    """A table of arrays; a matrix becomes a column of fixed-size lists."""
    return pa.table({name: _to_column(values) for name, values in columns.items()})


def with_columns(table: pa.Table, **columns: Any) -> pa.Table:
    return to_table(**dict(zip(table.column_names, table.columns, strict=True)) | columns)


def column(table: pa.Table, name: str) -> Array:
    """The inverse of `to_table`, for one column."""
    values = table[name]
    if pa.types.is_fixed_size_list(values.type):
        return values.combine_chunks().flatten().to_numpy().reshape(len(table), values.type.list_size)
    return values.to_numpy()


def from_table(kind: type[Columns], table: pa.Table | None) -> Columns:
    """A dataclass whose fields are the table's columns; with no table, they are empty."""
    names = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    return kind(*(np.zeros(0, np.int64) if table is None else column(table, name) for name in names))


def _to_column(values: Any) -> Any:
    if isinstance(values, np.ndarray) and values.ndim == 2:
        return pa.FixedSizeListArray.from_arrays(pa.array(values.ravel()), values.shape[1])
    return values
