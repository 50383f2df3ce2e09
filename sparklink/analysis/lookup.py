"""Looking a few records or pairs up in a result of any size. A record goes by its `record_keys`, such as "a:17"."""

from collections.abc import Callable, Collection, Sequence
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sparklink.analysis.linkage import Linkage
from sparklink.engines.parcels import column
from sparklink.engines.sifting import Sieve, sift
from sparklink.hashing import hash_values, uniform
from sparklink.pipeline.data.known import pair_hashes, record_keys
from sparklink.pipeline.data.shards import HOUSEHOLD
from sparklink.pipeline.data.tables import LEVEL
from sparklink.pipeline.deciding.household_links import household_ids
from sparklink.records.cleaning.raw import as_text
from sparklink.records.inputs import is_present
from sparklink.segments import Array, ranks, sum_by

Keys = Collection[str]

_OF_A_PAIR = ("probability", "decision", "weight", "household_weight", "tie", "known", "follows", "pass")


def key_array(keys: Keys) -> pa.Array:
    return pa.array(list(keys), pa.string())


def is_among(keys: pa.Array, wanted: pa.Array) -> Array:
    return pc.is_in(keys, wanted).to_numpy(zero_copy_only=False)


def hashes_of(pairs: pd.DataFrame) -> Array:
    """The `pair_hashes` of a table with the keys `a` and `b`."""
    return pair_hashes(key_array(pairs["a"]), key_array(pairs["b"]))


def named(linkage: Linkage, pairs: pd.DataFrame) -> pd.DataFrame:
    """Pairs as the result's tables name them."""
    ids = {f"id_{end}": [key.partition(":")[2] for key in pairs[end]] for end in "ab"}
    sources = {f"source_{end}": [key.partition(":")[0] for key in pairs[end]] for end in "ab"}
    return pd.DataFrame(ids | (sources if linkage.is_clustered else {}), dtype=object)


def candidates_where(linkage: Linkage, wanted: Callable[[pa.Table], Array], thin: Sieve | None = None) -> pd.DataFrame:
    """Some candidates, with the keys `a` and `b` in place of their ids. `wanted` and `thin` see them so too."""
    source = linkage.contents.source("candidates")
    columns = [name for name in source.columns if name in _OF_A_PAIR or name.startswith(("id_", "source_", LEVEL))]
    found = sift(source, columns, partial(_sift_pairs, linkage.sources, wanted), thin=thin)
    if found is None:
        kinds = {"probability": float, "weight": float, "tie": bool, "known": bool, "follows": bool}
        return pd.DataFrame({name: np.zeros(0, kinds.get(name, object)) for name in ("a", "b", *columns)})
    return found.to_pandas().astype(dict.fromkeys("ab", object)).sort_values(["a", "b"], ignore_index=True)


def _sift_pairs(sources: list[str], wanted: Callable[[pa.Table], Array], batch: pa.Table) -> pa.Table:
    columns = {name: batch[name].combine_chunks() for name in batch.column_names}
    for end, usual in zip("ab", (sources[0], sources[-1]), strict=True):
        columns[end] = record_keys(columns.pop(f"source_{end}", usual), columns.pop(f"id_{end}"))
    pairs = pa.table(columns)
    return pairs.filter(wanted(pairs))


def candidates_of(linkage: Linkage, keys: Keys) -> pd.DataFrame:
    """All those with one of these records."""
    return candidates_where(linkage, partial(_touches, key_array(keys)))


def _touches(keys: pa.Array, pairs: pa.Table) -> Array:
    return is_among(pairs["a"].combine_chunks(), keys) | is_among(pairs["b"].combine_chunks(), keys)


def _records_where(linkage: Linkage, sieve: Sieve, thin: Sieve | None = None, by: str = "entity") -> pd.DataFrame:
    """The sieve sees each record's `key` and `entity`. By `HOUSEHOLD`, a hash of that stands for the entity."""
    keyed = partial(_keyed, sieve, linkage.job.missing)
    found = sift(linkage.contents.source("entities"), ["source", "id", by], keyed, thin=thin)
    assert found is not None  # A result has records.
    return found.to_pandas().astype({"key": object}).set_index("key").sort_index()


def _keyed(sieve: Sieve, missing: Sequence[str], batch: pa.Table) -> pa.Table:
    source, ids, group = (one.combine_chunks() for one in batch.columns)
    keys = record_keys(as_text(source), ids)
    if HOUSEHOLD in batch.column_names:
        own = household_ids(group, missing)
        group = np.where(is_present(own), hash_values(record_keys(as_text(source), own)), hash_values(keys) + 1)
    return sieve(pa.table({"key": keys, "entity": group}))


def entities_of(linkage: Linkage, keys: Keys, by: str = "entity") -> pd.Series:
    """By key, for those of the records that the result has."""
    return _records_where(linkage, partial(_with_value, "key", key_array(keys)), by=by)["entity"]


def _with_value(name: str, wanted: pa.Array, records: pa.Table) -> pa.Table:
    return records.filter(is_among(records[name].combine_chunks(), wanted))


def luck_of(keys: pa.Array) -> Array:
    """Each record's place in (0, 1), in one random order. A sample is the records below some bound."""
    return uniform(hash_values(keys))


def sample_of(linkage: Linkage, share: float) -> pd.Series:
    """By key, the entities of a random share of the records."""
    return _records_where(linkage, partial(_sampled, share))["entity"]


def _sampled(share: float, records: pa.Table) -> pa.Table:
    return records.filter(luck_of(records["key"].combine_chunks()) < share)


def members_of(linkage: Linkage, entities: Collection[int], most: int, by: str = "entity") -> pd.DataFrame:
    """By key, a random sample of up to `most` records of each entity: their `entity`, and its whole `size`."""
    wanted = pa.array(np.unique(np.array(entities, np.int64)))
    found = _records_where(linkage, partial(_members, wanted), partial(_a_few_of_each, most), by)
    return found.assign(size=found.groupby("entity")["size"].transform("sum"))


def _members(wanted: pa.Array, records: pa.Table) -> pa.Table:
    records = _with_value("entity", wanted, records)
    return records.append_column("size", [np.ones(len(records), np.int64)])


def _a_few_of_each(most: int, records: pa.Table) -> pa.Table:
    """The first record of each entity takes over the `size` of those that are dropped."""
    luck = uniform(1, hash_values(records["key"].combine_chunks()))
    records = records.take(np.lexsort((luck, column(records, "entity"))))
    rank = ranks(column(records, "entity"))
    first = np.arange(len(rank)) - rank
    records = records.set_column(2, "size", [sum_by(first, column(records, "size"), len(rank))])
    return records.filter(rank < most)
