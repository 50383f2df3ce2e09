"""The Spark engine. It uses only what Spark 3.5's DataFrame API and Spark Connect offer."""

import math
import uuid
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import functions

from sparklink.engines import spark_tasks
from sparklink.engines.base import Engine, Inputs, Port, Scan, Stage, Task, Wiring, is_piecewise
from sparklink.engines.frames import Packed
from sparklink.engines.parcels import Inbox, Parcel, gather, unpack
from sparklink.engines.session import is_on_this_machine, users_errors
from sparklink.engines.spark_progress import watched
from sparklink.engines.spark_work import Work
from sparklink.records.formats.files import Stored
from sparklink.records.formats.sources import LocalSource, Source
from sparklink.records.formats.spark_frames import SparkSource
from sparklink.segments import Array

MAX_PARTITIONS = 4096


@dataclass
class SparkEngine(Engine):
    """Holds a stage as a DataFrame of `spark_tasks.ROWS`. It never stops or reconfigures the session."""

    spark: Any
    work: Work

    @property
    def name(self) -> str:
        return "spark"

    def scan(self, label: str, source: Source, columns: Sequence[str], function: Scan) -> Stage:
        failures = source.failures() if isinstance(source, SparkSource) else nullcontext()
        with self.step(label), failures, users_errors():
            if isinstance(source, SparkSource):
                rows = source.chosen(columns).mapInArrow(
                    partial(spark_tasks.run_scan, function, columns), spark_tasks.ROWS
                )
            elif isinstance(source, Stored) and self._executors_see(source):
                pieces = source.pieces()
                numbers = self.spark.range(len(pieces), numPartitions=min(max(len(pieces), 1), MAX_PARTITIONS))
                rows = numbers.mapInArrow(
                    partial(spark_tasks.run_pieces, source, columns, function, pieces), spark_tasks.ROWS
                )
            else:
                assert isinstance(source, LocalSource)
                rows = self._ship(source, columns, function)
            # Spark finds cached rows by their plan, which does not change when a file is written anew.
            identity = uuid.uuid4().hex
            return Stage(identity, self.work.keep(rows.where(functions.lit(identity).isNotNull()), None))

    def release(self, stage: Stage) -> None:
        self.work.release(stage.parcels)

    def close(self) -> None:
        self.work.close()

    @property
    def max_passes(self) -> float:
        """With lineage, each pass makes the plans some twenty times as large."""
        return 2 if self.work.keeps_lineage else math.inf

    def _executors_see(self, source: Stored) -> bool:
        if is_on_this_machine(self.spark):
            return True
        seen = self.spark.range(16, numPartitions=16).mapInArrow(
            partial(spark_tasks.run_look, source.paths), "bytes long"
        )
        return all(row.bytes == source.bytes_on_disk for row in seen.collect())

    def collect(self, stage: Stage, *ports: str) -> Inbox:
        with users_errors():
            rows = stage.parcels.where(functions.col("port").isin(*ports)).collect()
        return gather((row.port, unpack(row.payload)) for row in sorted(rows, key=lambda row: (row.sender, row.serial)))

    def ask(self, label: str, task: Task, inputs: Inputs, tasks: int, *ports: str) -> Inbox:
        with self.step(label):
            return super().ask(label, task, inputs, tasks, *ports)

    def table(self, ports: Sequence[Port], schema: pa.Schema) -> Packed:
        for port in ports:
            self.work.hand_over(port.stage.parcels)
        return Packed(self._union([("", port) for port in ports]).select("payload"), schema)

    def _defer(self, label: str, task: Task, wiring: Wiring, tasks: int) -> Any:
        names, rows = [name for name, _ in wiring], self._union(wiring)
        if is_piecewise(task) or self._lies_whole(wiring):
            return rows.mapInArrow(partial(spark_tasks.run_in_place, task, names), spark_tasks.ROWS)

        def run(rows: pd.DataFrame) -> pd.DataFrame:
            return spark_tasks.run_task(task, names, rows)

        # An explicit count keeps adaptive execution from merging small but costly tasks onto one core.
        count = min(max(tasks, 1), MAX_PARTITIONS)
        lanes = ",".join(map(str, lane_keys(count)))
        lane = f"element_at(cast(split('{lanes}', ',') AS array<int>), int(task % {count}) + 1) AS lane"
        rows = rows.selectExpr("*", lane).repartition(count, "lane")
        return rows.groupBy("lane", "task").applyInPandas(run, spark_tasks.ROWS)

    def _lies_whole(self, wiring: Wiring) -> bool:
        """Whether each task's rows stand together already, alone in a partition, so that they need no shuffle."""
        if not self.work.keeps_partitions or any(port.stage.lasting for _, port in wiring):
            return False
        spans = list({(id(port.stage.parcels), port.name): port.stays for _, port in wiring}.values())
        tasks = [task for span in spans for task in span]
        return all(span and len(span) <= MAX_PARTITIONS for span in spans) and len(set(tasks)) == len(tasks)

    def _run(self, label: str, task: Task, wiring: Wiring, tasks: int, keep_as: str | None) -> Any:
        with self.step(label, tasks) as advance, watched(self.spark, tasks, advance), users_errors():
            return self.work.keep(self._defer(label, task, wiring, tasks), keep_as)

    def _find(self, identity: str) -> Any | None:
        return self.work.find(identity)

    def _union(self, wiring: Wiring) -> Any:
        """The rows of all ports, numbered by wire. Each stage is read once, so a deferred one runs once."""
        wires: dict[int, list[int]] = {}
        for wire, (_, port) in enumerate(wiring):
            wires.setdefault(id(port.stage.parcels), []).append(wire)
        frames = []
        for numbers in wires.values():
            names = [wiring[wire][1].name for wire in numbers]
            rows = wiring[numbers[0]][1].stage.parcels.where(functions.col("port").isin(*names))
            # One port may be on two wires, as when a file is compared with itself.
            each = (functions.when(functions.col("port") == name, k) for name, k in zip(names, numbers, strict=True))
            which = functions.explode(functions.array_compact(functions.array(*each)))
            frames.append(rows.select(which.alias("wire"), "task", "sender", "serial", "payload"))
        return reduce(lambda first, second: first.union(second), frames)

    def _ship(self, source: LocalSource, columns: Sequence[str], function: Scan) -> Any:
        """Send a source that only the driver can read to the executors."""
        rows, start = [], 0
        for number, batch in enumerate(filter(len, source.batches(columns))):
            table = batch.rename_columns([f"v{k}" for k in range(len(columns))])
            table = table.append_column("position", pa.array(np.arange(start, start + len(batch))))
            pieces = Parcel("raw", number, table).payloads()
            rows += [("raw", number, number, serial, payload) for serial, payload in enumerate(pieces)]
            start += len(batch)
        raw = Stage("", self.spark.createDataFrame(rows, spark_tasks.ROWS))
        return self._defer(
            "", partial(_scan_shipped, function, columns), [("raw", raw["raw"])], len(rows) and number + 1
        )


def _scan_shipped(function: Scan, columns: Sequence[str], task: int, inbox: Inbox) -> Iterator[Parcel]:
    raw = inbox["raw"]
    yield from function(task, pa.table(raw.columns[:-1], names=list(columns)), raw["position"].to_numpy())


def lane_keys(count: int) -> Array:
    """For each of `count` partitions, an integer that Spark's hash (Murmur3, seed 42) sends to it.

    Hashing the tasks' own numbers would leave over a third of the partitions empty.
    """
    keys = np.arange(32 * count, dtype=np.uint32)
    word = _rotate(keys * np.uint32(0xCC9E2D51), 15) * np.uint32(0x1B873593)
    word = (_rotate(word ^ np.uint32(42), 13) * np.uint32(5) + np.uint32(0xE6546B64)) ^ np.uint32(4)
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return np.unique((word ^ (word >> 16)).view(np.int32) % count, return_index=True)[1]


def _rotate(word: Array, bits: int) -> Array:
    return word << np.uint32(bits) | word >> np.uint32(32 - bits)
