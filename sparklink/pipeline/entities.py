"""The entities: one row for every record that was read."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from sparklink.engines.base import Engine, Port
from sparklink.engines.parcels import Inbox, Parcel, column, scatter, to_table
from sparklink.pipeline.components import by_component, lowest_connected
from sparklink.pipeline.files import ID, NUMBER, File, all_shards, home, rows_of
from sparklink.records.clean import as_text


def entities_schema(files: Sequence[File]) -> pa.Schema:
    """Ids keep their type if all files agree on it, and are text otherwise."""
    id_type = files[0].id_type if len({file.id_type for file in files}) == 1 else pa.string()
    return pa.schema({"source": pa.string(), "id": id_type, "entity": pa.int64()})


def connect(engine: Engine, files: Sequence[File], links: Sequence[Port], count: int) -> list[Port]:
    """Memberships for `name_entities` that join everything which the links connect."""
    shards = all_shards(files)
    pairs = engine.run("decide", _forward, {"pairs": links}, shards)["pairs"]
    components, tasks = by_component(engine, pairs, count, shards)
    return [engine.run("decide", _connect, {"pairs": components}, tasks)["members"]]


def _forward(task: int, inbox: Inbox) -> Iterator[Parcel]:
    yield Parcel("pairs", task, inbox["pairs"].select(["a", "b"]))


def _connect(task: int, inbox: Inbox) -> Iterator[Parcel]:
    records, lowest = lowest_connected(column(inbox["pairs"], "a"), column(inbox["pairs"], "b"))
    yield from scatter("members", to_table(a=lowest, b=records), home(records))


def name_entities(engine: Engine, files: Sequence[File], members: Sequence[Port]) -> Port:
    """`members` put each record `b`, at its shard, in the entity of a record `a`. Any other is its own."""
    inputs = {f"of {file.source}": file.records for file in files}
    task = partial(_name, entities_schema(files).field("id").type)
    return engine.run("decide", task, {**inputs, "members": members}, all_shards(files))["entities"]


def _name(id_type: pa.DataType, task: int, inbox: Inbox) -> Iterator[Parcel]:
    source, records = next((name.removeprefix("of "), table) for name, table in inbox.items() if name != "members")
    entity = column(records, NUMBER).copy()
    if "members" in inbox:
        entity[rows_of(records, column(inbox["members"], "b"))] = column(inbox["members"], "a")
    ids = records[ID] if records[ID].type == id_type else as_text(records[ID].combine_chunks())
    yield Parcel("entities", task, to_table(source=pa.repeat(source, len(records)), id=ids, entity=_compact(entity)))


def _compact(numbers: np.ndarray) -> np.ndarray:
    """Records' numbers, written short enough for a spreadsheet: no shard holds a million records."""
    return home(numbers) * 1_000_000 + (numbers & 0xFFFFFFFF)
