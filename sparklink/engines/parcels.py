"""What passes between tasks: pieces of Arrow tables, each addressed to a task of a later stage."""

import threading
from collections.abc import Iterable, Iterator, Mapping
from copy import copy
from dataclasses import fields
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from sparklink.segments import Array, batches, is_first, sorted_by

PAYLOAD_BYTES = 1 << 20
"""Spark batches rows by their number, so no row may be large."""

Columns = TypeVar("Columns")


class _Taken:
    """Some rows of a table. They are copied when they are first needed, and the table is then let go."""

    def __init__(self, table: pa.Table, rows: Array | None) -> None:
        self._table, self._rows, self._lock = table, rows, threading.Lock()

    def table(self) -> pa.Table:
        with self._lock:
            if self._rows is not None:
                self._table, self._rows = self._table.take(self._rows), None
        return self._table


class Parcel:
    """Rows for task number `task` of whichever stage reads `port`: all those of a table, or the given `rows`."""

    def __init__(self, port: str, task: int, table: pa.Table, rows: Array | None = None) -> None:
        self.port, self.task, self._taken, self._span = port, task, _Taken(table, rows), slice(None)

    def part(self, task: int, start: int, stop: int) -> "Parcel":
        """A stretch of its rows, for another task. All parts share one copy."""
        part = copy(self)
        part.task, part._span = task, slice(start, stop)
        return part

    @property
    def table(self) -> pa.Table:
        return self._taken.table()[self._span]

    def payloads(self) -> Iterator[bytes]:
        table = self.table
        step = max(len(table) * PAYLOAD_BYTES // max(table.nbytes, 1), 1)
        for start in range(0, max(len(table), 1), step):
            sink = pa.BufferOutputStream()
            write_stream(sink, table.slice(start, step))
            yield sink.getvalue().to_pybytes()


Inbox = Mapping[str, pa.Table]
"""A task's input, by the names that its stage gave its ports. A name for which nothing came is absent."""


def write_stream(sink: pa.NativeFile, table: pa.Table) -> None:
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)


def unpack(payload: bytes | bytearray) -> pa.Table:
    return pa.ipc.open_stream(pa.py_buffer(payload)).read_all()


def gather(named: Iterable[tuple[str, pa.Table]]) -> Inbox:
    """Join the tables of each name, in the order given."""
    parts: dict[str, list[pa.Table]] = {}
    for name, table in named:
        parts.setdefault(name, []).append(table)
    return {name: pa.concat_tables(parts.pop(name)).combine_chunks() for name in list(parts)}


def scatter(port: str, table: pa.Table, tasks: Array, rows: Array | None = None) -> Iterator[Parcel]:
    """Send each row of `table`, or each of `rows`, to its task.

    The rows of neighbouring tasks are copied together, about a table's worth at a time. One pass then serves them all,
    while the table is in the processor's cache.
    """
    if not len(tasks):
        return
    order = sorted_by(tasks - tasks.min(), int(tasks.max() - tasks.min()) + 1)
    edges = np.append(np.flatnonzero(is_first(tasks[order])), len(order))
    chosen, to = (order if rows is None else rows[order]).astype(np.int32), tasks[order[edges[:-1]]].tolist()
    for some in batches(np.diff(edges), len(table)):
        its = edges[some.start : some.stop + 1]
        together = Parcel(port, 0, table, chosen[its[0] : its[-1]])
        for task, (start, stop) in zip(to[some], pairwise((its - its[0]).tolist()), strict=True):
            yield together.part(task, start, stop)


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
