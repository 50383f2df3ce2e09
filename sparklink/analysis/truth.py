"""What the user knows to be true: of all pairs, or only of some."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np
import pandas as pd

from sparklink.analysis.linkage import Linkage, text_of
from sparklink.errors import InputError
from sparklink.pipeline.reading.known_sheet import read_pairs, read_verdicts
from sparklink.records.formats.sources import Source
from sparklink.segments import Array

MAX_PAIRS = 200_000_000


@dataclass(frozen=True)
class Truth:
    matches: Array
    """As `pair_keys`."""
    covers: Callable[[Array, Array], Array]
    """Whether it says anything of each pair of records."""
    settled: Array
    """For each record, whether it would be known if it had no match."""
    unknown: int
    """Its rows that name a record which the result does not have."""


def pair_keys(a: Array, b: Array) -> Array:
    """One number for each pair, whichever its order."""
    return np.minimum(a, b).astype(np.int64) << 32 | np.maximum(a, b)


def pair_ends(keys: Array) -> tuple[Array, Array]:
    return keys >> 32, keys & (1 << 32) - 1


def pairs_within(rows: Array, group: Array) -> Array:
    """The keys of all pairs of records in the same group."""
    members = pd.DataFrame({"row": rows, "group": pd.factorize(group)[0]})
    if (members["group"].value_counts().astype(float) ** 2 - 1).sum() > MAX_PAIRS:
        raise InputError("the entities hold too many pairs to compare; does one value stand for an unknown entity?")
    both = members.merge(members, on="group")
    both = both[both["row_x"] < both["row_y"]]
    return np.unique(pair_keys(both["row_x"].to_numpy(), both["row_y"].to_numpy()))


def read_truth(linkage: Linkage, source: Source, partial: bool) -> Truth:
    if source.has("id_a") and source.has("id_b"):
        return _from_pairs(linkage, source, partial)
    ids = [name for name in ("id", *(linkage.job.id or ())) if source.has(name)]
    if not (ids and source.has("entity")):
        raise InputError(f"{source.label}: a truth has the columns id and entity, or id_a and id_b")
    return _from_entities(linkage, source, ids[0])


def _from_entities(linkage: Linkage, source: Source, id_column: str) -> Truth:
    names = [source.find(name) for name in (id_column, "entity", "source", "file") if source.has(name)]
    ids, entity, *files = map(text_of, source.whole(names).columns)
    labels = linkage.contents.summary["files"].items()
    by_name = {one: name for name, label in labels for one in (PurePath(label).stem, PurePath(label).name, label)}
    # A `file` called b may be the result's source a.
    if source.has("source") or (files and not set(files[0]) & set(by_name)):
        by_name |= {name: name for name in linkage.sources}
    if files and set(files[0]) & set(by_name):
        rows = linkage.find(pd.Series(files[0]).map(by_name).to_numpy(object), ids)
    else:
        rows = linkage.find_anywhere(ids, source.label)
    usable, known = (rows >= 0) & ~pd.Series(entity).isin(linkage.unknowns).to_numpy(), np.zeros(len(linkage.id), bool)
    known[rows[usable]] = True
    _refuse_nothing(usable, source)
    return Truth(
        pairs_within(rows[usable], entity[usable]), lambda a, b: known[a] & known[b], known, int(sum(rows < 0))
    )


def _from_pairs(linkage: Linkage, source: Source, partial: bool) -> Truth:
    """With a `match` column only the listed pairs are known; if `partial`, only the listed records' pairs."""
    ids = [values.to_numpy(zero_copy_only=False) for values in read_pairs(source)]
    if len(linkage.sources) <= 2 and not source.has("source_a"):
        a, b = linkage.find(linkage.sources[0], ids[0]), linkage.find(linkage.sources[-1], ids[1])
    elif source.has("source_a"):
        files = (one.to_numpy(zero_copy_only=False) for one in read_pairs(source, "source_a", "source_b")[2:])
        a, b = map(linkage.find, files, ids)
    else:
        a, b = (linkage.find_anywhere(side, source.label) for side in ids)
    verdict = read_verdicts(source)[2] if source.has("match") else np.ones(len(a))
    here = (a >= 0) & (b >= 0)
    _refuse_nothing(usable := here & (verdict >= 0), source)
    listed, matches = (np.unique(pair_keys(a[some], b[some])) for some in (usable, usable & (verdict == 1)))
    settled = np.full(len(linkage.id), not (partial or source.has("match")))
    if source.has("match"):
        return Truth(matches, lambda x, y: np.isin(pair_keys(x, y), listed), settled, int(sum(~here)))
    judged = settled.copy()  # Records that are listed only because they have a match say nothing of the NPV.
    judged[np.append(a[usable], b[usable])] = True
    return Truth(matches, lambda x, y: judged[x] | judged[y], settled, int(sum(~here)))


def _refuse_nothing(usable: Array, source: Source) -> None:
    if not usable.any():
        raise InputError(f"{source.label} says nothing of this result's records; are its ids those of the files?")
