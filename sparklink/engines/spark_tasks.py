"""What runs in Spark's Python workers: the UDFs that wrap a stage's function."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from threadpoolctl import threadpool_limits

from sparklink.engines.base import PARTITION_SHIFT, Scan, Task, scan_piece, scan_task
from sparklink.engines.parcels import Parcel, gather, unpack
from sparklink.records.sources import BATCH_ROWS, LocalSource

ROWS = "port string, task long, sender long, serial long, payload binary"
"""A stage on Spark has a row for each piece of a parcel, so Spark never handles single records."""

_ROWS = pa.schema(
    {"port": pa.string(), "task": pa.int64(), "sender": pa.int64(), "serial": pa.int64(), "payload": pa.binary()}
)


def run_task(task: Task, names: Sequence[str], rows: pd.DataFrame) -> pd.DataFrame:
    """The pandas UDF of one task. `names[k]` is the inbox's name for the rows of wire k."""
    _one_thread()
    number = int(rows["task"].iloc[0])
    rows = rows.sort_values(["wire", "sender", "serial"])
    inbox = gather((names[wire], unpack(payload)) for wire, payload in zip(rows["wire"], rows["payload"], strict=True))
    return pd.DataFrame(list(_rows(task(number, inbox), number)), columns=_ROWS.names)


def run_scan(function: Scan, columns: Sequence[str], batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """The UDF that reads a partition. Its last column is the position."""
    _one_thread()
    for serial, table in enumerate(_larger(batches)):
        position = table.column(len(columns)).to_numpy()
        number = scan_task(int(position[0] >> PARTITION_SHIFT), serial)
        named = pa.table(table.columns[:-1], names=list(columns))
        for row in _rows(function(number, named, position), int(position[0])):
            yield pa.record_batch([[value] for value in row], schema=_ROWS)


def run_pieces(
    source: LocalSource,
    columns: Sequence[str],
    function: Scan,
    pieces: Sequence[Any],
    numbers: Iterable[pa.RecordBatch],
) -> Iterator[pa.RecordBatch]:
    """The UDF that reads pieces of a file itself, with the same reader as the other engine."""
    _one_thread()
    for number in (number for batch in numbers for number in batch.column(0).to_pylist()):
        for row in _rows(scan_piece(source, columns, function, number, pieces[number]), number):
            yield pa.record_batch([[value] for value in row], schema=_ROWS)


def run_look(paths: Sequence[Path], batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """The UDF that tells how many bytes of some files an executor sees."""
    for _ in batches:  # Spark discards a worker that leaves its input unread.
        yield pa.record_batch([[sum(path.stat().st_size for path in paths if path.exists())]], names=["bytes"])


def run_unpack(schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """The UDF that turns parcels into ordinary rows."""
    for batch in batches:
        for payload in batch.column(0).to_pylist():
            yield from unpack(payload).rename_columns(schema.names).cast(schema).to_batches()


def _rows(parcels: Iterable[Parcel], sender: int) -> Iterator[tuple[Any, ...]]:
    pieces = ((parcel, payload) for parcel in parcels for payload in parcel.payloads())
    return ((parcel.port, parcel.task, sender, serial, payload) for serial, (parcel, payload) in enumerate(pieces))


def _larger(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    waiting: list[pa.RecordBatch] = []
    for batch in filter(len, batches):
        waiting.append(batch)
        if sum(map(len, waiting)) >= BATCH_ROWS:
            yield pa.Table.from_batches(waiting)
            waiting = []
    if waiting:
        yield pa.Table.from_batches(waiting)


@cache
def _one_thread() -> None:
    threadpool_limits(1)
