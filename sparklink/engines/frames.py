"""Between Spark's DataFrames and Arrow's tables, with no type lost on the way and no disk shared."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import pyarrow as pa

from sparklink.engines import spark_tasks
from sparklink.engines.parcels import Parcel, unpack


def unpacked(payloads: Any, schema: pa.Schema) -> Any:
    """A DataFrame of parcels' payloads as one of ordinary rows."""
    from pyspark.sql.pandas.types import from_arrow_schema

    plain = pa.schema([(f"c{k}", _held_by_spark(column.type)) for k, column in enumerate(schema)])
    rows = payloads.mapInArrow(
        partial(spark_tasks.run_unpack, plain), from_arrow_schema(plain, prefer_timestamp_ntz=True)
    )
    return rows.toDF(*schema.names)


def to_spark(spark: Any, table: pa.Table) -> Any:
    payloads = [(payload,) for payload in Parcel("", 0, table).payloads()]
    return unpacked(spark.createDataFrame(payloads, "payload binary"), table.schema)


def from_spark(frame: Any) -> Iterator[pa.Table]:
    """Its rows, a partition at a time. The first table is empty, and has the schema."""
    from pyspark.sql.pandas.types import to_arrow_schema

    yield (empty := to_arrow_schema(frame.schema).empty_table())
    plain = frame.toDF(*(f"c{k}" for k in range(empty.num_columns)))
    for row in plain.mapInArrow(_packed, "payload binary").toLocalIterator():
        yield unpack(row.payload).rename_columns(empty.column_names).cast(empty.schema)


def _packed(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in filter(len, batches):
        for payload in Parcel("", 0, pa.Table.from_batches([batch])).payloads():
            yield pa.record_batch([[payload]], names=["payload"])


def _held_by_spark(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_unsigned_integer(kind):
        return pa.decimal128(20) if kind == pa.uint64() else pa.int64()
    return kind
