"""What is read from a file: a column, taken as one kind of value."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparklink.records.origins import Origin
from sparklink.segments import Array

Kind = Literal["text", "code", "number", "date"]
"""A code is text that is only ever compared whole. A date is its number of days since 1970."""

Part = Literal["whole", "first", "middle", "last", "year"]

LATEST_YEAR = 2026
"""The default for the latest year that two digits stand for. It is fixed, so that a rerun reads them alike."""

SEPARATOR = "\x1f"
"""Between the clean values of a record that has several. Cleaning takes it for a blank, so no value holds one."""

Item = TypeVar("Item")


def of_file(each: Sequence[Item], file: int) -> Item:
    """From one value for all files, or one for each."""
    return each[file if len(each) > 1 else 0]


@dataclass(frozen=True)
class Input:
    """One cleaned column of the records' table. A missing value is empty text, or NaN; there are no nulls."""

    columns: tuple[Origin, ...]
    """Where it is in every file, or in each file."""
    kind: Kind = "code"
    clean: tuple[str, ...] = ("standard",)
    missing: tuple[str, ...] = ()
    parts: tuple[Part, ...] = ("whole",)
    """The part of a full name or a date to take, likewise for every file or for each."""
    vagueness: float = 0.0
    """A partial date is kept, as the middle of its period, if it can be off by no more than these days."""
    may_be_long: bool = False
    """Whether a value over the limit of length is cut short, instead of refused."""
    pick: Literal["only", "first", "all"] = "only"
    """Whether a record has only one value, or else which of its several are taken. All are held as one text."""
    split: str = ""
    """The characters at which a text is cut into several values."""
    gaps: tuple[float, ...] = (0.0,)
    """What is taken off each file's numbers or days."""
    latest_years: tuple[int, ...] = (LATEST_YEAR,)
    """For each file, the latest year that two digits stand for."""

    @cached_property
    def name(self) -> str:
        """Its name in the records' table, which no name of the user's can clash with."""
        return f"{self.kind}_{hashlib.sha256(repr(self).encode()).hexdigest()[:12]}"

    @property
    def is_text(self) -> bool:
        return self.kind in ("text", "code")

    def of(self, records: pa.Table) -> pa.Array:
        """Its values in a table of records."""
        column = records[self.name]
        return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


FILE = Input((), "number")
"""The number of each record's file, for a comparison in which the order of the files matters."""


def unpacked(packed: pa.Array, wanted: Input) -> tuple[pa.Array, Array]:
    """The values of an input that picks all, one after another, and how many each record has."""
    lists = pc.split_pattern(pc.if_else(is_present(packed), packed, pa.scalar(None, pa.string())), SEPARATOR)
    values = lists.flatten()
    return values if wanted.is_text else values.cast(pa.float64()), lists.value_lengths().fill_null(0).to_numpy()


def is_present(values: pa.Array) -> Array:
    """Whether each cleaned value is there."""
    if pa.types.is_string(values.type):
        return pc.binary_length(values).to_numpy() > 0
    return ~np.isnan(values.to_numpy())
