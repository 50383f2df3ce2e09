"""Where Spark keeps the result of a stage."""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from pyspark import StorageLevel
from pyspark.errors import AnalysisException

from sparklink.engines.places import Place
from sparklink.engines.session import first_line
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


_PROBES = 16


@dataclass
class Work(ABC):
    spark: Any
    _passing: dict[int, tuple[Any, Callable[[], object]]] = field(default_factory=dict, init=False)
    """The stages that no later run will want, each with the way to free it."""

    @abstractmethod
    def keep(self, rows: Any, identity: str | None) -> Any:
        """Compute the rows once. With an identity, a later run can find them."""

    def find(self, identity: str) -> Any | None:
        return None

    @property
    def keeps_partitions(self) -> bool:
        """Whether rows that are kept without an identity stay in their partitions, and in their order."""
        return True

    @property
    def keeps_lineage(self) -> bool:
        """Whether the plan of kept rows still holds the plans of all that went into them."""
        return False

    def release(self, rows: Any) -> None:
        if passing := self._passing.pop(id(rows), None):
            passing[1]()

    def hand_over(self, rows: Any) -> None:
        """These are part of a result, and must outlast the run."""
        self._passing.pop(id(rows), None)

    def close(self) -> None:
        for rows, _ in reversed(list(self._passing.values())):
            self.release(rows)

    def _until_closed(self, rows: Any, free: Callable[[], object]) -> Any:
        self._passing[id(rows)] = rows, free
        return rows


class CheckpointedWork(Work):
    """On one machine no executor can be lost, so no lineage is needed. Spark frees what nothing refers to."""

    def keep(self, rows: Any, identity: str | None) -> Any:
        return rows.localCheckpoint()


class CachedWork(Work):
    """The executors' own disks, on a cluster with no work location."""

    @property
    def keeps_lineage(self) -> bool:
        return True

    def keep(self, rows: Any, identity: str | None) -> Any:
        try:
            rows = rows.persist(StorageLevel.DISK_ONLY)
        except Exception as error:
            raise InputError("this Spark cannot cache; name a work location that it can write, with `work`") from error
        self._until_closed(rows, rows.unpersist).count()
        return rows


@dataclass
class StoredWork(Work):
    """Files or tables in a place that all executors can write. A stage is marked as done last."""

    location: str
    scratch: CheckpointedWork | None = None
    """Where the stages go that no later run will want; by default, to `location` too."""

    @property
    def _place(self) -> Place:
        return Place(self.spark, self.location, _PARQUET)

    @property
    def keeps_partitions(self) -> bool:
        return self.scratch is not None

    def checked(self) -> "StoredWork":
        """Itself, if what the executors write there can be read back."""
        place, name = self._place, f"passing_{uuid.uuid4().hex}"
        try:
            place.write(self.spark.range(_PROBES, numPartitions=_PROBES), "error", name)
            found = len(place.rows(name, schema="id long"))
            place.erase(name)
        except Exception as error:  # Spark has no one type for a place that it cannot write.
            raise InputError(f"{self.location}: Spark cannot write this work location: {first_line(error)}") from None
        if found != _PROBES:
            raise InputError(
                f"{self.location} is not one place for all executors; name a work location that they share"
            )
        return self

    def keep(self, rows: Any, identity: str | None) -> Any:
        if self.scratch and not identity:
            return self.scratch.keep(rows, None)
        # Each attempt has a name of its own, so that two runs never write into one stage.
        place, name = self._place, ("" if identity else "passing_") + uuid.uuid4().hex
        place.write(rows, "error", name, by="port")
        kept = place.read(name, schema=ROWS)
        if not identity:
            return self._until_closed(kept, partial(place.erase, name))
        mark = self.spark.range(1, numPartitions=1).selectExpr(f"'{name}' AS name", f"{self._size(kept)}L AS size")
        place.write(mark, "append", identity)
        return kept

    def _size(self, kept: Any) -> int:
        """A folder's files, which takes no job; or a table's rows, since a catalogue may rewrite its files."""
        return int(kept.count() if self._place.is_tables else len(kept.inputFiles()))

    def find(self, identity: str) -> Any | None:
        """A stage that has lost files since it was marked is computed again."""
        for done in self._place.rows(identity, schema="name string, size long"):
            with suppress(AnalysisException):
                if self._size(kept := self._place.read(done.name, schema=ROWS)) == done.size:
                    return kept
        return None
