"""The tables of pairs, as users see them: by ids, with the first file's on the left."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from sparklink.compare.patterns import Layout
from sparklink.engines.base import Engine, Port
from sparklink.engines.parcels import Inbox, Parcel, column, scatter, to_table
from sparklink.pipeline.data.output_columns import output_columns, shown
from sparklink.pipeline.data.shards import HOUSEHOLD, ID, File, rows_of, shard_of
from sparklink.segments import Array

LEVEL = "level_"


@dataclass(frozen=True)
class PairFormat:
    """It takes tables with `output_a` and `output_b`, of the models' A and B."""

    outputs: tuple[pa.StructType, pa.StructType]
    """Of the models' A and B."""
    swapped: bool
    """Whether the first file is the models' B."""
    all_fields: tuple[str, ...]
    """Those of every pass."""
    fields: tuple[str, ...]
    layout: Layout
    number: int
    with_sources: bool
    """Whether the pairs come from several pairs of files, and say which."""
    of_entities: bool = False
    """Whether the probabilities are those of being in one entity."""

    @property
    def with_households(self) -> bool:
        return self.outputs[0].get_field_index(HOUSEHOLD) >= 0

    def links(self, pairs: pa.Table, decisions: dict[str, pa.Array] | None = None) -> pa.Table:
        digits = self.layout.digits(column(pairs, "pattern")).astype(np.int8)
        levels = {LEVEL + name: pa.nulls(len(pairs), pa.int8()) for name in self.all_fields}
        for name, digit, size in zip(self.fields, digits.T, self.layout.sizes, strict=True):
            levels[LEVEL + name] = pa.array(digit, mask=digit == size)
        (ids, carried), number = self._outputs(pairs), np.full(len(pairs), self.number, np.int32)
        return pa.table(
            {
                **ids,
                "probability": pairs["probability"],
                **(decisions or {}),
                **levels,
                "pass": number,
                **self._sources(pairs),
                **carried,
            }
        )

    def candidates(self, pairs: pa.Table, link: Array, review: Array) -> pa.Table:
        return self.links(
            pairs,
            {
                "decision": _decision_words(link, review),
                **{name: pairs[name] for name in ("no_match", "weight", "tie", "known")},
                **({"follows": pairs["follows"]} if self.of_entities else {}),
                **({"household_weight": pairs["household_weight"]} if self.with_households else {}),
            },
        )

    def draws(self, pairs: pa.Table) -> pa.Table:
        return pa.table({"draw": pairs["draw"], **self._outputs(pairs)[0], **self._sources(pairs)})

    def _sources(self, pairs: pa.Table) -> dict[str, pa.ChunkedArray]:
        return {name: pairs[name] for name in ("source_a", "source_b") if self.with_sources}

    def schema(self, table: str) -> pa.Schema:
        numbers = dict.fromkeys(["probability", "no_match", "weight"], pa.float64()) | {
            "pattern": pa.int64(),
            "draw": pa.int32(),
        }
        others = {
            "output_a": self.outputs[0],
            "output_b": self.outputs[1],
            "source_a": pa.string(),
            "source_b": pa.string(),
            "tie": pa.bool_(),
            "known": pa.bool_(),
            "follows": pa.bool_(),
            "household_weight": pa.float32(),
        }
        pairs, none = pa.schema(numbers | others).empty_table(), np.zeros(0, dtype=bool)
        return {
            "links": self.links(pairs),
            "candidates": self.candidates(pairs, none, none),
            "draws": self.draws(pairs),
        }[table].schema

    def _outputs(self, pairs: pa.Table) -> tuple[dict[str, pa.Array], dict[str, pa.Array]]:
        first, second = (
            shown(pairs[f"output_{side}"].combine_chunks(), f"id_{name}", f"{name}_")
            for side, name in zip("ba" if self.swapped else "ab", "ab", strict=True)
        )
        return first[0] | second[0], first[1] | second[1]


def candidate_table(
    a: Array,
    b: Array,
    pattern: Array,
    probability: Array,
    no_match: Array,
    weight: Array,
    tie: Array,
    household: Array | None = None,
) -> pa.Table:
    """Pairs as a model hands them on to be decided. `household` is the part of the weight that comes from that."""
    return to_table(
        a=a,
        b=b,
        pattern=pattern,
        probability=np.minimum(probability, 1.0),
        no_match=no_match,
        weight=weight,
        tie=tie,
        household_weight=np.zeros(len(a), np.float32) if household is None else household.astype(np.float32),
    )


def _decision_words(link: Array, review: Array) -> pa.Array:
    return pa.array(["non-link", "link", "review"]).take(link + 2 * review)


def with_decisions(candidates: pa.Table, link: Array, review: Array) -> pa.Table:
    return candidates.set_column(candidates.column_names.index("decision"), "decision", _decision_words(link, review))


def with_output(pairs: pa.Table, side: str, records: pa.Table, output: pa.StructType) -> pa.Table:
    """Pairs with `output_a` or `output_b`, at the shard of that record."""
    return pairs.append_column(f"output_{side}", output_columns(records, rows_of(records, column(pairs, side)), output))


def name_draws(engine: Engine, pair_format: PairFormat, a: File, b: File, draws: Port) -> Port:
    """The stored draws of the matching, with ids in place of numbers."""
    at_a = engine.defer("decide", _name_a, {"records": a.outputs, "draws": draws}, len(a.shards))
    inputs = {"records": b.outputs, "draws": at_a["draws"]}
    return engine.run("decide", partial(_name_b, pair_format), inputs, len(b.shards))["draws"]


def _with_id(inbox: Inbox, side: str) -> pa.Table:
    return with_output(inbox["draws"], side, inbox["records"], pa.struct([inbox["records"].schema.field(ID)]))


def _name_a(task: int, inbox: Inbox) -> Iterator[Parcel]:
    if "draws" in inbox:
        yield from scatter("draws", _with_id(inbox, "a"), shard_of(column(inbox["draws"], "b")))


def _name_b(pair_format: PairFormat, task: int, inbox: Inbox) -> Iterator[Parcel]:
    if "draws" in inbox:
        yield Parcel("draws", task, pair_format.draws(_with_id(inbox, "b")))
