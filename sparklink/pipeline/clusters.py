"""From the candidates of several comparisons to entities, with each connected set of them in one task."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from sparklink.decide import losses
from sparklink.decide.clustering import Groups, cluster, evidence_of
from sparklink.decide.rivals import settle
from sparklink.engines.base import Engine, Port, Stage
from sparklink.engines.parcels import Inbox, Parcel, column, scatter, to_table
from sparklink.pipeline.carrying import face_of
from sparklink.pipeline.components import by_component
from sparklink.pipeline.entities import entity_of
from sparklink.pipeline.files import File, all_shards, home, report, rows_of
from sparklink.pipeline.outcome import Decisions, histogram_in
from sparklink.pipeline.tables import PairFormat
from sparklink.segments import Array, numbered, position_in, sum_by


@dataclass(frozen=True)
class Clustering:
    """Everything that the entities depend on."""

    decision: losses.Decision
    file_of_shard: Array
    sources: tuple[str, ...]
    bits: tuple[int, ...]
    """Each file's bit if it is free of duplicates, else 0."""
    known: pa.Table
    """Candidates of probability 0 or 1 that the user gave."""
    first_entity: int
    format: PairFormat


@dataclass(frozen=True)
class Candidates:
    port: Port
    """At A's shards."""
    copy_odds: float | None
    """For one-to-one candidates, the prior odds that one record of B is a copy of another."""


def form_entities(
    engine: Engine, how: Clustering, files: Sequence[File], found: Sequence[Candidates], earlier: Port | None
) -> tuple[Stage, Decisions]:
    """Ports: `links` and `candidates` as users see them, `members` for `name_entities`, `merges` and `unmet`."""
    shards = all_shards(files)
    records = {"records": [file.faces for file in files]} | ({"earlier": [earlier]} if earlier else {})
    pairs = {str(k): one.port for k, one in enumerate(found)}
    at_a = engine.defer("decide", partial(_at_a, how, [one.copy_odds for one in found]), {**records, **pairs}, shards)
    at_b = engine.run("decide", partial(_at_b, how), {**records, "pairs": at_a["pairs"]}, shards)
    probabilities = histogram_in(engine.collect(at_b, "tally").get("tally"), "probabilities")
    threshold = how.decision.threshold_for(probabilities)
    edges = engine.defer("decide", partial(_edges, threshold), {"pairs": at_b["pairs"]}, shards)["edges"]
    components, tasks = by_component(engine, at_b["pairs"], edges, int(probabilities[0].sum()), shards)
    stage = engine.run("decide", partial(_cluster, how, threshold), {"pairs": components}, tasks)
    return stage, Decisions.of(engine.collect(stage, "decisions").get("decisions"))


def _end(how: Clustering, side: str, task: int, inbox: Inbox, numbers: Array) -> dict[str, object]:
    """What clustering needs to know of one end of each pair. An earlier entity stands as one of its records."""
    records, ones = inbox["records"], np.ones(len(numbers), np.int64)
    group = {"node": numbers.copy(), "size": ones, "files": ones * how.bits[how.file_of_shard[task]], "entity": -ones}
    if "earlier" in inbox:
        place = position_in(column(inbox["earlier"], "b"), numbers)
        for name, values in group.items():
            values[place >= 0] = column(inbox["earlier"], name)[place[place >= 0]]
    face = face_of(records, rows_of(records, numbers), how.format.faces[0])
    return {f"{name}_{side}": values for name, values in {**group, "face": face, "record": numbers}.items()}


def _at_a(how: Clustering, copy_odds: list[float | None], task: int, inbox: Inbox) -> Iterator[Parcel]:
    parts = [(inbox[str(k)], odds, False) for k, odds in enumerate(copy_odds) if str(k) in inbox]
    for pairs, odds, known in [*parts, (how.known.filter(home(column(how.known, "a")) == task), None, True)]:
        columns = {name: column(pairs, name) for name in pairs.column_names}
        a, b = columns.pop("a"), columns["b"]
        if odds is not None:
            record_and_file = a * len(how.sources) + how.file_of_shard[home(b)]
            tied, columns["probability"], _ = settle(
                record_and_file, b, columns["weight"], columns["probability"], odds
            )
            columns["tie"] = columns["tie"] | tied
        columns["known"] = np.full(len(a), known)
        yield from scatter("pairs", to_table(**columns, **_end(how, "a", task, inbox, a)), home(b))


