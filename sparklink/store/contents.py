"""What a result holds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.dataset

from sparklink.engines.frames import Packed
from sparklink.errors import InputError
from sparklink.records.opening import open_here
from sparklink.records.sources import Source, is_spark_frame

FORMAT_VERSION = 1
"""Of the folder, summary.json and model.json."""


_ONLY_IF = {
    "draws": "set model.draws in the job, and link again",
    "tuples": "only the model sadinle-fienberg has them",
    "merges": "only a run after an earlier result has them",
}


@dataclass(frozen=True)
class Contents:
    tables: Mapping[str, Any]
    """Arrow tables, Spark DataFrames, packed ones, or the paths of Parquet files, by name."""
    summary: dict[str, Any]
    model: dict[str, Any]
    sources: Sequence[Source] = ()
    """The inputs, while the result is in the process that made it."""

    def table(self, name: str) -> Any:
        if name not in self.tables:
            raise InputError(f"this result holds no {name}: {_ONLY_IF.get(name, 'its file is gone')}")
        return table.frame if isinstance(table := self.tables[name], Packed) else table

    def packed(self, name: str) -> Packed | None:
        """A table, if it is on Spark."""
        if isinstance(table := self.tables.get(name), Packed):
            return table
        return Packed.of_frame(table) if is_spark_frame(table) else None

    def columns(self, name: str) -> list[str]:
        return self.source(name).columns

    def arrow(self, name: str) -> pa.Table:
        """A table in this process's memory."""
        if packed := self.packed(name):
            return pa.concat_tables([packed.schema.empty_table(), *packed.parts()])
        return pyarrow.dataset.dataset(table).to_table() if isinstance(table := self.table(name), Path) else table

    def source(self, name: str) -> Source:
        """A table as an engine can read it."""
        return open_here(self.table(name), name)
