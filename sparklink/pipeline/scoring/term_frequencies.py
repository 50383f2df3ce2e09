"""How many of A's records each record of B would meet at each level, without comparing all pairs.

Equal values are counted exactly. Near ones are counted against A's distinct values, or against a weighted
sample of them if there are very many: common values are all in it, and rare ones stand for each other.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from sparklink import hashing
from sparklink.compare.fields import Field, columns_of
from sparklink.engines.base import Engine, Port, piecewise
from sparklink.engines.parcels import Inbox, Parcel, column, scatter, to_table
from sparklink.pipeline.data.shards import File, report
from sparklink.records.inputs import FILE
from sparklink.segments import Array, numbered, position_in, sum_by

TEXT_VALUES, OTHER_VALUES = 10_000, 50_000
COSINE_VALUES = 1000
"""The sample is smallest for a `text` field, in which every pair of values has a cost."""
RECORDS_PER_TASK = 1_000_000
_VALUES_AT_ONCE = 2000


@dataclass(frozen=True)
class _Tasks:
    """Each distinct value of a field belongs to one of `per_field` tasks, and is counted there alone."""

    fields: Sequence[Field]
    per_field: int

    def __len__(self) -> int:
        return self.per_field * len(self.fields)

    def of(self, field: int, hashes: Array) -> Array:
        return field * self.per_field + hashing.bucket(self.per_field, hashes)


def count_values(engine: Engine, fields: Sequence[Field], a: File, b: File, slices: int, seed: int) -> Port:
    """For each merge task, the level counts of its records' values."""
    tasks = _Tasks(fields, -(-(a.count + b.count) // RECORDS_PER_TASK))
    of_a, of_b = (
        engine.defer("frequencies", partial(_distinct, tasks), {"records": file.records}, file.shards.stop)["values"]
        for file in (a, b)
    )
    counted = engine.run("frequencies", partial(_add, tasks, seed), {"values": of_a}, len(tasks), lasting=True)
    samples = engine.collect(counted, *(f"sample{k}" for k in range(len(fields))), "present")
    inputs = {"values": of_b, "counts": counted["counts"]}
    task = partial(_margins, tasks, samples, slices)
    return engine.run("frequencies", task, inputs, len(tasks), lasting=True)["level_counts"]


def level_counts_of(fields: Sequence[Field], records: pa.Table, found: pa.Table | None) -> Array:
    """(records, L) The level counts of some records of B, from what `count_values` sent to their task."""
    level_counts = []
    for k, field in enumerate(fields):
        by_record = np.zeros((len(records), len(field.labels)), np.float32)
        if found is not None and len(own := found.filter(column(found, "field") == k)):
            place = position_in(column(own, "hash"), _hashes(field, records))
            by_record[place >= 0] = column(own, "level_counts")[place[place >= 0], : len(field.labels)]
        level_counts.append(by_record)
    return np.concatenate(level_counts, axis=1)


def _hashes(field: Field, records: pa.Table) -> Array:
    columns = (wanted.of(records) for wanted in field.inputs if wanted != FILE)
    return hashing.mix(*map(hashing.hash_values, columns)).view(np.int64)


@piecewise
def _distinct(tasks: _Tasks, task: int, inbox: Inbox) -> Iterator[Parcel]:
    records = inbox["records"]
    for k, field in enumerate(tasks.fields):
        codes, rows = field.distinct(records)
        values = records.select(columns_of([field])).take(rows)
        hashes, count = _hashes(field, values), np.bincount(codes + 1, minlength=1)[1:].astype(np.int32)
        for name, more in {"hash": hashes, "count": count, "shard": np.full(len(rows), task, np.int32)}.items():
            values = values.append_column(name, pa.array(more))
        yield from scatter("values", values, tasks.of(k, hashes))


def _in_order(values: pa.Table) -> tuple[Array, Array]:
    """As `numbered`, but by their hashes, so that no sum depends on the pieces that they came in."""
    value, hashes = pd.factorize(column(values, "hash"), sort=True)
    row = np.empty(len(hashes), np.int64)
    row[value] = np.arange(len(value))
    return value, row


def _add(tasks: _Tasks, seed: int, task: int, inbox: Inbox) -> Iterator[Parcel]:
    """Of A's values: the exact counts, and for the driver a weighted sample."""
    k, of_a = task // tasks.per_field, inbox["values"]
    value, first = _in_order(of_a)
    hashes, count = column(of_a, "hash")[first], sum_by(value, column(of_a, "count") * 1.0, len(first))
    yield Parcel("counts", task, to_table(hash=hashes, count=count))
    yield report("present", field=k, records=count.sum())

    most = max(_sample_size(tasks.fields[k]) // tasks.per_field, 1)
    priority = count / hashing.uniform(seed, hashes)
    cut = np.partition(priority, -most - 1)[-most - 1] if len(first) > most else 0.0
    kept = np.flatnonzero(priority > cut)
    values = of_a.drop_columns(["count", "shard"]).take(first[kept]).append_column("count", pa.array(count[kept]))
    yield Parcel(f"sample{k}", 0, values.append_column("weight", pa.array(np.maximum(count[kept], cut))))


def _sample_size(field: Field) -> int:
    if field.comparator.term_weights:
        return COSINE_VALUES
    return TEXT_VALUES if field.inputs[0].kind == "text" else OTHER_VALUES


def _margins(tasks: _Tasks, samples: Inbox, slices: int, task: int, inbox: Inbox) -> Iterator[Parcel]:
    k = task // tasks.per_field
    if "values" not in inbox or f"sample{k}" not in samples:
        return
    field, of_b = tasks.fields[k], inbox["values"]
    value, first = _in_order(of_b)
    once = numbered(value, column(of_b, "shard"))[1]
    agreeing = _agreeing(field, samples[f"sample{k}"], of_b.take(first), inbox.get("counts"))
    present = column(samples["present"], "records")[column(samples["present"], "field") == k].sum()
    level_counts = np.zeros((len(first), max(len(one.labels) for one in tasks.fields)), np.float32)
    level_counts[:, : len(field.labels)] = np.column_stack([agreeing, np.maximum(present - agreeing.sum(axis=1), 0)])
    table = to_table(
        field=np.full(len(first), k, np.int16), hash=column(of_b, "hash")[first], level_counts=level_counts
    )
    for part in range(slices):
        yield from scatter(
            "level_counts", table, column(of_b, "shard")[once].astype(np.int64) * slices + part, value[once]
        )


def _agreeing(field: Field, values: pa.Table, own: pa.Table, exact: pa.Table | None) -> Array:
    """(own values, levels but the last) From the sample of A's `values`, and their `exact` counts."""
    comparator, levels, hashes = field.comparator, len(field.labels), column(own, "hash")
    weight, is_rare = column(values, "weight"), column(values, "weight") > column(values, "count")
    weights = [weight * ~is_rare, weight * is_rare]
    of_a, sums = field.by_record(values)[0], np.zeros((2, len(own), levels))
    for start in range(0, len(own), _VALUES_AT_ONCE):
        near = comparator.neighbours(of_a, field.by_record(own.slice(start, _VALUES_AT_ONCE))[0])
        for total, part in zip(sums[:, start : start + _VALUES_AT_ONCE], weights, strict=True):
            total += sum_by(near.value_of_run * levels + near.level, near.reach(part), total.size).reshape(total.shape)

    each, of_b = np.arange(len(own)), field.by_record(own)[0]
    with_itself = comparator.levels(of_b, of_b, each, each)
    place = position_in(column(values, "hash"), hashes)
    for total, part in zip(sums, weights, strict=True):
        total[each, with_itself] -= np.append(part, 0)[place]
    common, rare = np.maximum(sums, 0)
    if is_rare.any():  # A few hits of large weight are noisy, so they are shrunk to their mean.
        step = weight[is_rare].mean()
        rare = (rare / step + 1) / (1 / step + 1 / np.maximum(rare.mean(axis=0), 1e-9))
    if exact is not None:
        common[each, with_itself] += np.append(column(exact, "count"), 0)[position_in(column(exact, "hash"), hashes)]
    return (common + rare)[:, :-1]
