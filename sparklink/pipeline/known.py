"""Pairs that the user knows to be matches or not."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparklink.compare.cells import Cells
from sparklink.compare.fields import Field, PairScorer
from sparklink.engines.base import Engine
from sparklink.engines.parcels import column
from sparklink.errors import InputError
from sparklink.models.base import Links
from sparklink.pipeline.files import NUMBER, File, find_records
from sparklink.records.clean import as_text
from sparklink.records.csv_files import CsvSource
from sparklink.records.sources import Source
from sparklink.records.whole_files import ExcelSource
from sparklink.segments import Array, numbered, position_in
from sparklink.store.spreadsheet import unguarded

MOST_PAIRS = 1_000_000

_ANSWERS = {
    **dict.fromkeys(["1", "true", "yes", "1.0", "y", "match", "link"], 1),
    **dict.fromkeys(["0", "false", "no", "0.0", "n", "non-match", "non-link"], 0),
    "": -1,
}


@dataclass(frozen=True)
class Known:
    """Pairs by their records' numbers."""

    a: Array
    b: Array
    is_match: Array
    pattern: Array

    @staticmethod
    def nothing() -> "Known":
        return Known(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, bool), np.zeros(0, np.int64))

    def without_matches(self, keep_pairs: bool = False) -> "Known":
        """For a comparison that is not to report the matches: it skips those pairs, or never sees their records."""
        rows = ~self.is_match | keep_pairs
        return Known(self.a[rows], self.b[rows], np.zeros(rows.sum(), bool), self.pattern[rows])

    def in_both_orders(self) -> "Known":
        return Known(
            np.append(self.a, self.b), np.append(self.b, self.a), np.tile(self.is_match, 2), np.tile(self.pattern, 2)
        )

    def rules_out(self, cells: Cells, links: Links) -> Array:
        """The rows that are known pairs, or rivals of known matches."""
        pair = numbered(np.concatenate([self.a, cells.a]), np.concatenate([self.b, cells.b]))[0]
        out = np.isin(pair[len(self.a) :], pair[: len(self.a)])
        if links != "many-to-many":
            out |= np.isin(cells.b, self.b[self.is_match])
        if links == "one-to-one":
            out |= np.isin(cells.a, self.a[self.is_match])
        return out

    def matches_of(self, numbers: Array) -> Cells:
        """The known matches of some records of B, as cells of one pair."""
        rows = np.flatnonzero(self.is_match & (position_in(numbers, self.b) >= 0))
        return Cells(self.b[rows], self.a[rows], self.pattern[rows], np.ones(len(rows), np.int64))


@dataclass(frozen=True)
class KnownRecords:
    """Row k of `first` with row k of `second`."""

    first: pa.Table
    second: pa.Table
    is_match: Array

    def seen_as(self, fields: tuple[Field, ...], swapped: bool) -> Known:
        a, b = (self.second, self.first) if swapped else (self.first, self.second)
        rows = np.arange(len(a))
        return Known(column(a, NUMBER), column(b, NUMBER), self.is_match, PairScorer(fields, a, b).patterns(rows, rows))


def read_known(engine: Engine, source: Source, first: File, second: File, links: Links) -> KnownRecords:
    """From a table of `id_a`, `id_b` and `match`. A row with an empty `match` is undecided."""
    id_a, id_b, verdict = read_verdicts(source)
    if len(verdict) > MOST_PAIRS:
        raise InputError(f"{source.label} has more than the limit of {MOST_PAIRS:,} pairs")
    decided = np.flatnonzero(verdict >= 0)
    sides, numbers = [], []
    for file, ids in ((first, id_a.take(decided)), (second, id_b.take(decided))):
        records, rows = find_records(engine, file, ids)
        if (rows < 0).any():
            raise InputError(f"{source.label}: the id {ids[int(np.argmin(rows))].as_py()!r} is not in {file.label}")
        sides.append(records.take(rows))
        numbers.append(column(sides[-1], NUMBER))
    is_match = verdict[decided] == 1
    pair, once = numbered(*numbers)
    if (is_match != is_match[once][pair]).any():
        row = decided[np.argmax(is_match != is_match[once][pair])]
        raise InputError(f"{source.label}, pair {row + 1}: it is given both as a match and as a non-match")
    for ids, of_side, other_is_one in zip(
        (id_a, id_b), numbers, (links.endswith("one"), links.startswith("one")), strict=True
    ):
        matched = once[is_match[once]]
        record, distinct = numbered(of_side[matched])
        if other_is_one and len(distinct) < len(matched):
            twice = ids[int(decided[matched[distinct[np.argmax(np.bincount(record))]]])].as_py()
            raise InputError(f"{source.label}: the id {twice!r} has two known matches, but the links are {links}")
    return KnownRecords(sides[0].take(once), sides[1].take(once), is_match[once])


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
