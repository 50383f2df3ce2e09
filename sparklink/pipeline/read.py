"""Read and clean the files, check their ids, and deal the records into shards by the hash of the id.

From here on, nothing depends on the order or the partitions that the rows came in.
"""

import string
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparklink import hashing
from sparklink.engines.base import PARTITION_SHIFT, Engine, Stage
from sparklink.engines.identity import digest
from sparklink.engines.parcels import Inbox, Parcel, column, scatter
from sparklink.errors import InputError
from sparklink.pipeline.files import ID, NUMBER, SHARD_SHIFT, File, report
from sparklink.records.clean import as_text, clean_column
from sparklink.records.inputs import Input, is_present
from sparklink.records.sources import Source
from sparklink.segments import Array, bounds, is_first, sum_by

SHARD_RECORDS = 125_000


@dataclass(frozen=True)
class _Reading:
    """What is taken from one source."""

    label: str
    id_column: str | None
    inputs: tuple[Input, ...]
    columns: tuple[str, ...]
    """The header's name for each input."""


def source_name(index: int) -> str:
    """a to z, then aa, ab and so on."""
    return (source_name(index // 26 - 1) if index >= 26 else "") + string.ascii_lowercase[index % 26]


def check_headers(sources: Sequence[Source], ids: tuple[str, ...] | None, wanted: Sequence[Input]) -> list[_Reading]:
    """Find every column that the job names, without reading any row."""
    inputs = tuple(dict.fromkeys(wanted))
    for columns in [ids or ("",), *(one.columns for one in inputs)]:
        if len(columns) not in (1, len(sources)):
            raise InputError(
                f"the job names the columns {list(columns)}, one for each file, but there are {len(sources)}"
            )
    return [
        _Reading(
            source.label,
            source.find(Input(ids).column_in(k)) if ids else None,
            inputs,
            tuple(source.find(one.column_in(k)) for one in inputs),
        )
        for k, source in enumerate(sources)
    ]


def read_files(
    engine: Engine, sources: Sequence[Source], ids: tuple[str, ...] | None, wanted: Sequence[Input]
) -> tuple[list[File], list[str]]:
    """The files, and warnings about their values."""
    files: list[File] = []
    warnings: list[str] = []
    for source, reading in zip(sources, check_headers(sources, ids, wanted), strict=True):
        columns = list(dict.fromkeys([*filter(None, [reading.id_column]), *reading.columns]))
        batches = engine.scan("read", source, columns, partial(_clean, reading))
        tallies = engine.collect(batches, "tally", "ids")
        if "tally" not in tallies:
            raise InputError(f"{source.label} has no records")
        warnings += _check_values(reading, tallies["tally"])
        files.append(_shard(engine, reading, batches, tallies, len(files), files[-1].shards.stop if files else 0))
    return files, list(dict.fromkeys(warnings))


def _clean(reading: _Reading, task: int, batch: pa.Table, position: Array) -> Iterator[Parcel]:
    columns, unread = {}, []
    for wanted, name in zip(reading.inputs, reading.columns, strict=True):
        try:
            columns[wanted.name], failures = clean_column(batch[name].combine_chunks(), wanted)
        except InputError as error:
            raise InputError(f"{reading.label}, column {name!r}: {error}") from None
        unread.append(failures)
    ids = _ids(reading, batch) if reading.id_column else pa.array(position)
    yield Parcel("rows", task, pa.table({ID: ids, **columns}))
    yield Parcel("ids", 0, pa.table({ID: ids.take(pa.array([], pa.int32()))}))
    present = [np.count_nonzero(is_present(values)) for values in columns.values()]
    yield report("tally", partition=position[0] >> PARTITION_SHIFT, rows=len(batch), unread=unread, present=present)


def _ids(reading: _Reading, batch: pa.Table) -> pa.Array:
    ids = batch[reading.id_column].combine_chunks()
    if pa.types.is_dictionary(ids.type):
        ids = ids.dictionary_decode()
    if "string" in str(ids.type):
        ids = ids.cast(pa.string())
    if pc.any(pc.equal(pc.utf8_trim_whitespace(_id_text(reading, ids)), "")).as_py():
        raise InputError(
            f"{reading.label}: some records have no id in the column {reading.id_column!r};"
            " fill it in, or leave `id` out of the job to number the rows"
        )
    return ids


def _id_text(reading: _Reading, ids: pa.Array) -> pa.Array:
    try:
        return as_text(ids)
    except InputError:
        raise InputError(f"{reading.label}: ids of type {ids.type} cannot be used; convert them to text") from None


def _check_values(reading: _Reading, tally: pa.Table) -> Iterator[str]:
    counts = (column(tally, name).sum(axis=0) for name in ("unread", "present"))
    for wanted, name, unread, present in zip(reading.inputs, reading.columns, *counts, strict=True):
        where = f"{reading.label}, column {name!r}"
        if unread > present:
            raise InputError(
                f"{where}: {unread:,} of {unread + present:,} values are not {wanted.kind}s;"
                " list any markers under `missing`, or compare the column in another way"
            )
        if unread:
            yield f"{where}: {unread:,} values are not {wanted.kind}s, and count as missing."
        if not present:
            yield f"{where}: every value is missing, so it says nothing about any pair."


def _shard(engine: Engine, reading: _Reading, batches: Stage, tallies: Inbox, index: int, first: int) -> File:
    partition, rows = (column(tallies["tally"], name) for name in ("partition", "rows"))
    count = int(rows.sum())
    shards = range(first, first + max(-(-count // SHARD_RECORDS), 1 + (count >= 2000)))
    rows_before = bounds(sum_by(partition, rows, partition.max() + 1))
    dealt = engine.defer("read", partial(_deal, reading, shards, rows_before), {"rows": batches["rows"]}, len(rows))
    stage = engine.run("read", partial(_number, reading), {"rows": dealt["rows"]}, len(shards))
    content = column(engine.collect(stage, "content")["content"], "hash")
    stage = stage.known_as(digest(content, reading.inputs, shards))
    return File(source_name(index), reading.label, stage["records"], count, shards, tallies["ids"][ID].type)


def shard_of(id_hashes: Array, shards: range) -> Array:
    return shards[0] + hashing.bucket(len(shards), id_hashes)


def _deal(reading: _Reading, shards: range, rows_before: Array, task: int, inbox: Inbox) -> Iterator[Parcel]:
    rows = inbox["rows"]
    if not reading.id_column:
        position = column(rows, ID)
        row_numbers = rows_before[position >> PARTITION_SHIFT] + (position & (1 << PARTITION_SHIFT) - 1)
        rows = rows.set_column(0, ID, pa.array(row_numbers))
    hashes = hashing.hash_values(_id_text(reading, rows[ID].combine_chunks()))
    yield from scatter("rows", rows.append_column("hash", pa.array(hashes)), shard_of(hashes, shards))


def _number(reading: _Reading, task: int, inbox: Inbox) -> Iterator[Parcel]:
    rows = inbox["rows"]
    hashes = column(rows, "hash")
    order = np.argsort(hashes)
    if not is_first(hashes[order]).all():
        order = pc.sort_indices(rows, [("hash", "ascending"), (ID, "ascending")]).to_numpy()
        counted = rows[ID].value_counts()
        if len(repeated := counted.filter(pc.greater(counted.field("counts"), 1))):
            raise InputError(
                f"{reading.label}: the id {repeated[0]['values'].as_py()!r} is on {repeated[0]['counts']} records;"
                f" each needs its own in the column {reading.id_column!r}, or leave `id` out of the job"
            )
    numbers = (task << SHARD_SHIFT) + np.arange(len(rows))
    records = rows.drop_columns(["hash"]).take(order).append_column(NUMBER, pa.array(numbers))
    yield Parcel("records", task, records)
    columns = [hashes[order], *(hashing.hash_values(wanted.of(records)) for wanted in reading.inputs)]
    yield report("content", hash=[hashing.mix(numbers, values).sum() for values in columns])
