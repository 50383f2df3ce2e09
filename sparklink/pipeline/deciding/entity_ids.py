"""The entities: one row for every record that was read, and how many are in each combination of files."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from sparklink import hashing
from sparklink.decide.coverage import count_combinations, count_linked, name_combinations
from sparklink.engines.base import Engine, Port
from sparklink.engines.parcels import Inbox, Parcel, column, scatter, to_table
from sparklink.pipeline.data.outcome import Coverage
from sparklink.pipeline.data.output_columns import common_output_type, output_columns, shown
from sparklink.pipeline.data.shards import NUMBER, SHARD_SHIFT, File, all_shards, report, rows_of, shard_of
from sparklink.pipeline.deciding.components import by_component, lowest_connected
from sparklink.segments import Array, position_in

_PER_SHARD = 1_000_000
"""More than any shard's records."""


def entity_of(numbers: Array, first: int = 0) -> Array:
    """A new entity's id, from one of its records' numbers. It is short enough for a spreadsheet to keep."""
    return first + shard_of(numbers) * _PER_SHARD + (numbers & (1 << SHARD_SHIFT) - 1)


def first_unused(files: Sequence[File], first: int = 0) -> int:
    return first + all_shards(files) * _PER_SHARD


@dataclass(frozen=True)
class Lineage:
    """What an earlier result leaves to this one's ids."""

    first: int = 0
    """The lowest id that a new entity may have."""
    retired: Array | None = None
    """(2, any) Earlier entities that are merged, and what into."""


def connect(engine: Engine, files: Sequence[File], links: Sequence[Port], count: int) -> list[Port]:
    """Memberships for `name_entities` that join everything which the links connect."""
    shards = all_shards(files)
    pairs = engine.run("decide", _forward, {"pairs": links}, shards)["pairs"]
    components, tasks = by_component(engine, pairs, pairs, count, shards)
    return [engine.run("decide", _connect, {"pairs": components}, tasks)["members"]]


def _forward(task: int, inbox: Inbox) -> Iterator[Parcel]:
    yield Parcel("pairs", task, inbox["pairs"].select(["a", "b"]))


def _connect(task: int, inbox: Inbox) -> Iterator[Parcel]:
    records, lowest = lowest_connected(column(inbox["pairs"], "a"), column(inbox["pairs"], "b"))
    yield from scatter("members", to_table(b=records, entity=entity_of(lowest)), shard_of(records))


def name_entities(
    engine: Engine, files: Sequence[File], members: Sequence[Port], lineage: Lineage | None = None
) -> tuple[Any, Coverage]:
    """The table and the counts. `members` give a record `b`, at its shard, its `entity`; any other is its own."""
    output, shards, sources = common_output_type(files), all_shards(files), [file.source for file in files]
    inputs: dict[str, Any] = {str(k): file.outputs for k, file in enumerate(files)} | {"members": members}
    task = partial(_name, sources, output, lineage or Lineage(), shards)
    named = engine.run("decide", task, inputs, shards)
    counted = engine.collect(
        engine.defer("decide", partial(_combinations, len(files)), {"files": named["files"]}, shards),
        "counts",
        "linked",
    )
    counts = name_combinations(sources, *(column(counted["counts"], name) for name in ("files", "entities")))
    linked = dict(zip(sources, column(counted["linked"], "records").sum(axis=0).tolist(), strict=True))
    schema = _table("", pa.array([], output), np.zeros(0, np.int64)).schema
    return engine.table([named["entities"]], schema), Coverage(counts, linked)


def _name(
    sources: list[str], output: pa.StructType, lineage: Lineage, shards: int, task: int, inbox: Inbox
) -> Iterator[Parcel]:
    file, records = next((int(name), table) for name, table in inbox.items() if name != "members")
    entity = entity_of(column(records, NUMBER), lineage.first)
    if "members" in inbox:
        entity[rows_of(records, column(inbox["members"], "b"))] = column(inbox["members"], "entity")
    if lineage.retired is not None:
        place = position_in(lineage.retired[0], entity)
        entity[place >= 0] = lineage.retired[1, place[place >= 0]]
    yield Parcel(
        "entities",
        task,
        _table(sources[file], output_columns(records, np.arange(len(records)), output), entity),
    )
    yield from scatter(
        "files", to_table(entity=entity, file=np.full(len(entity), file, np.int8)), hashing.bucket(shards, entity)
    )


def _table(source: str, outputs: pa.Array, entity: Array) -> pa.Table:
    ids, carried = shown(outputs, "id", "")
    ours = {"source": pa.repeat(source, len(entity)), **ids, "entity": entity}
    return pa.table(
        ours | {f"input_{name}" if name.lower() in ours else name: values for name, values in carried.items()}
    )


def _combinations(files: int, task: int, inbox: Inbox) -> Iterator[Parcel]:
    combination, entities = count_combinations(column(inbox["files"], "entity"), column(inbox["files"], "file"))
    yield Parcel("counts", 0, to_table(files=combination, entities=entities))
    yield report(
        "linked", records=count_linked(column(inbox["files"], "entity"), column(inbox["files"], "file"), files)
    )
