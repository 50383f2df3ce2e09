"""Raw columns become clean values. The work is done once for each distinct value."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparklink.errors import InputError
from sparklink.records.cleaning.dates import EPOCH, read_dates
from sparklink.records.cleaning.fillers import FILLERS, filler_numbers
from sparklink.records.cleaning.numbers import read_numbers
from sparklink.records.cleaning.text import clean_text, fold, map_distinct
from sparklink.records.inputs import Input, is_present, of_file
from sparklink.segments import Array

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


@dataclass(frozen=True)
class _Read:
    """Of a column's distinct values."""

    first: pa.Array
    second: pa.Array
    absent: Array
    vague: Array
    short_year: Array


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
    absent = absent.to_numpy(zero_copy_only=False)
    if wanted.is_text:
        read = _as_words(text, absent, markers, wanted, file)
    elif wanted.kind == "number":
        read = _as_numbers(folded, absent, markers, is_number(raw.type))
    else:
        read = _as_dates(folded, absent, markers, wanted.vagueness)
    readable = np.array([is_present(read.first), is_present(read.second)])
    differ = readable.all(axis=0) & pc.not_equal(read.first, read.second).to_numpy(zero_copy_only=False)
    either, sizes = readable.any(axis=0), np.bincount(codes.to_numpy(), minlength=len(text)) * ~read.absent
    flags = np.array([~read.absent, *readable, either, differ, read.vague, read.short_year & either])
    fillers = np.bincount(filler_numbers(folded) + 1, sizes, len(FILLERS) + 1)[1:].astype(np.int64)
    first, counts = read.first.take(codes), np.concatenate([flags @ sizes, [len(text)], fillers])
    return Cleaned(first, first if wanted.is_text else read.second.take(codes), counts)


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


def _as_dates(folded: pa.Array, absent: Array, markers: pa.Array, vagueness: float) -> _Read:
    dates, marked = read_dates(folded), read_dates(fold(_matching(markers, r"\d{4}\D\d|\d\D\d{4}"))).days[0]
    return _without(dates.days, marked, absent, dates.vagueness > vagueness, dates.short_year)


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
    return clean_column(pa.array(values, pa.string()), replace(wanted, parts=("whole",))).first


def spelled(values: pa.Array, wanted: Input) -> pa.Array:
    """Clean values as text that a person would read, and that `clean_listed` reads back."""
    if wanted.kind != "date":
        return as_text(values)
    return map_distinct(
        values, lambda days: "" if np.isnan(days) else str(datetime.date.fromordinal(int(days) + EPOCH))
    )


def as_text(raw: pa.Array) -> pa.Array:
    """Any column as text, with null and NaN as empty text."""
    if pa.types.is_dictionary(raw.type):
        raw = raw.dictionary_decode()
    if pa.types.is_floating(raw.type):
        return map_distinct(raw.cast(pa.float64()).fill_null(np.nan), _number_as_text)
    if pa.types.is_timestamp(raw.type):
        raw = (pc.local_timestamp(raw) if raw.type.tz else raw).cast(pa.timestamp("s"), safe=False)
        return pc.replace_substring(raw.cast(pa.string()), " 00:00:00", "").fill_null("")
    if pa.types.is_decimal(raw.type) and raw.type.scale > 0:
        return pc.replace_substring_regex(raw.cast(pa.string()), r"\.0*$|(\.\d*[1-9])0+$", r"\1").fill_null("")
    try:
        return raw.cast(pa.string()).fill_null("")
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        raise InputError(f"values of type {raw.type} cannot be compared; convert them to text") from None


def _number_as_text(number: float) -> str:
    if np.isnan(number):
        return ""
    return str(int(number)) if number.is_integer() else repr(number)
