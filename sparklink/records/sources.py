"""The files and data frames that records come from."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.dataset

from sparklink.errors import InputError, unknown

BATCH_ROWS = 125_000


@dataclass(frozen=True)
class Source(ABC):
    """A table of records, not read yet. `label` is what messages call it."""

    label: str

    @property
    @abstractmethod
    def columns(self) -> list[str]:
        """The names in its header."""

    def find(self, column: str) -> str:
        """The header's name for a column, which may differ in case and in the spaces around it."""
        found = [name for name in self.columns if name == column]
        found = found or [name for name in self.columns if name.strip().casefold() == column.strip().casefold()]
        if not found:
            raise InputError(f"{self.label}: {unknown('column', column, self.columns)}")
        if len(found) > 1:
            raise InputError(f"{self.label}: {len(found)} columns are named {column!r}; rename all but one")
        return found[0]


@dataclass(frozen=True)
class LocalSource(Source):
    """A source that this process can read."""

    @property
    def bytes_on_disk(self) -> int:
        return 0

    @abstractmethod
    def batches(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        """The named columns, in the order of the rows."""


@dataclass(frozen=True)
class PandasSource(LocalSource):
    frame: pd.DataFrame

    @property
    def columns(self) -> list[str]:
        return [str(name) for name in self.frame.columns]

    def batches(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        table = pa.table({name: _to_arrow(self.frame.iloc[:, self.columns.index(name)]) for name in columns})
        return (table.slice(start, BATCH_ROWS) for start in range(0, len(table), BATCH_ROWS))


@dataclass(frozen=True)
class ArrowSource(LocalSource):
    table: pa.Table

    @property
    def columns(self) -> list[str]:
        return self.table.column_names

    def batches(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        return (self.table.select(columns).slice(start, BATCH_ROWS) for start in range(0, len(self.table), BATCH_ROWS))


@dataclass(frozen=True)
class FileSource(LocalSource):
    path: Path

    @property
    def bytes_on_disk(self) -> int:
        return sum(file.stat().st_size for file in [self.path, *self.path.rglob("*")])

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError, UnicodeError) as error:
            # Arrow ends a parse error with the row itself, which is personal data.
            cause = ": ".join(str(error).splitlines()[0].split(": ")[:3])
            raise InputError(f"{self.label} cannot be read: {cause}") from None


@dataclass(frozen=True)
class ParquetSource(FileSource):
    @cached_property
    def columns(self) -> list[str]:
        with self._reading():
            return self._dataset().schema.names

    def batches(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        named = {name: pyarrow.dataset.field(name) for name in columns}
        with self._reading():
            for batch in self._dataset().to_batches(columns=named, batch_size=BATCH_ROWS):
                yield pa.Table.from_batches([batch])

    def _dataset(self) -> Any:
        return pyarrow.dataset.dataset(self.path, format="parquet", partitioning="hive")


@dataclass(frozen=True)
class CsvSource(FileSource):
    """A comma-separated UTF-8 file with a header. Every column is read as text."""

    @cached_property
    def columns(self) -> list[str]:
        with self._reading():
            return self._open(None).schema.names

    def batches(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        as_text = pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(columns, pa.string()), include_columns=columns)
        with self._reading():
            for batch in self._open(as_text):
                yield pa.Table.from_batches([batch])

    def _open(self, conversion: Any) -> Any:
        reading = pyarrow.csv.ReadOptions(block_size=8 << 20, use_threads=False)
        return pyarrow.csv.open_csv(self.path, reading, pyarrow.csv.ParseOptions(newlines_in_values=True), conversion)


@dataclass(frozen=True)
class SparkSource(Source):
    """A Spark DataFrame."""

    frame: Any

    @cached_property
    def columns(self) -> list[str]:
        return list(self.frame.columns)


def is_spark_frame(given: object) -> bool:
    """Whether `given` is a classic or a Spark Connect DataFrame, told without importing pyspark."""
    return any(kind.__module__.startswith("pyspark.sql") and kind.__name__ == "DataFrame" for kind in type(given).mro())


def open_source(given: Any, label: str) -> Source:
    """The source behind a path or a data frame. A path labels itself."""
    if isinstance(given, pd.DataFrame):
        return PandasSource(label, given)
    if is_spark_frame(given):
        return SparkSource(label, given)
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"{label} is a {type(given).__name__}; give a path, or a pandas or Spark DataFrame")
    path = Path(given).expanduser()
    if not path.exists():
        raise InputError(f"{given}: no such file")
    if path.is_dir() or path.suffix.lower() in (".parquet", ".pq"):
        return ParquetSource(str(given), path)
    return CsvSource(str(given), path)


def _to_arrow(column: pd.Series) -> pa.Array:
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowInvalid, pa.ArrowTypeError, OverflowError):  # Mixed types, such as 12 and "12b".
        return pa.array(column.astype(str).where(column.notna(), None), pa.string(), from_pandas=True)
