"""Identical records are collapsed before they are compared, since n copies of a row would make n² pairs."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from sparklink import hashing
from sparklink.engines.base import Engine, Port
from sparklink.engines.parcels import Inbox, Parcel, column, scatter, to_table
from sparklink.pipeline.data.shards import ID, NUMBER, File, all_shards, report, shard_of
from sparklink.pipeline.reading.subsets import subset
from sparklink.segments import Array, ranks

KEPT_COPIES = 20
"""Those of a row that are compared. They are enough for the model to say whether the row is one entity, as a full name
and address is, and a blank row is not."""


@dataclass(frozen=True)
class Identical:
    """The records that have an identical copy in their file."""

    kept: Port
    """At each compared copy `b`'s shard: the `first` copy of its row, and the number of `copies` that are compared."""
    surplus: Port
    """At each further copy `a`'s shard: the first copy `b`, which it follows into its entity if that has any others."""
    surplus_count: int


def without_surplus(engine: Engine, files: Sequence[File], identical: Identical | None) -> list[File]:
    ports = [identical.surplus] if identical and identical.surplus_count else []
    return [subset(engine, file, ports, "a", None, None) if file.count else file for file in files]


def find_identical(
    engine: Engine, files: Sequence[File], duplicates: Collection[str], exempt: Array
) -> Identical | None:
    """Records that are equal in every clean column, but for the `exempt`; None if no file may have `duplicates`."""
    shards = all_shards(files)
    inputs = {file.source: file.records for file in files if file.source in duplicates and file.count}
    if not inputs:
        return None
    hashed = engine.defer("read", partial(_hash_rows, exempt, shards), inputs, shards)
    stage = engine.run("read", _count_copies, {"rows": hashed["rows"]}, shards)
    counted = engine.collect(stage, "count").get("count")
    return Identical(stage["kept"], stage["surplus"], 0 if counted is None else int(column(counted, "records").sum()))


def _hash_rows(exempt: Array, shards: int, task: int, inbox: Inbox) -> Iterator[Parcel]:
    for source, records in inbox.items():
        values = (one.combine_chunks() for one in records.drop_columns([ID, NUMBER]).columns)
        row = hashing.mix(int.from_bytes(source.encode()), *map(hashing.hash_values, values)).view(np.int64)
        free = np.flatnonzero(~np.isin(column(records, NUMBER), exempt))
        yield from scatter("rows", to_table(row=row, number=records[NUMBER]), hashing.bucket(shards, row[free]), free)


def _count_copies(task: int, inbox: Inbox) -> Iterator[Parcel]:
    row, number = (column(inbox["rows"], name) for name in ("row", "number"))
    order = np.lexsort((number, row))
    number, rank = number[order], ranks(row[order])
    first, surplus = np.arange(len(rank)) - rank, np.flatnonzero(rank >= KEPT_COPIES)
    yield from scatter("surplus", to_table(a=number, b=number[first]), shard_of(number[surplus]), surplus)
    copies = np.minimum(np.bincount(first)[first], KEPT_COPIES)
    kept = np.flatnonzero((copies > 1) & (rank < KEPT_COPIES))
    yield from scatter("kept", to_table(b=number, first=number[first], copies=copies), shard_of(number[kept]), kept)
    yield report("count", records=len(surplus))
