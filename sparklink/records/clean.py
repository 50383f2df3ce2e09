"""Raw columns become clean values. The work is done once for each distinct value."""

import datetime
import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparklink.errors import InputError
from sparklink.records.inputs import Cleaning, Input
from sparklink.segments import Array

LONGEST_VALUE = 10_000
"""Bytes in one value of a column that is compared."""

_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_DATE = re.compile(r"(\d{4})(?:([-/.])(\d{1,2})\2(\d{1,2})|(\d\d)(\d\d))(?:[Tt ]\d.*)?", re.ASCII)
_EPOCH = datetime.date(1970, 1, 1).toordinal()


def clean_column(raw: pa.Array, wanted: Input) -> tuple[pa.Array, int]:
    """The clean values, and how many were not missing but could not be read as the wanted kind."""
    encoded = as_text(raw).dictionary_encode()
    text, codes = encoded.dictionary, encoded.indices
    longest = pc.max(pc.binary_length(text)).as_py() or 0
    if longest > LONGEST_VALUE:
        raise InputError(f"a value is {longest:,} bytes long, and the limit is {LONGEST_VALUE:,}")
    markers = pa.array(["", *(marker.strip() for marker in wanted.missing)], pa.string())
    absent = pc.is_in(pc.utf8_trim_whitespace(text), markers)
    text = _tidy(pc.if_else(absent, "", text), wanted.clean if wanted.is_text else "standard")
    if wanted.is_text:
        respell = wanted.kind == "code" and wanted.clean != "none"
        return (_one_spelling(text) if respell else text).take(codes), 0
    values = _numbers(text) if wanted.kind == "number" else _dates(text)
    unread = np.isnan(values) & (pc.binary_length(text).to_numpy() > 0)
    return pa.array(values[codes.to_numpy()]), int(unread[codes.to_numpy()].sum())


def clean_listed(values: Sequence[str], wanted: Input) -> pa.Array:
    """Values that a job lists, cleaned as those of the files are."""
    return clean_column(pa.array(values, pa.string()), wanted)[0]


def spelled(values: pa.Array, wanted: Input) -> pa.Array:
    """Clean values as text that a person would read, and that `clean_listed` reads back."""
    if wanted.kind != "date":
        return as_text(values)
    return map_distinct(
        values, lambda days: "" if np.isnan(days) else str(datetime.date.fromordinal(int(days) + _EPOCH))
    )


def as_text(raw: pa.Array) -> pa.Array:
    """Any column as text, with null and NaN as empty text."""
    if pa.types.is_dictionary(raw.type):
        raw = raw.dictionary_decode()
    if pa.types.is_floating(raw.type):
        return map_distinct(raw.cast(pa.float64()).fill_null(np.nan), _number_as_text)
    if pa.types.is_timestamp(raw.type):
        raw = raw.cast(pa.timestamp("s"), safe=False)
        return pc.replace_substring(raw.cast(pa.string()), " 00:00:00", "").fill_null("")
    try:
        return raw.cast(pa.string()).fill_null("")
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        raise InputError(f"values of type {raw.type} cannot be compared; convert them to text") from None


def map_distinct(values: pa.Array, function: Callable[..., str]) -> pa.Array:
    """The text that `function` gives for each value, called once for each distinct one."""
    encoded = values.dictionary_encode()
    return pa.array([function(value) for value in encoded.dictionary.to_pylist()], pa.string()).take(encoded.indices)


def _number_as_text(number: float) -> str:
    if np.isnan(number):
        return ""
    return str(int(number)) if number.is_integer() else repr(number)


def _tidy(text: pa.Array, clean: Cleaning) -> pa.Array:
    if clean == "none":
        return text
    awkward = pc.match_substring_regex(text, r"[^ -~]|  ")
    folded = pc.ascii_lower(pc.ascii_trim_whitespace(text))
    if not pc.any(awkward).as_py():
        return folded
    return pc.replace_with_mask(folded, awkward, map_distinct(text.filter(awkward), _fold))


def _fold(value: str) -> str:
    return " ".join(unicodedata.normalize("NFC", unicodedata.normalize("NFKC", value).casefold()).split())


def _one_spelling(text: pa.Array) -> pa.Array:
    """A spreadsheet drops a code's leading zeros and a data frame adds ".0", so neither may count."""
    return pc.replace_substring_regex(text, r"^0*(\d+)(?:\.0+)?$", r"\1")


def _numbers(text: pa.Array) -> Array:
    numbers = pc.if_else(pc.match_substring_regex(text, _NUMBER), text, "nan").cast(pa.float64()).to_numpy()
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _dates(text: pa.Array) -> Array:
    return np.array([_days(value) for value in text.to_pylist()], dtype=np.float64)


def _days(value: str) -> float:
    found = _DATE.fullmatch(value)
    if not found:
        return np.nan
    year, _, month, day, packed_month, packed_day = found.groups()
    try:
        return datetime.date(int(year), int(month or packed_month), int(day or packed_day)).toordinal() - _EPOCH
    except ValueError:
        return np.nan
