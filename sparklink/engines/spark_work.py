"""Where Spark keeps the result of a stage."""

import uuid
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from pyspark import StorageLevel
from pyspark.sql.functions import lit

from sparklink.engines.places import Place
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

    @property
    def keeps_partitions(self) -> bool:
        """Whether rows that are kept without an identity stay in their partitions, and in their order."""
        return True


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
class StoredWork(Work):
    """Files or tables in a place that all executors can write. A stage is marked as done last."""

    location: str
    scratch: Work | None = None
    """Where the stages go that no later run will want; by default, to `location` too."""

    @property
    def _place(self) -> Place:
        return Place(self.spark, self.location, _PARQUET)

    @property
    def keeps_partitions(self) -> bool:
        return self.scratch is not None

    def keep(self, rows: Any, identity: str | None) -> Any:
        if self.scratch and not identity:
            return self.scratch.keep(rows, None)
        # Each attempt has a name of its own, so that two runs never write into one stage.
        name = uuid.uuid4().hex
        self._place.write(rows, "error", name, by="port")
        if identity:
            self._place.write(self.spark.range(1, numPartitions=1).select(lit(name).alias("name")), "append", identity)
        return self._place.read(name, schema=ROWS)

    def find(self, identity: str) -> Any | None:
        done = self._place.rows(identity, schema="name string")
        return self._place.read(done[0].name, schema=ROWS) if done else None
