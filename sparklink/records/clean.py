"""Raw columns become clean values. The work is done once for each distinct value."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparklink.errors import InputError
from sparklink.records.dates import EPOCH, read_dates
from sparklink.records.fillers import FILLERS, filler_numbers
from sparklink.records.inputs import Input, is_present, of_file
from sparklink.records.numbers import read_numbers
from sparklink.records.text import clean_text, fold, map_distinct
from sparklink.segments import Array

LONGEST_VALUE = 10_000
"""Bytes in one value of a column that is compared."""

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


def clean_column(raw: pa.Array, wanted: Input, file: int = 0) -> Cleaned:
    encoded = as_text(raw).dictionary_encode()
    text, codes = encoded.dictionary, encoded.indices
    longest = pc.max(pc.binary_length(text)).as_py() or 0
    if longest > LONGEST_VALUE:
        raise InputError(f"a value is {longest:,} bytes long, and the limit is {LONGEST_VALUE:,}")
    folded, markers = fold(text), pa.array(["", *wanted.missing], pa.string())
    absent = pc.is_in(pc.utf8_trim_whitespace(text), pc.utf8_trim_whitespace(markers))
    absent = pc.or_(absent, pc.equal(folded, "")).to_numpy(zero_copy_only=False)
    vague = short_year = np.zeros(len(text), dtype=bool)
    if wanted.is_text:
        values = clean_text(text, wanted.clean, of_file(wanted.parts, file))
        # 99999.0 is the marker 99999; but Na is not NA, since one is a name.
        digits = clean_text(markers.filter(pc.match_substring_regex(markers, r"^\d+$")), wanted.clean, "whole")
        absent |= pc.is_in(values, digits).to_numpy(zero_copy_only=False)
        first = second = pc.if_else(absent, "", values)
        readable, differ = np.array([is_present(first)] * 2), vague
    else:
        both, marked = read_numbers(folded) if wanted.kind == "number" else np.zeros(0), read_numbers(fold(markers))[0]
        if wanted.kind == "date":
            dates, marked = (
                read_dates(folded),
                read_dates(fold(markers.filter(pc.match_substring_regex(markers, r"\d{4}\D\d|\d\D\d{4}")))).days[0],
            )
            both, vague, short_year = dates.days, dates.vagueness > wanted.vagueness, dates.short_year
        absent |= np.isin(both, marked).all(axis=0)
        both = np.where(absent | vague, np.nan, both)
        first, second, readable = pa.array(both[0]), pa.array(both[1]), ~np.isnan(both)
        differ = readable.all(axis=0) & (both[0] != both[1])
    sizes = np.bincount(codes.to_numpy(), minlength=len(text)) * ~absent
    flags = np.array([~absent, *readable, readable.any(axis=0), differ, vague, short_year & readable.any(axis=0)])
    fillers = np.bincount(filler_numbers(folded) + 1, sizes, len(FILLERS) + 1)[1:].astype(np.int64)
    taken = first.take(codes)
    return Cleaned(
        taken, taken if wanted.is_text else second.take(codes), np.concatenate([flags @ sizes, [len(text)], fillers])
    )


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
