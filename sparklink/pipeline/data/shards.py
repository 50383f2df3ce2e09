"""A file that has been read: clean records in shards, each record with a number that names its shard."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparklink import hashing
from sparklink.engines.base import Engine, Port, piecewise
from sparklink.engines.parcels import Inbox, Parcel, column, to_table
from sparklink.records.cleaning.raw import as_text
from sparklink.segments import Array, position_in

NUMBER, ID = "number", "id"
"""Columns of the records' table. A shard is in the order of its numbers."""

CARRIED = "carried "
"""Before the name of each column that is only carried along."""

HOUSEHOLD = "household"
"""The column of a record's household as it was written, which is carried along under that name."""

SHARD_RECORDS = 125_000
"""About as many as a shard holds. A task then has a second or so of work, and fits in a few hundred megabytes."""

SHARD_SHIFT = 32
"""A record's number is its shard's, shifted by this, plus its place in the shard."""


def shard_of(numbers: Array) -> Array:
    """Each record's shard, which is also the task that has it."""
    return numbers >> SHARD_SHIFT


def rows_of(records: pa.Table, numbers: Array) -> Array:
    """Where some records stand in a table that is in the order of its numbers."""
    own = column(records, NUMBER)
    if len(own) and own[-1] - own[0] == len(own) - 1:
        return numbers - own[0]
    if not len(own) or own[-1] - own[0] > len(own) + len(numbers):
        return np.searchsorted(own, numbers)
    row = np.zeros(own[-1] - own[0] + 1, np.int64)
    row[own - own[0]] = np.arange(len(own))
    return row[numbers - own[0]]


@dataclass(frozen=True)
class File:
    source: str
    """a, b, c and so on, in the order given."""
    label: str
    records: Port
    """The numbers, ids and clean values."""
    outputs: Port
    """The numbers, ids and carried columns, of all records even in a subset."""
    count: int
    shards: range
    output: pa.StructType
    """The id, and the carried columns that it has."""
    present: dict[str, int]
    """The values in each clean column."""
    aside: Port
    """At their shards, the numbers of the records that are not to be compared."""
    aside_counts: dict[str, int]
    """For each reason."""

    def subset(self, records: Port, count: int) -> "File":
        return replace(self, records=records.staying(self.shards), count=count)


def all_shards(files: Sequence[File]) -> int:
    return max(file.shards.stop for file in files)


def sample_records(engine: Engine, files: Sequence[File], size: int, seed: int) -> list[pa.Table]:
    """Up to `size` records of each file, in a random order. A larger sample begins with the smaller."""
    shares = {file.source: (size + 5 * size**0.5) / file.count for file in files}
    inputs = {file.source: file.records for file in files}
    found = engine.ask("pilot", partial(_sample, shares, seed), inputs, all_shards(files), *shares)
    return [found[name].take(np.argsort(_luck(found[name], seed))[:size]) for name in (file.source for file in files)]


def _luck(records: pa.Table, seed: int) -> Array:
    return hashing.uniform(seed, 1, column(records, NUMBER))


@piecewise
def _sample(shares: dict[str, float], seed: int, task: int, inbox: Inbox) -> Iterator[Parcel]:
    for name, records in inbox.items():
        yield Parcel(name, 0, records.drop_columns([ID]), np.flatnonzero(_luck(records, seed) < shares[name]))


def fetch_records(engine: Engine, file: File, numbers: Array) -> pa.Table:
    """A few records by their numbers, in the order asked for."""
    task = partial(_fetch, np.unique(numbers))
    found = engine.ask("pilot", task, {"records": file.records}, file.shards.stop, "found")["found"]
    return found.take(position_in(column(found, NUMBER), numbers))


@piecewise
def _fetch(numbers: Array, task: int, inbox: Inbox) -> Iterator[Parcel]:
    records = inbox["records"]
    yield Parcel("found", 0, records.drop_columns([ID]), np.flatnonzero(np.isin(column(records, NUMBER), numbers)))


def find_records(engine: Engine, file: File, ids: pa.Array) -> tuple[pa.Table, Array]:
    """A few records by their ids as text, and the row of each id among them, or -1."""
    found = engine.ask("read", partial(_find, ids), {"records": file.records}, file.shards.stop, "found")["found"]
    return found, pc.index_in(ids, as_text(found[ID].combine_chunks())).fill_null(-1).to_numpy()


@piecewise
def _find(ids: pa.Array, task: int, inbox: Inbox) -> Iterator[Parcel]:
    records = inbox["records"]
    yield Parcel("found", 0, records.filter(pc.is_in(as_text(records[ID].combine_chunks()), ids)))


def report(port: str, **values: object) -> Parcel:
    """One row for the driver."""
    return Parcel(port, 0, to_table(**{name: np.asarray(value)[None] for name, value in values.items()}))
