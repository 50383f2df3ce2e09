"""The table of linked households: each two that have a linked person in common."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from sparklink.engines.base import Engine, Port
from sparklink.engines.parcels import Inbox, Parcel, scatter
from sparklink.hashing import bucket, hash_values
from sparklink.pipeline.data.shards import HOUSEHOLD
from sparklink.records.cleaning.columns import clean_column
from sparklink.records.cleaning.raw import as_text
from sparklink.records.inputs import is_present
from sparklink.spec.passes import household_input

_ALSO = ("probability", "source_a", "source_b")


def household_ids(written: pa.Array, missing: Sequence[str]) -> pa.Array:
    """As the model reads them: empty where one is not known."""
    return clean_column(written, household_input(("",), missing)).first if len(written) else pa.array([], pa.string())


def linked_households(links: pa.Table, missing: Sequence[str]) -> pa.Table:
    """From links as users see them. The `probability` that the two share someone is that of their best link."""
    keys = [name for name in (f"a_{HOUSEHOLD}", f"b_{HOUSEHOLD}", "source_a", "source_b") if name in links.column_names]
    is_known = np.logical_and(*(is_present(household_ids(links[name].combine_chunks(), missing)) for name in keys[:2]))
    groups = links.filter(is_known).group_by(keys, use_threads=False)
    table = groups.aggregate([("probability", "count"), ("probability", "max")])
    names = ["household_a", "household_b", *keys[2:], "links", "probability"]
    return table.select([*keys, "probability_count", "probability_max"]).rename_columns(names)


def households_table(
    engine: Engine, links: Sequence[Port], schema: pa.Schema, missing: Sequence[str], tasks: int
) -> Any:
    """`schema` is that of the links."""
    routed = engine.defer("decide", partial(_route, tasks), {"links": links}, tasks)
    stage = engine.run("decide", partial(_group, missing), {"links": routed["links"]}, tasks)
    return engine.table([stage["households"]], linked_households(schema.empty_table(), missing).schema)


def _route(tasks: int, task: int, inbox: Inbox) -> Iterator[Parcel]:
    links = inbox["links"]
    links = links.select([name for name in links.column_names if name.endswith(HOUSEHOLD) or name in _ALSO])
    yield from scatter("links", links, bucket(tasks, hash_values(as_text(links[f"a_{HOUSEHOLD}"].combine_chunks()))))


def _group(missing: Sequence[str], task: int, inbox: Inbox) -> Iterator[Parcel]:
    yield Parcel("households", task, linked_households(inbox["links"], missing))
