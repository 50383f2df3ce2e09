"""Reading and checking a sheet of pairs that the user has judged."""

from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparklink.engines.base import Engine
from sparklink.engines.parcels import column
from sparklink.errors import InputError, unknown
from sparklink.pipeline.data.known import KnownRecords
from sparklink.pipeline.data.shards import ID, NUMBER, File, find_records
from sparklink.records.cleaning.raw import as_text
from sparklink.records.formats.csv_files import CsvSource
from sparklink.records.formats.sources import Source
from sparklink.records.formats.whole_files import ExcelSource
from sparklink.segments import Array, numbered
from sparklink.store.spreadsheet import unguarded

MAX_PAIRS = 1_000_000

_ANSWERS = {
    **dict.fromkeys(["1", "true", "yes", "1.0", "y", "match", "link"], 1),
    **dict.fromkeys(["0", "false", "no", "0.0", "n", "non-match", "non-link"], 0),
    "": -1,
}


def read_known(
    engine: Engine, source: Source, files: Sequence[File], repeats: Collection[str], within: bool
) -> KnownRecords:
    """From a table of `id_a`, `id_b` and `match`. A row with an empty `match` is undecided.

    A record may match several of a file that `repeats`; with `within`, so may a record of that file itself.
    """
    id_a, id_b, verdict = read_verdicts(source)
    if len(verdict) > MAX_PAIRS:
        raise InputError(f"{source.label} has more than the limit of {MAX_PAIRS:,} pairs")
    decided = np.flatnonzero(verdict >= 0)
    ids, file = pa.concat_arrays([id_a.take(decided), id_b.take(decided)]), _files_of(source, files, len(verdict))
    file, is_match = file[:, decided], verdict[decided] == 1
    records = _find(engine, source, files, ids, file.ravel())
    # Rows of `records`, with the earlier file's first.
    ends = np.arange(len(records)).reshape(2, -1)
    ends, file = np.where(file[0] > file[1], ends[::-1], ends), np.sort(file, axis=0)
    numbers, many = column(records, NUMBER)[ends], np.array([one.source in repeats for one in files])[file]

    def refuse(wrong: Array, fault: str) -> None:
        if wrong.any():
            raise InputError(f"{source.label}, pair {decided[np.argmax(wrong)] + 1}: {fault}")

    refuse(numbers[0] == numbers[1], "both ids are of the same record")
    refuse((file[0] == file[1]) & ~(many[0] & within), "both records are in a file that is not under `duplicates`")
    pair, once = numbered(*np.sort(numbers, axis=0))
    refuse(is_match != is_match[once][pair], "it is given both as a match and as a non-match")
    for own, other in ((0, 1), (1, 0)):
        matched = once[is_match[once] & ~many[other, once]]
        record, distinct = numbered(numbers[own, matched], file[other, matched])
        if len(distinct) < len(matched):
            twice = ids[int(ends[own, matched[distinct[np.argmax(np.bincount(record))]]])].as_py()
            raise InputError(f"{source.label}: the id {twice!r} has two known matches in a file that can have only one")
    return KnownRecords(records.take(ends[0, once]), records.take(ends[1, once]), is_match[once])


def _files_of(source: Source, files: Sequence[File], pairs: int) -> Array:
    """(2, pairs) The number of each record's file."""
    names = [file.source for file in files]
    if not source.has("source_a") and len(files) <= 2:
        return np.repeat([[0], [len(files) - 1]], pairs, axis=1)
    given = pa.concat_arrays(read_pairs(source, "source_a", "source_b")[2:])
    found = pc.index_in(given, pa.array(names))
    if found.null_count:
        raise InputError(f"{source.label}: {unknown('source', given.filter(found.is_null())[0].as_py(), names)}")
    return found.to_numpy().reshape(2, -1)


def _find(engine: Engine, source: Source, files: Sequence[File], ids: pa.Array, file_of: Array) -> pa.Table:
    """The record of each id, in their order."""
    found = []
    for k, file in enumerate(files):
        its = ids.take(np.flatnonzero(file_of == k))
        records, rows = find_records(engine, file, its)
        if (rows < 0).any():
            raise InputError(f"{source.label}: the id {its[int(np.argmin(rows))].as_py()!r} is not in {file.label}")
        found.append(records.drop_columns([ID]).take(rows))
    return pa.concat_tables(found).take(np.argsort(np.argsort(file_of, kind="stable")))


def read_verdicts(source: Source) -> tuple[pa.Array, pa.Array, Array]:
    """Both ids of each pair, and 1 for a match, 0 for a non-match or -1."""
    id_a, id_b, answer = read_pairs(source, "match")
    answers = pc.utf8_lower(pc.utf8_trim_whitespace(answer)).to_pylist()
    if (odd := next((k for k, text in enumerate(answers) if text not in _ANSWERS), None)) is not None:
        raise InputError(
            f"{source.label}, pair {odd + 1}: match is {answers[odd]!r}; write yes or no, or leave it empty"
        )
    return id_a, id_b, np.array([_ANSWERS[text] for text in answers], np.int8)


def read_pairs(source: Source, *others: str) -> list[pa.Array]:
    """The columns `id_a`, `id_b` and `others` of a table, as text."""
    names = [source.find(name) for name in ("id_a", "id_b", *others)]
    columns = [as_text(values.combine_chunks()) for values in source.whole(names).columns]
    return list(map(unguarded, columns)) if isinstance(source, CsvSource | ExcelSource) else columns