def _at_b(how: Clustering, task: int, inbox: Inbox) -> Iterator[Parcel]:
    if "pairs" not in inbox:
        return
    # Within one file a pair comes in both orders, with each record's own u; their probabilities are averaged.
    pair, first = numbered(column(inbox["pairs"], "record_a"), column(inbox["pairs"], "b"))
    pairs = inbox["pairs"].take(first)
    columns = {name: pairs[name] for name in pairs.column_names}
    for name in ("probability", "no_match", "weight"):
        columns[name] = sum_by(pair, column(inbox["pairs"], name), len(first)) / np.bincount(pair)
    columns |= _end(how, "b", task, inbox, column(pairs, "b"))
    columns["a"], columns["b"] = columns.pop("node_a"), columns.pop("node_b")
    yield from scatter("pairs", to_table(**columns), home(columns["b"]))
    yield report("tally", probabilities=losses.histogram(columns["probability"]).ravel())


def _evidence(pairs: pa.Table, threshold: float) -> Array:
    return evidence_of(column(pairs, "probability"), column(pairs, "tie"), column(pairs, "known"), threshold)


def _edges(threshold: float, task: int, inbox: Inbox) -> Iterator[Parcel]:
    yield Parcel(
        "edges", task, inbox["pairs"].select(["a", "b"]), np.flatnonzero(_evidence(inbox["pairs"], threshold) > 0)
    )


def _cluster(how: Clustering, threshold: float, task: int, inbox: Inbox) -> Iterator[Parcel]:
    pairs = inbox["pairs"]
    pairs = pairs.take(np.lexsort((column(pairs, "record_b"), column(pairs, "record_a"))))

    def ends(name: str) -> Array:
        return np.concatenate([column(pairs, f"{name}{side}") for side in "ab"])

    nodes, first, node = np.unique(ends(""), return_index=True, return_inverse=True)
    a, b = np.split(node, 2)
    root = cluster(Groups(ends("size_")[first], ends("files_")[first]), a, b, _evidence(pairs, threshold))

    # An entity keeps the lowest of its earlier ids, and any new id is higher than those.
    earlier = ends("entity_")[first]
    entity = np.full(len(nodes), np.iinfo(np.int64).max)
    np.minimum.at(entity, root, np.where(earlier >= 0, earlier, entity_of(nodes, how.first_entity)))
    entity, joined = entity[root], np.bincount(root)[root] > 1
    new = np.flatnonzero(joined & (earlier < 0))
    yield from scatter("members", to_table(b=nodes, entity=entity), home(nodes[new]), new)
    yield Parcel(
        "merges", 0, to_table(entity=earlier, into=entity), np.flatnonzero((earlier >= 0) & (earlier != entity))
    )

    probability, together = column(pairs, "probability"), root[a] == root[b]
    link = together & (probability > 0)
    yield report("unmet", pairs=np.count_nonzero(column(pairs, "known") & (together != (probability > 0))))
    review = ~link & ~column(pairs, "known") & how.decision.needs_review(1 - probability)
    shown, listed = _first_file_first(how, pairs), (probability > 0) | column(pairs, "known")
    yield Parcel("candidates", task, how.format.candidates(shown, link, review), np.flatnonzero(listed))
    yield Parcel("links", task, how.format.links(shown), np.flatnonzero(link))
    yield Decisions.tally(probability[listed], link[listed], review, int((column(pairs, "tie") & ~link).sum()) // 2)


def _first_file_first(how: Clustering, pairs: pa.Table) -> pa.Table:
    files = np.array([how.file_of_shard[home(column(pairs, f"record_{side}"))] for side in "ab"])
    ids, rows = pa.concat_arrays([pairs[f"face_{side}"].combine_chunks() for side in "ab"]), np.arange(len(pairs))
    pairs = pairs.drop_columns(["face_a", "face_b"])
    for side, end in zip("ab", (files[0] > files[1], files[0] <= files[1]), strict=True):
        pairs = pairs.append_column(f"face_{side}", ids.take(rows + end * len(pairs)))
        pairs = pairs.append_column(f"source_{side}", pa.array(how.sources).take(files[end * 1, rows]))
    return pairs
