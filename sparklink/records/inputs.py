"""What is read from a file: a column, taken as one kind of value."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pydantic import BeforeValidator

from sparklink.options import as_list
from sparklink.segments import Array

Kind = Literal["text", "code", "number", "date"]
"""A code is text that is only ever compared whole. A date is its number of days since 1970."""

Step = Literal["none", "standard", "brackets", "titles", "abbreviations", "accents", "punctuation"]
Part = Literal["whole", "first", "middle", "last"]


def _steps(given: Any) -> Any:
    if "none" in (steps := as_list(given) or ["none"]) and len(steps) > 1:
        raise ValueError("none cannot go with other ways of cleaning")
    return steps


Cleaning = Annotated[tuple[Step, ...], BeforeValidator(_steps)]
"""Every step but `none` comes on top of the standard one."""

Item = TypeVar("Item")


def of_file(each: Sequence[Item], file: int) -> Item:
    """From one value for all files, or one for each."""
    return each[file if len(each) > 1 else 0]


@dataclass(frozen=True)
class Input:
    """One cleaned column of the records' table. A missing value is empty text, or NaN; there are no nulls."""

    columns: tuple[str, ...]
    """The column's name in every file, or one name for each file."""
    kind: Kind = "code"
    clean: tuple[Step, ...] = ("standard",)
    missing: tuple[str, ...] = ()
    parts: tuple[Part, ...] = ("whole",)
    """The part of a full name to take, likewise for every file or for each."""
    vagueness: float = 0.0
    """A partial date is kept, as the middle of its period, if it can be off by no more than these days."""
    may_be_long: bool = False
    """Whether a value over the limit of length is cut short, instead of refused."""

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


def is_present(values: pa.Array) -> Array:
    """Whether each cleaned value is there."""
    if pa.types.is_string(values.type):
        return pc.binary_length(values).to_numpy() > 0
    return ~np.isnan(values.to_numpy())
