"""Bringing each household of B, its candidates, and all their housemates in A into one task."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from sparklink.engines.base import Engine, Port
from sparklink.engines.parcels import Inbox, Parcel, column, scatter, to_table, with_columns
from sparklink.hashing import MISSING, bucket, hash_values, mix
from sparklink.models.households.parties import MAX_MEMBERS
from sparklink.models.households.prior import SIZES
from sparklink.pipeline.data.shards import NUMBER, File, all_shards, report, rows_of, shard_of
from sparklink.records.inputs import Input
from sparklink.segments import Array, bounds, numbered, position_in, ranges, sorted_by

TASK_RECORDS = 250_000
"""Of B, at most. Rivals in different tasks hear of each other only once, so tasks are few."""
TASK_CANDIDATES = 500_000
"""The sampler's candidates that a task takes on average, at most."""
SIZE = "household size"


def gather_households(
    engine: Engine, household: Input, columns: Sequence[str], a: File, b: File, pairs: Port, known: pa.Table, tasks: int
) -> tuple[dict[str, Port], Array]:
    """Ports `a`, `b` and `pairs`; and each file's households of each size.

    `pairs` are the candidates at A's shards. Records get their `SIZE`, which is 0 for those that stand alone.
    """
    shards = all_shards([a, b])
    task = partial(_at_shard, household, columns, known, shards)
    at_a = engine.run("households", partial(task, "a"), {"records": a.records, "pairs": pairs}, shards)
    at_b = engine.defer("households", partial(task, "b"), {"records": b.records, "pairs": at_a["pairs"]}, shards)
    inputs = {"records": at_b["records"], "pairs": at_b["pairs"]}
    of_b = engine.run("households", partial(_at_household_b, shards, tasks), inputs, shards)
    of_a = engine.run("households", _at_household_a, {"records": at_a["records"], "wanted": of_b["wanted"]}, shards)
    engine.release(at_a)
    sizes = [column(engine.collect(stage, "sizes")["sizes"], "households").sum(axis=0) for stage in (of_a, of_b)]
    return {"a": of_a["records"], "b": of_b["records"], "pairs": of_b["pairs"]}, np.array(sizes, np.float64)


def _at_shard(
    household: Input, columns: Sequence[str], known: pa.Table, buckets: int, side: str, task: int, inbox: Inbox
) -> Iterator[Parcel]:
    """Records go to their household's bucket. Pairs learn this side's household, and go on to B's."""
    records = inbox["records"]
    numbers, own = column(records, NUMBER), hash_values(household.of(records))
    own = np.where(own == MISSING, mix(numbers).view(np.int64) << 1, own)  # Even, as no hash of a value is.
    yield from scatter(
        "records", records.select([NUMBER, *columns]).append_column("household", [own]), bucket(buckets, own)
    )
    parts = [inbox["pairs"]] if "pairs" in inbox else []
    if side == "a":
        parts = [one.select(["a", "b", "weight", "probability"]) for one in (*parts, known)]
        parts[-1] = parts[-1].filter(position_in(numbers, column(known, "a")) >= 0)
    if parts:
        pairs = pa.concat_tables(parts)
        its = own[rows_of(records, column(pairs, side))]
        to = shard_of(column(pairs, "b")) if side == "a" else bucket(buckets, its)
        yield from scatter("pairs", pairs.append_column(f"household_{side}", [its]), to)


def _sized(records: pa.Table) -> tuple[pa.Table, Parcel]:
    """In the order of their numbers. An institution's residents each get a household of their own."""
    records = records.take(np.argsort(column(records, NUMBER)))
    given = column(records, "household")
    number = numbered(given)[0]
    size = np.bincount(number)[number] * (given & 1)
    size[size > MAX_MEMBERS] = 0
    own = np.where(size > 0, given, column(records, NUMBER) << 1)
    counts = np.bincount(size, minlength=SIZES) / np.maximum(np.arange(SIZES), 1)
    return with_columns(records, household=own, **{SIZE: size.astype(np.int8)}), report("sizes", households=counts)


def _at_household_b(buckets: int, tasks: int, task: int, inbox: Inbox) -> Iterator[Parcel]:
    """Households whose best candidates are housemates go to one task, so that most rivals meet."""
    records, sizes = _sized(inbox["records"])
    yield sizes
    if "pairs" not in inbox:
        return
    pairs, (household, first) = inbox["pairs"], numbered(column(records, "household"))
    own, of_a = household[rows_of(records, column(pairs, "b"))], column(pairs, "household_a")
    couple, firsts = numbered(own, of_a)
    best = firsts[np.argsort(np.bincount(couple, column(pairs, "probability")), kind="stable")]
    to = np.full(len(first), -1)
    to[own[best]] = bucket(tasks, of_a[best])
    wanted = np.flatnonzero(to[household] >= 0)
    yield from scatter("records", records, to[household[wanted]], wanted)
    yield from scatter("pairs", pairs.select(["a", "b", "weight", "probability"]), to[own])
    yield from scatter("wanted", to_table(a=pairs["a"], task=to[own]), bucket(buckets, of_a))


def _at_household_a(task: int, inbox: Inbox) -> Iterator[Parcel]:
    records, sizes = _sized(inbox["records"])
    yield sizes
    if "wanted" in inbox:
        household, to = numbered(column(records, "household"))[0], column(inbox["wanted"], "task")
        wanted = household[rows_of(records, column(inbox["wanted"], "a"))]
        once, counts = numbered(wanted, to)[1], np.bincount(household)
        rows = sorted_by(household, len(counts))[ranges(bounds(counts)[wanted[once]], counts[wanted[once]])]
        yield from scatter("records", records, np.repeat(to[once], counts[wanted[once]]), rows)
