"""What is read from a file: a column, taken as one kind of value."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparklink.segments import Array

Kind = Literal["text", "code", "number", "date"]
"""A code is text in which a number has one spelling. A date is its number of days since 1970."""

Cleaning = Literal["standard", "none"]


@dataclass(frozen=True)
class Input:
    """One cleaned column of the records' table. A missing value is empty text, or NaN; there are no nulls."""

    columns: tuple[str, ...]
    """The column's name in every file, or one name for each file."""
    kind: Kind = "code"
    clean: Cleaning = "standard"
    missing: tuple[str, ...] = ()

    @cached_property
    def name(self) -> str:
        """Its name in the records' table, which no name of the user's can clash with."""
        return f"{self.kind}_{hashlib.sha256(repr(self).encode()).hexdigest()[:12]}"

    @property
    def is_text(self) -> bool:
        return self.kind in ("text", "code")

    def column_in(self, file: int) -> str:
        return self.columns[file if len(self.columns) > 1 else 0]

    def of(self, records: pa.Table) -> pa.Array:
        """Its values in a table of records."""
        column = records[self.name]
        return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def is_present(values: pa.Array) -> Array:
    """Whether each cleaned value is there."""
    if pa.types.is_string(values.type):
        return pc.binary_length(values).to_numpy() > 0
    return ~np.isnan(values.to_numpy())
