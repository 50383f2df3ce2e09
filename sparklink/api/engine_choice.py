"""Which engine runs a job."""

import os
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from sparklink.engines import session
from sparklink.engines.base import Engine, Progress
from sparklink.engines.local import LocalEngine
from sparklink.errors import InputError, unknown
from sparklink.records.sources import LocalSource, Source, SparkSource

MEMORY_PER_FILE_BYTE = 40
"""About what a run in process needs for each byte of its files."""


def choose_engine(
    sources: Sequence[Source],
    engine: str | None,
    master: str | None,
    work: str | os.PathLike[str] | None,
    progress: Progress,
) -> Engine:
    if engine not in (None, "local", "spark"):
        raise InputError(unknown("engine", engine, ["local", "spark"]))
    if engine == "local" and master:
        raise InputError("a master is for the Spark engine, but the engine asked for is local")
    if engine == "local" or not (engine or master or _wants_spark(sources)):
        return LocalEngine(progress, Path(work) if work else None)

    given = next((source.frame.sparkSession for source in sources if isinstance(source, SparkSource)), None)
    with progress.step("start Spark", None):
        spark = given or session.spark_session(master)
    from sparklink.engines.spark import SparkEngine
    from sparklink.engines.spark_work import CachedWork, FolderWork

    cache = CachedWork(spark, session.is_on_this_machine(spark))
    if not work:
        return SparkEngine(progress, spark, cache)
    if cache.one_machine:
        return SparkEngine(progress, spark, FolderWork(spark, f"file:{Path(work).resolve()}", cache))
    return SparkEngine(progress, spark, FolderWork(spark, str(work)))


def _wants_spark(sources: Sequence[Source]) -> bool:
    if session.under_spark_submit() or not all(isinstance(source, LocalSource) for source in sources):
        return True
    size = sum(source.bytes_on_disk for source in sources if isinstance(source, LocalSource))
    return size * MEMORY_PER_FILE_BYTE > session.memory_bytes() and find_spec("pyspark") is not None
