"""Sources as Spark DataFrames."""

from typing import Any

from sparklink.records.sources import CsvSource, ParquetSource, Source, SparkSource

SHIPPED_BYTES = 8 << 20
"""A file up to this size is read by the driver, so that the executors need not see it."""


def read_frame(spark: Any, source: Source) -> Any | None:
    """The source with its columns in order, or None if the driver is to read it."""
    if isinstance(source, SparkSource):
        return source.frame
    if isinstance(source, ParquetSource) and source.bytes_on_disk > SHIPPED_BYTES:
        return spark.read.parquet(source.path.resolve().as_uri())
    if isinstance(source, CsvSource) and source.bytes_on_disk > SHIPPED_BYTES:
        schema = ", ".join(f"c{k} string" for k in range(len(source.columns)))
        options = {"header": True, "multiLine": True, "escape": '"', "mode": "FAILFAST"}
        return spark.read.csv(source.path.resolve().as_uri(), schema, **options)
    return None
