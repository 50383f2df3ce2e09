"""A finished linkage."""

import os
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.dataset

from sparklink.errors import InputError
from sparklink.records.sources import is_spark_frame
from sparklink.store import folder
from sparklink.store.contents import Contents

_ONLY_IF = {
    "draws": "set model.draws in the job, and link again",
    "tuples": "only the model sadinle-fienberg has them",
    "merges": "only a run after an earlier result has them",
}


class Result:
    """Made by `link`, `dedupe` or `load`. Its tables are Spark DataFrames on Spark, and otherwise pandas DataFrames."""

    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        self._frames: dict[str, Any] = {}

    @property
    def links(self) -> Any:
        """`id_a`, `id_b`, `probability` and each field's level."""
        return self._frame("links")

    @property
    def candidates(self) -> Any:
        """Every pair above a small probability, with its `decision`."""
        return self._frame("candidates")

    @property
    def entities(self) -> Any:
        """`source`, `id` and `entity` for every record."""
        return self._frame("entities")

    @property
    def blocks(self) -> Any:
        """Each block's sizes, parameters and convergence."""
        return self._frame("blocks")

    @property
    def draws(self) -> Any:
        """`draw`, `id_a` and `id_b`: the links of each stored draw of the matching."""
        return self._frame("draws")

    @property
    def tuples(self) -> Any:
        """For sadinle-fienberg: each tuple's ids, `partition`, `probability`, and whether it is `declared`."""
        return self._frame("tuples")

    @property
    def merges(self) -> Any:
        """After a batch: each earlier `entity` that is retired, and the one that it went `into`."""
        return self._frame("merges")

    @property
    def summary(self) -> dict[str, Any]:
        """What summary.json holds."""
        return self._contents.summary

    @property
    def model(self) -> dict[str, Any]:
        """What model.json holds."""
        return self._contents.model

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False, format: str = "parquet") -> None:
        """Write the result as a folder, whole or not at all. The format "csv" adds a CSV copy of each table."""
        folder.save(self._contents, Path(path).expanduser(), overwrite, format)

    def __repr__(self) -> str:
        return f"<sparklink.Result: {self.summary['links']:,} links>"

    def _frame(self, name: str) -> Any:
        if name not in self._contents.tables:
            raise InputError(f"this result holds no {name}: {_ONLY_IF[name]}")
        table = self._contents.tables[name]
        if is_spark_frame(table):
            return table
        if name not in self._frames:
            table = self._contents.arrow(name)
            frame = table.to_pandas()
            for level in (column.name for column in table.schema if column.name.startswith("level_")):
                frame[level] = table[level].to_pandas(types_mapper={pa.int8(): pd.Int8Dtype()}.get)
            self._frames[name] = frame
        return self._frames[name]


def load(path: str | os.PathLike[str]) -> Result:
    """Open a result folder."""
    return Result(folder.load(Path(path).expanduser()))


def contents_of(given: str | os.PathLike[str] | Result) -> Contents:
    return (given if isinstance(given, Result) else load(given))._contents
