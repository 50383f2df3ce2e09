"""Where Spark keeps the result of a stage."""

import uuid
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from pyspark import StorageLevel
from pyspark.errors import AnalysisException

from sparklink.engines.spark_tasks import ROWS
from sparklink.errors import InputError

# Small row groups, checked often, bound the memory that rows of a megabyte take in Spark's reader and writer.
_PARQUET = {
    "compression": "none",
    "parquet.block.size": str(16 << 20),
    "parquet.page.size.row.check.min": "1",
    "parquet.page.size.row.check.max": "8",
    "parquet.enable.dictionary": "false",
    "parquet.page.write-checksum.enabled": "false",
}


@dataclass
class Work(ABC):
    spark: Any

    @abstractmethod
    def keep(self, rows: Any, identity: str | None) -> Any:
        """Compute the rows once. With an identity, a later run can find them."""

    def find(self, identity: str) -> Any | None:
        return None


@dataclass
class CachedWork(Work):
    """The executors' own disks, if there is no work location."""

    one_machine: bool
    """If no executor can be lost, the lineage need not be kept, and planning is much quicker without it."""

    def keep(self, rows: Any, identity: str | None) -> Any:
        if self.one_machine:
            return rows.localCheckpoint()
        try:
            rows = rows.persist(StorageLevel.DISK_ONLY)
        except Exception as error:
            raise InputError("this Spark cannot cache; name a work location that it can write, with `work`") from error
        rows.count()
        return rows


@dataclass
class FolderWork(Work):
    """Parquet files under a path that all executors can write. A stage is marked as done last."""

    path: str
    scratch: Work | None = None
    """Where the stages go that no later run will want; by default, under `path` too."""

    def keep(self, rows: Any, identity: str | None) -> Any:
        if self.scratch and not identity:
            return self.scratch.keep(rows, None)
        path = f"{self.path}/{identity or uuid.uuid4().hex}"
        rows.write.mode("overwrite").options(**_PARQUET).partitionBy("port").parquet(path)
        if identity:
            self.spark.range(1, numPartitions=1).write.mode("overwrite").parquet(f"{path}.done")
        return self._read(path)

    def find(self, identity: str) -> Any | None:
        try:
            done = self.spark.read.schema("id long").parquet(f"{self.path}/{identity}.done").take(1)
        except AnalysisException:
            return None
        return self._read(f"{self.path}/{identity}") if done else None

    def _read(self, path: str) -> Any:
        return self.spark.read.schema(ROWS).parquet(path)
