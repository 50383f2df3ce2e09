"""Pairs that the user knows to be matches or not."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparklink.compare.cells import Cells
from sparklink.compare.fields import Field, PairScorer
from sparklink.engines.parcels import column
from sparklink.errors import InputError
from sparklink.hashing import hash_values, mix
from sparklink.models.base import Links
from sparklink.pipeline.data.shards import NUMBER
from sparklink.pipeline.data.tables import candidate_table
from sparklink.records.cleaning.raw import as_text
from sparklink.segments import Array, numbered, position_in


def record_keys(sources: pa.Array | str, ids: pa.Array) -> pa.Array:
    """One text for each record, such as "a:17", which no record of another file has."""
    return pc.binary_join_element_wise(sources, as_text(ids), ":")


def pair_hashes(first: pa.Array, second: pa.Array) -> Array:
    """From two records' keys in either order. Results store these, so they must never change."""
    one, other = hash_values(first), hash_values(second)
    return (mix(np.minimum(one, other), np.maximum(one, other)) >> np.uint64(1)).view(np.int64)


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

    def in_order(self) -> "Known":
        """With the lower number first."""
        return Known(np.minimum(self.a, self.b), np.maximum(self.a, self.b), self.is_match, self.pattern)

    def as_candidates(self, weight: Array) -> pa.Table:
        """They are certain, whatever the rules and the model."""
        certain = self.is_match * 1.0
        return candidate_table(self.a, self.b, self.pattern, certain, 1 - certain, weight, certain < 0)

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
    pair: Array
    """The `pair_hashes` of each."""

    def take(self, rows: Array) -> "KnownRecords":
        return KnownRecords(self.first.take(rows), self.second.take(rows), self.is_match[rows], self.pair[rows])

    def then(self, other: "KnownRecords") -> "KnownRecords":
        first, second = pa.concat_tables([self.first, other.first]), pa.concat_tables([self.second, other.second])
        return KnownRecords(first, second, np.append(self.is_match, other.is_match), np.append(self.pair, other.pair))

    @property
    def numbers(self) -> Array:
        return np.append(column(self.first, NUMBER), column(self.second, NUMBER))

    def seen_as(self, fields: tuple[Field, ...], swapped: bool) -> Known:
        a, b = (self.second, self.first) if swapped else (self.first, self.second)
        rows = np.arange(len(a))
        scorer = PairScorer(fields, a, b)
        if count := np.count_nonzero(self.is_match & scorer.conflicts(rows, rows)):
            raise InputError(
                f"known: {count:,} matches differ in a field with `must_agree`; correct the one or the other"
            )
        return Known(column(a, NUMBER), column(b, NUMBER), self.is_match, scorer.patterns(rows, rows))
