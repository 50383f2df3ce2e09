"""The tables of pairs, as users see them: by ids, with the first file's on the left."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from sparklink.compare.patterns import Layout
from sparklink.engines.base import Engine, Port
from sparklink.engines.parcels import Inbox, Parcel, column, scatter
from sparklink.pipeline.files import ID, File, home, rows_of
from sparklink.segments import Array

LEVEL = "level_"


@dataclass(frozen=True)
class PairFormat:
    id_types: tuple[pa.DataType, pa.DataType]
    """Of the first file and the second."""
    swapped: bool
    """Whether the first file is the models' B."""
    all_fields: tuple[str, ...]
    """Those of every pass."""
    fields: tuple[str, ...]
    layout: Layout
    number: int
    with_sources: bool
    """Whether the pairs come from several pairs of files, and say which."""

    @property
    def links_schema(self) -> pa.Schema:
        levels = {LEVEL + name: pa.int8() for name in self.all_fields}
        return pa.schema(
            {
                **self._ids,
                "probability": pa.float64(),
                **levels,
                "pass": pa.int32(),
                **dict.fromkeys(self._sources, pa.string()),
            }
        )

    @property
    def candidates_schema(self) -> pa.Schema:
        more = {"decision": pa.string(), "no_match": pa.float64(), "weight": pa.float64(), "tie": pa.bool_()}
        return pa.schema([*list(self.links_schema)[:3], *pa.schema(more), *list(self.links_schema)[3:]])

    @property
    def draws_schema(self) -> pa.Schema:
        return pa.schema({"draw": pa.int32(), **self._ids})

    @property
    def _sources(self) -> list[str]:
        return ["source_a", "source_b"] * self.with_sources

    @property
    def _ids(self) -> dict[str, pa.DataType]:
        return dict(zip(("id_a", "id_b"), self.id_types, strict=True))

    def ids(self, pairs: pa.Table) -> dict[str, pa.ChunkedArray]:
        return dict(
            zip(("id_a", "id_b"), pairs.select(["id_a", "id_b"]).columns[:: -1 if self.swapped else 1], strict=True)
        )

    def links(self, pairs: pa.Table) -> pa.Table:
        digits, levels = self.layout.digits(column(pairs, "pattern")).astype(np.int8), {}
        for name in self.all_fields:
            levels[LEVEL + name] = pa.nulls(len(pairs), pa.int8())
        for name, digit, size in zip(self.fields, digits.T, self.layout.sizes, strict=True):
            levels[LEVEL + name] = pa.array(digit, mask=digit == size)
        number = np.full(len(pairs), self.number, np.int32)
        return pa.table(
            {
                **self.ids(pairs),
                "probability": pairs["probability"],
                **levels,
                "pass": number,
                **{name: pairs[name] for name in self._sources},
            }
        )

    def candidates(self, pairs: pa.Table, link: Array, review: Array) -> pa.Table:
        table = self.links(pairs).append_column(
            "decision", pa.array(["non-link", "link", "review"]).take(link + 2 * review)
        )
        for name in ("no_match", "weight", "tie"):
            table = table.append_column(name, pairs[name])
        return table.select(self.candidates_schema.names)


def name_draws(engine: Engine, pair_format: PairFormat, a: File, b: File, draws: Port) -> Port:
    """The stored draws of the matching, with ids in place of numbers."""
    at_a = engine.defer("decide", _name_a, {"records": a.records, "draws": draws}, len(a.shards))
    inputs = {"records": b.records, "draws": at_a["draws"]}
    return engine.run("decide", partial(_name_b, pair_format), inputs, len(b.shards))["draws"]


def _with_ids(inbox: Inbox, side: str) -> pa.Table:
    draws, records = inbox["draws"], inbox["records"]
    return draws.append_column(f"id_{side}", records[ID].take(rows_of(records, column(draws, side))))


def _name_a(task: int, inbox: Inbox) -> Iterator[Parcel]:
    if "draws" in inbox:
        yield from scatter("draws", _with_ids(inbox, "a"), home(column(inbox["draws"], "b")))


def _name_b(pair_format: PairFormat, task: int, inbox: Inbox) -> Iterator[Parcel]:
    if "draws" in inbox:
        yield Parcel(
            "draws", task, pa.table({"draw": inbox["draws"]["draw"], **pair_format.ids(_with_ids(inbox, "b"))})
        )
