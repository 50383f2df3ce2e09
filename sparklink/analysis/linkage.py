"""A result's records and pairs as arrays, in this process's memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from sparklink.errors import InputError
from sparklink.records.cleaning.raw import as_text
from sparklink.records.formats.sources import Source
from sparklink.records.inputs import of_file
from sparklink.segments import Array
from sparklink.spec.job import Job
from sparklink.spec.loading import stored_job
from sparklink.store.contents import Contents


def text_of(values: pa.ChunkedArray) -> Array:
    return as_text(values.combine_chunks()).to_numpy(zero_copy_only=False)


@dataclass(frozen=True)
class Linkage:
    """A record goes by its row in the table of entities."""

    contents: Contents

    @cached_property
    def job(self) -> Job:
        return stored_job(self.contents.model["job"])

    @cached_property
    def sources(self) -> list[str]:
        return list(self.contents.summary["records"])

    @property
    def counts(self) -> dict[str, int]:
        """The records of each file."""
        return dict(self.contents.summary["records"])

    @property
    def unknowns(self) -> tuple[str, ...]:
        """What stands for not known outside the fields, where no name can be mistaken for it."""
        return ("", "NA", *self.job.missing)

    @property
    def is_clustered(self) -> bool:
        """Whether the entities are the estimate, and the links only the evidence for them."""
        return len(self.sources) != 2 or "source_a" in self.contents.columns("links")

    @property
    def chooser(self) -> str:
        """Of two files, the one whose records each choose a link: the smaller, or the one that may repeat people."""
        return str(self.contents.model["passes"][0]["files"][1])

    @cached_property
    def entities(self) -> pa.Table:
        return self.contents.arrow("entities")

    @cached_property
    def candidates(self) -> pa.Table:
        return self.contents.arrow("candidates")

    @cached_property
    def source(self) -> Array:
        return text_of(self.entities["source"])

    @cached_property
    def id(self) -> Array:
        return text_of(self.entities["id"])

    @cached_property
    def _by_source(self) -> dict[str, pd.Series]:
        rows = {name: np.flatnonzero(self.source == name) for name in self.sources}
        return {name: pd.Series(its, pd.Index(self.id[its], dtype=object)) for name, its in rows.items()}

    def find(self, sources: Array | str, ids: Array) -> Array:
        """Each record's row, or -1."""
        rows, sources = np.full(len(ids), -1), np.broadcast_to(sources, len(ids))
        for name, known in self._by_source.items():
            its = sources == name
            rows[its] = known.reindex(ids[its], fill_value=-1)
        return rows

    def find_anywhere(self, ids: Array, label: str) -> Array:
        """By ids that do not say which file they are of."""
        each = np.array([self.find(name, ids) for name in self.sources])
        if ((each >= 0).sum(axis=0) > 1).any():
            raise InputError(f"{label}: the files have ids in common, so say which is meant: the source a, b and so on")
        return each.max(axis=0)

    def ends(self, pairs: pa.Table) -> tuple[Array, Array]:
        """The rows of both records of each pair in one of the result's tables."""
        a, b = (
            self.find(
                text_of(pairs[f"source_{side}"]) if f"source_{side}" in pairs.column_names else usual,
                text_of(pairs[f"id_{side}"]),
            )
            for side, usual in zip("ab", (self.sources[0], self.sources[-1]), strict=True)
        )
        return a, b

    def pairs(self, a: Array, b: Array) -> pd.DataFrame:
        """Pairs as the result's tables name them."""
        sources = {"source_a": self.source[a], "source_b": self.source[b]}
        return pd.DataFrame({"id_a": self.id[a], "id_b": self.id[b]} | (sources if self.is_clustered else {}))

    def with_rows(self, file: int, source: Source, columns: Sequence[str]) -> tuple[Array, pa.Table]:
        """Some columns of an input file, and the row of each of its records here, or -1."""
        own = [source.find(of_file(self.job.id, file))] if self.job.id else []
        names = [source.find(name) for name in columns]
        table = source.whole(list(dict.fromkeys(own + names)))
        if not own and len(table) != self.contents.summary["records"][self.sources[file]]:
            raise InputError(f"{source.label} is not the file that was linked: it has {len(table):,} records")
        ids = text_of(table[own[0]]) if own else np.arange(len(table)).astype(str).astype(object)
        return self.find(self.sources[file], ids), table.select(names)
