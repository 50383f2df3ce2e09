"""What a column holds, told by its values."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sparklink.errors import InputError
from sparklink.records.cleaning.columns import LONGEST_VALUE, as_text, clean_column, spelled
from sparklink.records.cleaning.fillers import FILLERS, filler_numbers, suspicious
from sparklink.records.inputs import Input, Part, Step, is_present
from sparklink.roles.values import Values
from sparklink.segments import Array

Holds = Literal["nothing", "row id", "date", "year", "amount", "category", "long code", "name", "address", "long text"]

NUMBER = r"^-?\d+([.,]\d+)?$"
_NAMED_ID = re.compile(r"(^|[^a-z])(id|uid|uuid|guid|key|index|idx|row|rownum|recno|unnamed)([^a-z]|$)|[a-z]I[Dd]$")
_NAMED_DATE = re.compile(r"date|dob|birth|born|datum|geb|fecha")
_NAMED_AGE = re.compile(r"(^|[^a-z])age([^a-z]|$)")


@dataclass(frozen=True)
class Column:
    name: str
    holds: Holds
    counts: pd.Series
    """Of each clean value, the commonest first."""
    markers: tuple[str, ...] = ()
    """Fillers that are too common to be real, as the file spells them."""
    complete_and_unique: bool = False
    part: Part = "whole"
    why_not: str = "it is empty, or has a single value"
    values: Values | None = None

    @cached_property
    def profiles(self) -> list[pd.Series]:
        """How often each value occurs, each pair of letters, and each shape of value."""
        pairs, shapes = Counter[str](), Counter[str]()
        some = (
            self.counts.sample(3000, weights=self.counts, replace=True, random_state=0) * 0 + 1
            if len(self.counts) > 3000
            else self.counts
        )
        for value, count in zip(some.index, some.tolist(), strict=True):
            shapes[re.sub(r"[^\W\d]+", "a", re.sub(r"\d", "9", value))] += count
            for at in range(-1, min(len(value), 40)):
                pairs[value[max(at, 0) : at + 2]] += count
        return [one / one.sum() for one in (self.counts, pd.Series(pairs, dtype=float), pd.Series(shapes, dtype=float))]

    @property
    def chance(self) -> float:
        """That two of its values are equal."""
        return float(self.counts @ (self.counts - 1) + 1) / float(self.counts.sum()) ** 2

    @property
    def is_sparse(self) -> bool:
        """Whether its values are too scattered for two files to have them in common by chance."""
        numbers = _numbers_in(pa.array(self.counts.index, pa.string()))
        return bool(np.ptp(numbers) > 1000 * len(numbers)) if len(numbers) else self.share(r".{8}") > 0.9

    def share(self, pattern: str) -> float:
        """Of the values that match."""
        matches = pc.match_substring_regex(pa.array(self.counts.index, pa.string()), pattern)
        return float(np.average(matches.to_numpy(zero_copy_only=False), weights=self.counts))


def describe(name: str, raw: pa.Array, part: Part = "whole") -> Column:
    nothing = pd.Series([], dtype=float)
    try:
        text = as_text(raw)
    except InputError:
        return Column(name, "nothing", nothing, why_not="its values are not text, numbers or dates")
    is_long = pc.max(pc.binary_length(text)).as_py() > LONGEST_VALUE
    markers = _markers(text)
    clean: tuple[Step, ...] = ("standard",) if part == "whole" else ("titles",)
    wanted = Input((name,), "text", missing=markers, parts=(part,), clean=clean, may_be_long=True)
    values = Values(name, clean_column(text, wanted).first, wanted)
    counts = _counts(values.clean)
    plain = Column(name, "nothing", counts, markers, len(text) == len(counts) and len(text) > 1, part, values=values)
    if (len(counts) < 2 and len(text) > 1) or not len(counts):
        return plain
    if is_long:
        return replace(plain, holds="long text")
    if _is_row_id(plain, text):
        return replace(
            plain, holds="row id", complete_and_unique=pc.count_distinct(text).as_py() == len(text) == counts.sum()
        )
    if (dates := _as_dates(plain, text, markers)) is not None:
        return replace(plain, holds="date", counts=_counts(dates), values=replace(values, clean=dates))
    holds = _holds(plain)
    # A price or a coordinate of exactly 0 that stands out is one that was not known.
    if holds == "amount" and counts.get("0", 0) > max(4 * counts.mean(), 5):
        return replace(plain, holds=holds, markers=(*markers, "0"))
    return replace(plain, holds=holds)


def _markers(text: pa.Array) -> tuple[str, ...]:
    counted = pc.utf8_trim_whitespace(text).value_counts()
    values, counts = counted.field("values"), counted.field("counts").to_numpy()
    filler = filler_numbers(values)
    odd = suspicious(
        np.bincount(filler + 1, counts, len(FILLERS) + 1)[1:], counts[is_present(values)].sum(), len(values)
    )
    return tuple(sorted(pc.filter(values, (filler >= 0) & odd[filler] & (counts >= 3)).to_pylist()))


def _counts(values: pa.Array) -> pd.Series:
    counted = pc.filter(values, is_present(values)).value_counts()
    counts = pd.Series(counted.field("counts").to_numpy(), pd.Index(counted.field("values").to_pylist(), dtype=object))
    return counts.sort_index().sort_values(ascending=False, kind="stable")


def _is_row_id(column: Column, text: pa.Array) -> bool:
    """It is all but unique, and either named like an id or a run of numbers, behind any prefix."""
    if len(column.counts) < 0.98 * column.counts.sum() or column.counts.sum() < 0.9 * len(text):
        return False
    if _NAMED_ID.search(column.name.lower()) or _NAMED_ID.search(column.name):
        return True
    if not len(numbers := _numbers_in(text)):
        return False
    return bool(np.ptp(numbers) < 1.5 * len(numbers) or (len(numbers) > 10 and (np.diff(numbers) > 0).all()))


def _numbers_in(text: pa.Array) -> Array:
    """The number in each value, behind any prefix; none unless nearly all have one."""
    digits = pc.extract_regex(text, r"^\D{0,12}(?P<n>\d{1,15})(?:\.0)?\D{0,12}$").drop_null()
    return digits.field("n").cast(pa.int64()).to_numpy() if len(digits) >= 0.98 * len(text) else np.zeros(0)


def _as_dates(column: Column, text: pa.Array, markers: tuple[str, ...]) -> pa.Array | None:
    """Plain numbers count only if they have eight digits, or if the column is named like a date."""
    named = bool(_NAMED_DATE.search(column.name.lower()))
    spelled_out = column.share(r"\d+\D+\d+\D+\d|^\d{7,8}$|[a-z]{3}\D{0,3}\d.*\d{2}|\d\D?[a-z]{3}.*\d{2}$")
    if spelled_out + named * column.share(r"^\d{5}$") < 0.5:
        return None
    wanted = Input((column.name,), "date", missing=markers, vagueness=200)
    cleaned = clean_column(text, wanted)
    best = max(cleaned.first, cleaned.second, key=lambda values: is_present(values).sum())
    return spelled(best, wanted) if is_present(best).sum() >= 0.8 * column.counts.sum() else None


def _holds(column: Column) -> Holds:
    if column.share(NUMBER) > 0.95:
        if column.share(r"^(1[789]|20)\d\d$") > 0.95 or _NAMED_AGE.search(column.name.lower()):
            return "year"
        if column.share(r"[.,]") > 0.3:
            return "amount"
        return "long code" if column.share(r"^\d{7,}$") > 0.8 else "category"
    few = len(column.counts) <= min(30, column.counts.sum() / 5)
    if few or column.share(r"^.{1,2}$") > 0.8:
        return "category"
    if column.share(r"^(\S+ ){5}") > 0.3:
        return "long text"
    if column.share(r"\d") > 0.5:
        return (
            "address"
            if column.share(r"\pL{3}.* | .*\pL{3}") > 0.5
            else "long code"
            if column.share(r".{5}") > 0.8
            else "category"
        )
    return "long code" if column.share("@") > 0.5 else "name"
