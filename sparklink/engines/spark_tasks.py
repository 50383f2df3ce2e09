"""What runs in Spark's Python workers: the UDFs that wrap a stage's function."""

import gc
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from itertools import groupby, pairwise
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from threadpoolctl import threadpool_limits

from sparklink.engines.base import PARTITION_SHIFT, Scan, Task, scan_piece, scan_task
from sparklink.engines.parcels import PAYLOAD_BYTES, Parcel, gather, unpack
from sparklink.errors import InputError
from sparklink.records.formats.sources import BATCH_ROWS, LocalSource
from sparklink.segments import Array, is_first

ROWS = "port string, task long, sender long, serial long, payload binary"
"""A stage on Spark has a row for each piece of a parcel, so Spark never handles single records."""

_ROWS = pa.schema(
    {"port": pa.string(), "task": pa.int64(), "sender": pa.int64(), "serial": pa.int64(), "payload": pa.binary()}
)
_MAIL = ("wire", "sender", "serial", "payload")


def run_task(task: Task, names: Sequence[str], rows: pd.DataFrame) -> pd.DataFrame:
    """The pandas UDF of one task. `names[k]` is the inbox's name for the rows of wire k."""
    number, mail = int(rows["task"].iloc[0]), zip(*(rows[name] for name in _MAIL), strict=True)
    return pd.DataFrame(list(_call(task, names, number, mail)), columns=_ROWS.names)


def run_in_place(task: Task, names: Sequence[str], batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """The UDF of a partition in which each task's rows stand together."""
    rows = (row for batch in batches for row in batch.to_pylist())
    for number, its in groupby(rows, itemgetter("task")):
        yield from _batches(_call(task, names, number, map(itemgetter(*_MAIL), its)))


def _call(task: Task, names: Sequence[str], number: int, mail: Iterable[tuple[Any, ...]]) -> Iterator[tuple[Any, ...]]:
    _settle()
    inbox = gather((names[wire], unpack(payload)) for wire, _, _, payload in sorted(mail, key=itemgetter(0, 1, 2)))
    return _rows(task(number, inbox), number)


def run_scan(function: Scan, columns: Sequence[str], batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """The UDF that reads a partition."""
    _settle()
    for number, table, position in placed_batches(columns, batches):
        yield from _batches(_rows(function(number, table, position), int(position[0])))


def placed_batches(columns: Sequence[str], batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, pa.Table, Array]]:
    """As `batches_of`, from a partition of `SparkSource.chosen`. A stretch stands for a piece."""
    for stretch, its in groupby(_by_stretch(batches), itemgetter(0)):
        start = stretch << PARTITION_SHIFT
        for serial, some in enumerate(_enough(map(itemgetter(1), its), len, BATCH_ROWS)):
            table = pa.table(pa.Table.from_batches(some).columns[:-1], names=list(columns))
            yield scan_task(stretch, serial), table, np.arange(start, start + len(table))
            start += len(table)


def _by_stretch(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, pa.RecordBatch]]:
    for batch in filter(len, batches):
        if batch.columns[-1].null_count:
            raise InputError("an input's files changed while they were read; run again, or give the job an `id`")
        stretch = batch.columns[-1].to_numpy()
        for start, stop in pairwise([*np.flatnonzero(is_first(stretch)).tolist(), len(batch)]):
            yield int(stretch[start]), batch.slice(start, stop - start)


def run_pieces(
    source: LocalSource,
    columns: Sequence[str],
    function: Scan,
    pieces: Sequence[Any],
    numbers: Iterable[pa.RecordBatch],
) -> Iterator[pa.RecordBatch]:
    """The UDF that reads pieces of a file itself, with the same reader as the other engine."""
    _settle()
    for number in (number for batch in numbers for number in batch.column(0).to_pylist()):
        yield from _batches(_rows(scan_piece(source, columns, function, number, pieces[number]), number))


def run_look(paths: Sequence[Path], batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """The UDF that tells how many bytes of some files an executor sees."""
    for _ in batches:  # Spark discards a worker that leaves its input unread.
        yield pa.record_batch([[sum(path.stat().st_size for path in paths if path.exists())]], names=["bytes"])


def _rows(parcels: Iterable[Parcel], sender: int) -> Iterator[tuple[Any, ...]]:
    pieces = ((parcel, payload) for parcel in parcels for payload in parcel.payloads())
    return ((parcel.port, parcel.task, sender, serial, payload) for serial, (parcel, payload) in enumerate(pieces))


def _batches(rows: Iterable[tuple[Any, ...]]) -> Iterator[pa.RecordBatch]:
    """Of about one payload's size: each costs Spark a little, and a large one costs it memory."""
    for some in _enough(rows, lambda row: len(row[-1]), PAYLOAD_BYTES // 2):
        yield pa.record_batch(list(map(list, zip(*some, strict=True))), schema=_ROWS)


def _enough(items: Iterable[Any], size_of: Callable[[Any], int], size: int) -> Iterator[list[Any]]:
    """The items in lists of at least `size`, but for the last."""
    waiting, held = [], 0
    for item in items:
        waiting.append(item)
        held += size_of(item)
        if held >= size:
            yield waiting
            waiting, held = [], 0
    if waiting:
        yield waiting


@cache
def _settle() -> None:
    """Once in each worker. Spark collects garbage after every task, and would look through all the libraries."""
    threadpool_limits(1)
    gc.freeze()
