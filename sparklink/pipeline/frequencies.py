"""How many of A's records each record of B would meet at each level, without comparing all pairs.

Equal values are counted exactly. Near ones are counted against A's distinct values, or against a weighted
sample of them if there are very many: common values are all in it, and rare ones stand for each other.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from sparklink import hashing
from sparklink.compare.fields import Field, columns_of
from sparklink.engines.base import Engine, Port
from sparklink.engines.parcels import Inbox, Parcel, column, scatter, to_table
from sparklink.pipeline.files import File, all_shards
from sparklink.segments import Array, numbered, position_in, sum_by

TEXT_VALUES, OTHER_VALUES = 10_000, 50_000
RECORDS_PER_TASK = 2_000_000
_VALUES_AT_ONCE = 2000


@dataclass(frozen=True)
class Frequencies:
    """For each field, A's values with their `hash`, `count` and `weight`, and A's records that have a value."""

    values: tuple[pa.Table | None, ...]
    present: Array


def count_values(
    engine: Engine, fields: Sequence[Field], a: File, b: File, slices: int, seed: int
) -> tuple[Frequencies, Port]:
    """The sample for the driver, and for each merge task the exact counts of its records' values."""
    per_field = -(-(a.count + b.count) // RECORDS_PER_TASK)
    inputs = {"a": a.records, "b": b.records}
    values = engine.defer("frequencies", partial(_distinct, fields, per_field), inputs, all_shards([a, b]))
    task = partial(_add, fields, per_field, slices, seed)
    stage = engine.run("frequencies", task, {"a": values["a"], "b": values["b"]}, per_field * len(fields), lasting=True)
    found = engine.collect(stage, "present", *(f"values{k}" for k in range(len(fields))))
    present = np.zeros(len(fields), np.int64)
    if "present" in found:
        present = sum_by(column(found["present"], "field"), column(found["present"], "records"), len(fields))
    return Frequencies(tuple(found.get(f"values{k}") for k in range(len(fields))), present), stage["counts"]


def _hashes(field: Field, records: pa.Table) -> Array:
    return hashing.mix(*(hashing.hash_values(wanted.of(records)) for wanted in field.inputs)).view(np.int64)


def _distinct(fields: Sequence[Field], per_field: int, task: int, inbox: Inbox) -> Iterator[Parcel]:
    for side, records in inbox.items():
        for k, field in enumerate(fields):
            codes, rows = field.distinct(records)
            values = records.select(columns_of([field])).take(rows)
            hashes = _hashes(field, values)
            if side == "a":
                values = values.append_column("count", pa.array(np.bincount(codes + 1, minlength=1)[1:]))
            else:
                values = to_table(shard=np.full(len(rows), task, np.int32))
            values = values.append_column("hash", pa.array(hashes))
            yield from scatter(side, values, k * per_field + hashing.bucket(per_field, hashes))


def _add(fields: Sequence[Field], per_field: int, slices: int, seed: int, task: int, inbox: Inbox) -> Iterator[Parcel]:
    if "a" not in inbox:
        return
    k, of_a = task // per_field, inbox["a"]
    value, first = numbered(column(of_a, "hash"))
    hashes, count = column(of_a, "hash")[first], sum_by(value, column(of_a, "count") * 1.0, len(first))
    yield Parcel("present", 0, to_table(field=[k], records=[int(count.sum())]))

    most = max((TEXT_VALUES if fields[k].inputs[0].kind == "text" else OTHER_VALUES) // per_field, 1)
    priority = count / hashing.uniform(seed, hashes)
    cut = np.partition(priority, -most - 1)[-most - 1] if len(first) > most else 0.0
    kept = np.flatnonzero(priority > cut)
    values = of_a.drop_columns(["count"]).take(first[kept]).append_column("count", pa.array(count[kept]))
    yield Parcel(f"values{k}", 0, values.append_column("weight", pa.array(np.maximum(count[kept], cut))))

    if "b" in inbox:
        place = position_in(hashes, column(inbox["b"], "hash"))
        shard, place = column(inbox["b"], "shard")[place >= 0].astype(np.int64), place[place >= 0]
        counts = to_table(field=np.full(len(place), k, np.int8), hash=hashes[place], count=count[place])
        for part in range(slices):
            yield from scatter("counts", counts, shard * slices + part)


def margins_of(fields: Sequence[Field], frequencies: Frequencies, records: pa.Table, counts: pa.Table | None) -> Array:
    """(records, L) The margins of some records of B, from what `count_values` sent to their task."""
    margins = []
    for k, (field, values) in enumerate(zip(fields, frequencies.values, strict=True)):
        codes, rows = field.distinct(records)
        by_value = np.zeros((len(rows) + 1, len(field.labels)), np.float32)
        if values is not None and len(rows):
            own = records.select(columns_of([field])).take(rows)
            exact = None if counts is None else counts.filter(column(counts, "field") == k)
            by_value[:-1, :-1] = _agreeing(field, values, own, exact)
            by_value[:-1, -1] = np.maximum(frequencies.present[k] - by_value[:-1].sum(axis=1), 0)
        margins.append(by_value[codes])
    return np.concatenate(margins, axis=1)


def _agreeing(field: Field, values: pa.Table, own: pa.Table, exact: pa.Table | None) -> Array:
    """(own values, levels but the last)"""
    comparator, levels, hashes = field.comparator, len(field.labels), _hashes(field, own)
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
