"""Identical records are collapsed before they are compared, since n copies of a row would make n² pairs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from sparklink import hashing
from sparklink.engines.base import Engine, Port
from sparklink.engines.parcels import Inbox, Parcel, column, scatter, to_table
from sparklink.pipeline.files import ID, NUMBER, File, all_shards, home, report
from sparklink.segments import Array, is_first

KEPT_COPIES = 20
"""Those of a row that are compared. They are enough for the model to say whether the row is one entity, as a full name
and address is, and a blank row is not."""


@dataclass(frozen=True)
class Surplus:
    """The copies beyond those kept. Each follows the first copy of its row into its entity, if that has any others."""

    port: Port
    """Pairs of a surplus copy `a` and the first copy `b`, at the shard of `a`."""
    count: int


def find_surplus(engine: Engine, files: Sequence[File], exempt: Array) -> Surplus | None:
    """Among records of one file that are equal in every clean column. `exempt` records are always compared."""
    if not files:
        return None
    shards = all_shards(files)
    inputs = {file.source: file.records for file in files}
    hashed = engine.defer("read", partial(_hash_rows, exempt, shards), inputs, shards)
    stage = engine.run("read", _surplus, {"rows": hashed["rows"]}, shards)
    counted = engine.collect(stage, "count").get("count")
    count = 0 if counted is None else int(column(counted, "records").sum())
    return Surplus(stage["surplus"], count) if count else None


def _hash_rows(exempt: Array, shards: int, task: int, inbox: Inbox) -> Iterator[Parcel]:
    for source, records in inbox.items():
        values = (one.combine_chunks() for one in records.drop_columns([ID, NUMBER]).columns)
        row = hashing.mix(int.from_bytes(source.encode()), *map(hashing.hash_values, values)).view(np.int64)
        free = np.flatnonzero(~np.isin(column(records, NUMBER), exempt))
        yield from scatter("rows", to_table(row=row, number=records[NUMBER]), hashing.bucket(shards, row[free]), free)


def _surplus(task: int, inbox: Inbox) -> Iterator[Parcel]:
    row, number = (column(inbox["rows"], name) for name in ("row", "number"))
    order = np.lexsort((number, row))
    number, place = number[order], np.arange(len(order))
    first = np.maximum.accumulate(place * is_first(row[order]))
    surplus = np.flatnonzero(place - first >= KEPT_COPIES)
    yield from scatter("surplus", to_table(a=number, b=number[first]), home(number[surplus]), surplus)
    yield report("count", records=len(surplus))
