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
from sparklink.errors import InputError, unknown
from sparklink.pipeline.data.shards import CARRIED, ID, NUMBER, SHARD_RECORDS, SHARD_SHIFT, File, report
from sparklink.records.cleaning.columns import as_text, clean_column
from sparklink.records.cleaning.findings import Findings
from sparklink.records.formats.sources import Source
from sparklink.records.inputs import Input, of_file
from sparklink.segments import Array, bounds, is_first, sum_by
from sparklink.spec.job import Job
from sparklink.spec.passes import inputs_of

_SECOND = "second "


@dataclass(frozen=True)
class _Reading:
    """What is taken from one source."""

    label: str
    file: int
    id_column: str | None
    inputs: tuple[Input, ...]
    columns: tuple[str, ...]
    """The header's name for each input."""
    carried: dict[str, str]
    """The header's name for each carried column that it has."""


def source_name(index: int) -> str:
    """a to z, then aa, ab and so on."""
    return (source_name(index // 26 - 1) if index >= 26 else "") + string.ascii_lowercase[index % 26]


def check_headers(sources: Sequence[Source], job: Job) -> list[_Reading]:
    """Find every column that the job names, without reading any row."""
    inputs = tuple(dict.fromkeys(inputs_of(job)))
    for each in [job.id or ("",), *(each for one in inputs for each in (one.columns, one.parts))]:
        if len(each) not in (1, len(sources)):
            raise InputError(f"the job names {list(each)}, one for each file, but there are {len(sources)}")
    for name in job.carry:
        if not any(source.has(name) for source in sources):
            raise InputError(f"carry: {unknown('column', name, [one for source in sources for one in source.columns])}")
    return [
        _Reading(
            label=source.label,
            file=k,
            id_column=source.find(of_file(job.id, k)) if job.id else None,
            inputs=inputs,
            columns=tuple(source.find(of_file(one.columns, k)) for one in inputs),
            carried={name: source.find(name) for name in job.carry if source.has(name)},
        )
        for k, source in enumerate(sources)
    ]


def read_files(engine: Engine, sources: Sequence[Source], job: Job) -> tuple[list[File], list[str]]:
    """The files, and warnings about their values."""
    files: list[File] = []
    warnings: list[str] = []
    for source, reading in zip(sources, check_headers(sources, job), strict=True):
        columns = list(dict.fromkeys([*filter(None, [reading.id_column]), *reading.columns, *reading.carried.values()]))
        batches = engine.scan("read", source, columns, partial(_clean, reading))
        try:
            tallies = engine.collect(batches, "tally", "output")
        except pa.ArrowInvalid:
            raise InputError(f"{source.label}: its files differ in the type of the id or of a carried column") from None
        if "tally" not in tallies:
            raise InputError(f"{source.label} has no records")
        told, seconds, present = job.read.of(reading.file, len(sources)), [], {}
        for k, (wanted, name) in enumerate(zip(reading.inputs, reading.columns, strict=True)):
            found = Findings(f"{source.label}, column {name!r}", wanted, column(tallies["tally"], f"counts{k}"))
            seconds.append(
                found.is_second(told.is_second(wanted.kind), source.decimal_comma if wanted.kind == "number" else None)
            )
            warnings += found.warnings(seconds[-1])
            present[wanted.name] = found["second" if seconds[-1] else "first"]
        warnings += source.warnings
        files.append(_shard(engine, reading, batches, tallies, seconds, present, files[-1].shards.stop if files else 0))
    return files, list(dict.fromkeys(warnings))


def _clean(reading: _Reading, task: int, batch: pa.Table, position: Array) -> Iterator[Parcel]:
    output = {ID: _ids(reading, batch) if reading.id_column else pa.array(position)}
    output |= {CARRIED + name: _plain(batch[header]) for name, header in reading.carried.items()}
    columns: dict[str, pa.Array] = {}
    counts = {}
    for k, (wanted, name) in enumerate(zip(reading.inputs, reading.columns, strict=True)):
        try:
            cleaned = clean_column(batch[name].combine_chunks(), wanted, reading.file)
        except InputError as error:
            raise InputError(f"{reading.label}, column {name!r}: {error}") from None
        columns |= {wanted.name: cleaned.first} | ({} if wanted.is_text else {_SECOND + wanted.name: cleaned.second})
        counts[f"counts{k}"] = cleaned.counts
    yield Parcel("rows", task, pa.table(output | columns))
    yield Parcel("output", 0, pa.table(output).schema.empty_table())
    yield report("tally", task=task, partition=position[0] >> PARTITION_SHIFT, rows=len(batch), **counts)


def _plain(values: pa.ChunkedArray) -> pa.Array:
    """In a type that both engines hold."""
    plain = values.combine_chunks()
    if pa.types.is_dictionary(plain.type):
        plain = plain.dictionary_decode()
    if pa.types.is_timestamp(plain.type):
        return plain.cast(pa.timestamp("us", plain.type.tz), safe=False)
    return plain.cast(pa.string()) if str(plain.type) in ("large_string", "string_view", "null") else plain


def _ids(reading: _Reading, batch: pa.Table) -> pa.Array:
    ids = _plain(batch[reading.id_column])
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


def _shard(
    engine: Engine,
    reading: _Reading,
    batches: Stage,
    tallies: Inbox,
    seconds: list[bool],
    present: dict[str, int],
    first: int,
) -> File:
    partition, rows = (column(tallies["tally"], name) for name in ("partition", "rows"))
    count = int(rows.sum())
    shards = range(first, first + max(-(-count // SHARD_RECORDS), 1 + (count >= 2000)))
    rows_before = bounds(sum_by(partition, rows, partition.max() + 1))
    scanned = batches["rows"]
    if np.diff(rows_before).max() <= 4 * SHARD_RECORDS:  # A longer partition is shared out, to bound a task's memory.
        scanned = scanned.staying(column(tallies["tally"], "task").tolist())
    deal = partial(_deal, reading, seconds, shards, rows_before)
    dealt = engine.defer("read", deal, {"rows": scanned}, min(len(rows), 2 * len(shards)))
    stage = engine.run("read", partial(_number, reading), {"rows": dealt["rows"]}, len(shards))
    engine.release(batches)
    content = column(engine.collect(stage, "content")["content"], "hash")
    stage = stage.known_as(digest(content, reading.inputs, shards))
    return File(
        source_name(reading.file),
        reading.label,
        stage["records"].staying(shards),
        stage["outputs"],
        count,
        shards,
        pa.struct(tallies["output"].schema),
        present,
    )


def shard_of_id(id_hashes: Array, shards: range) -> Array:
    return shards[0] + hashing.bucket(len(shards), id_hashes)


def _deal(
    reading: _Reading, seconds: list[bool], shards: range, rows_before: Array, task: int, inbox: Inbox
) -> Iterator[Parcel]:
    columns = dict(zip(inbox["rows"].column_names, inbox["rows"].columns, strict=True))
    for wanted, is_second in zip(reading.inputs, seconds, strict=True):
        second = columns.pop(_SECOND + wanted.name, None)
        columns[wanted.name] = second if is_second else columns[wanted.name]
    if not reading.id_column:
        position = columns[ID].to_numpy()
        columns[ID] = pa.chunked_array(
            [rows_before[position >> PARTITION_SHIFT] + (position & (1 << PARTITION_SHIFT) - 1)]
        )
    hashes = hashing.hash_values(_id_text(reading, columns[ID].combine_chunks()))
    yield from scatter("rows", pa.table(columns | {"hash": hashes}), shard_of_id(hashes, shards))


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
    carried = [CARRIED + name for name in reading.carried]
    yield Parcel("records", task, records.drop_columns(carried))
    yield Parcel("outputs", task, records.select([NUMBER, ID, *carried]))
    columns = [hashes[order], *(hashing.hash_values(wanted.of(records)) for wanted in reading.inputs)]
    yield report("content", hash=[hashing.mix(numbers, values).sum() for values in columns])
