"""Raw columns become clean values. The work is done once for each distinct value."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparklink.errors import InputError
from sparklink.records.cleaning.dates import EPOCH, read_dates, years_of
from sparklink.records.cleaning.fillers import FILLERS, filler_numbers
from sparklink.records.cleaning.numbers import read_numbers
from sparklink.records.cleaning.placeholders import is_made_up
from sparklink.records.cleaning.raw import as_text, raw_value, raw_values, short_years
from sparklink.records.cleaning.steps.registry import clean_text
from sparklink.records.cleaning.text import fold, map_distinct
from sparklink.records.inputs import SEPARATOR, Input, is_present, of_file
from sparklink.records.origins import columns_in
from sparklink.segments import Array, bounds

LONGEST_VALUE = 10_000
"""Bytes in one value of a column that is compared; or, for long texts, the characters that count."""

COUNTS = ("given", "first", "second", "either", "differ", "too_vague", "short_year", "distinct")
"""Of a column's values: those that are not missing; that can be read in the first way, the second, or either;
that the two read differently; partial dates left out; and two-digit years. Then the distinct values."""


@dataclass(frozen=True)
class Cleaned:
    """A batch cannot tell which way its numbers or dates are spelled, so both readings wait for the whole file."""

    first: pa.Array
    """Text; or numbers with a decimal point, or dates with the day first."""
    second: pa.Array
    counts: Array
    """`COUNTS`, and then each of `FILLERS`."""
    made_up: Array
    """Whether each record's value, missing or not, is one that clerks make up."""


@dataclass(frozen=True)
class _Read:
    """Of a column's distinct values."""

    first: pa.Array
    second: pa.Array
    absent: Array
    vague: Array
    short_year: Array


def clean_input(columns: Mapping[str, pa.Array], wanted: Input, file: int) -> Cleaned:
    """From a file's raw columns, by the names that the job gives them."""
    origin = of_file(wanted.columns, file)
    if wanted.pick != "all":
        cleaned = clean_column(raw_value(columns, origin, wanted, file), wanted, file)
        cleaned.counts[COUNTS.index("short_year")] += short_years(columns, origin, wanted)
        return cleaned
    raw, record = raw_values(columns, origin, wanted, file)
    each, count = clean_column(raw, wanted, file), len(columns[columns_in(origin)[0]])

    def packed(values: pa.Array) -> pa.Array:
        rows = np.flatnonzero(is_present(values))
        starts = bounds(np.bincount(record[rows], minlength=count)).astype(np.int32)
        return pc.binary_join(pa.ListArray.from_arrays(starts, values.take(rows).cast(pa.string())), SEPARATOR)

    return Cleaned(packed(each.first), packed(each.second), each.counts, np.zeros(count, dtype=bool))


def clean_column(raw: pa.Array, wanted: Input, file: int = 0) -> Cleaned:
    encoded = as_text(raw).dictionary_encode()
    text, codes = encoded.dictionary, encoded.indices
    longest = pc.max(pc.binary_length(text)).as_py() or 0
    if longest > LONGEST_VALUE and wanted.may_be_long:
        text = pc.utf8_slice_codeunits(text, 0, LONGEST_VALUE)
    elif longest > LONGEST_VALUE:
        raise InputError(
            f"a value is {longest:,} bytes long, and the limit is {LONGEST_VALUE:,}; `compare: text` takes any length"
        )
    folded, markers = fold(text), pc.utf8_trim_whitespace(pa.array(["", *wanted.missing], pa.string()))
    absent = pc.or_(pc.is_in(pc.utf8_trim_whitespace(text), markers), pc.equal(folded, ""))
    absent, made_up = absent.to_numpy(zero_copy_only=False), is_made_up(folded)[codes.to_numpy()]
    fillers, latest_year = filler_numbers(folded), of_file(wanted.latest_years, file)
    if of_file(wanted.parts, file) == "year":
        text = folded = years_of(folded, latest_year)
    if wanted.is_text:
        read = _as_words(text, absent, markers, wanted, file)
    elif wanted.kind == "number":
        read = _as_numbers(folded, absent, markers, is_number(raw.type))
    else:
        read = _as_dates(folded, absent, markers, wanted.vagueness, latest_year)
    if (gap := of_file(wanted.gaps, file)) and not wanted.is_text:
        read = replace(read, first=pc.subtract(read.first, gap), second=pc.subtract(read.second, gap))
    readable = np.array([is_present(read.first), is_present(read.second)])
    differ = readable.all(axis=0) & pc.not_equal(read.first, read.second).to_numpy(zero_copy_only=False)
    either, sizes = readable.any(axis=0), np.bincount(codes.to_numpy(), minlength=len(text)) * ~read.absent
    flags = np.array([~read.absent, *readable, either, differ, read.vague, read.short_year & either])
    fillers = np.bincount(fillers + 1, sizes, len(FILLERS) + 1)[1:].astype(np.int64)
    first, counts = read.first.take(codes), np.concatenate([flags @ sizes, [len(text)], fillers])
    return Cleaned(first, first if wanted.is_text else read.second.take(codes), counts, made_up)


