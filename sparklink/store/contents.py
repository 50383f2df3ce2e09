"""What a result holds."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.dataset

from sparklink.records.opening import open_here
from sparklink.records.sources import Source

FORMAT_VERSION = 1
"""Of the folder, summary.json and model.json."""


@dataclass(frozen=True)
class Contents:
    tables: Mapping[str, Any]
    """Arrow tables, Spark DataFrames, or the paths of Parquet files, by name."""
    summary: dict[str, Any]
    model: dict[str, Any]

    def arrow(self, name: str) -> pa.Table:
        """A table that is not on Spark, in memory."""
        table = self.tables[name]
        return pyarrow.dataset.dataset(table).to_table() if isinstance(table, Path) else table

    def source(self, name: str) -> Source:
        """A table as an engine can read it."""
        return open_here(self.tables[name], name)