def _as_words(text: pa.Array, absent: Array, markers: pa.Array, wanted: Input, file: int) -> _Read:
    values = clean_text(text, wanted.clean, of_file(wanted.parts, file))
    # 99999.0 is the marker 99999; but Na is not NA, since one is a name, and 0 is not 00000.
    digits = clean_text(_matching(markers, r"^(0|[1-9]\d*)$"), wanted.clean, "whole")
    absent = absent | pc.is_in(values, digits).to_numpy(zero_copy_only=False)
    values, never = pc.if_else(absent, "", values), np.zeros_like(absent)
    return _Read(values, values, absent, never, never)


def _as_numbers(folded: pa.Array, absent: Array, markers: pa.Array, typed: bool) -> _Read:
    """A column that is `typed` as numbers has no spelling to be in doubt."""
    both, never = read_numbers(folded)[[0, 0] if typed else [0, 1]], np.zeros_like(absent)
    return _without(both, marker_numbers(markers), absent, never, never)


def _as_dates(folded: pa.Array, absent: Array, markers: pa.Array, vagueness: float, latest_year: int) -> _Read:
    dates, marked = (read_dates(one, latest_year) for one in (folded, fold(_matching(markers, r"\d{4}\D\d|\d\D\d{4}"))))
    return _without(dates.days, marked.days[0], absent, dates.vagueness > vagueness, dates.short_year)


def _without(both: Array, marked: Array, absent: Array, vague: Array, short_year: Array) -> _Read:
    is_marker = np.isin(both, marked)
    absent = absent | ((is_marker | np.isnan(both)).all(axis=0) & is_marker.any(axis=0))
    both = np.where(absent | vague, np.nan, both)
    return _Read(pa.array(both[0]), pa.array(both[1]), absent, vague, short_year)


def marker_numbers(markers: pa.Array) -> Array:
    """The numbers that markers of missing values stand for. One with a leading zero is a code, and stands for none."""
    return read_numbers(fold(_matching(markers, r"^([^0]|0$|0\D)")))[0]


def _matching(text: pa.Array, pattern: str) -> pa.Array:
    return text.filter(pc.match_substring_regex(text, pattern))


def is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind))


def clean_listed(values: Sequence[str], wanted: Input) -> pa.Array:
    """Values that a job lists, cleaned as those of the files are."""
    return clean_column(pa.array(values, pa.string()), replace(wanted, parts=("whole",), gaps=(0.0,))).first


def spelled(values: pa.Array, wanted: Input) -> pa.Array:
    """Clean values as text that a person would read, and that `clean_listed` reads back."""
    if wanted.kind != "date":
        return as_text(values)
    return map_distinct(
        values, lambda days: "" if np.isnan(days) else str(datetime.date.fromordinal(int(days) + EPOCH))
    )
