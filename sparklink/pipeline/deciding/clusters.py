"""From the candidates of several comparisons to entities, with each connected set of them in one task."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from sparklink.compare.cells import PruningRule
from sparklink.compare.fields import Field, PairScorer
from sparklink.decide import losses, verdicts
from sparklink.decide.clustering import entities_at
from sparklink.decide.partitions import MIN_PROBABILITY
from sparklink.decide.rivals import settle
from sparklink.engines.base import Engine, Port, Stage
from sparklink.engines.parcels import Inbox, Parcel, column, scatter, to_table, with_columns
from sparklink.pipeline.data.outcome import Decisions, histogram_in, tally_patterns
from sparklink.pipeline.data.output_columns import output_columns
from sparklink.pipeline.data.shards import File, all_shards, report, rows_of, shard_of
from sparklink.pipeline.data.tables import PairFormat, candidate_table
from sparklink.pipeline.deciding.components import by_component
from sparklink.pipeline.deciding.conflicts import as_records, values_of
from sparklink.pipeline.deciding.entity_ids import entity_of
from sparklink.pipeline.deciding.entity_pairs import Nodes, Partitioning, is_new, partition_pairs
from sparklink.segments import Array, numbered, position_in, sum_by


@dataclass(frozen=True)
class Clustering:
    """Everything that the entities depend on."""

    decision: losses.Decision
    partitioning: Partitioning
    known: pa.Table
    """Candidates of probability 0 or 1 that the user gave."""
    answered: pa.Table
    """Those that the user gave as answers, which are nearly as sure."""
    first_entity: int
    fields: tuple[Field, ...]
    pruning_rule: PruningRule | None
    """With `fields`, it gives levels and a weight to the pairs that no comparison handed on."""

    @property
    def format(self) -> PairFormat:
        return self.partitioning.format


@dataclass(frozen=True)
class Candidates:
    port: Port
    """At A's shards."""
    duplicate_odds: float | None
    """For one-to-one candidates, the prior odds that one record of B is a copy of another."""


@dataclass(frozen=True)
class Formed:
    stage: Stage
    """Ports: `members` for `name_entities`, `merges`, `unmet` and `patterns`."""
    tables: dict[str, list[Port]]
    """`links`, `candidates` and `draws`, as users see them."""
    decisions: Decisions
    added: float
    """The expected matches that the partitions have beyond those of the pairs taken alone."""


def form_entities(
    engine: Engine,
    config: Clustering,
    files: Sequence[File],
    found: Sequence[Candidates],
    about: dict[str, list[Port]],
    surplus: Port | None,
) -> Formed:
    """`about` is what else is known at the records' shards: their `earlier` entities, and their identical `copies`."""
    shards = all_shards(files)
    records = {"records": [file.outputs for file in files]} | about
    if config.partitioning.must_agree:
        records["values"] = [file.records for file in files]
    pairs = {str(k): one.port for k, one in enumerate(found)} | ({"surplus": surplus} if surplus else {})
    at_a = engine.defer(
        "decide", partial(_at_a, config, [one.duplicate_odds for one in found]), {**records, **pairs}, shards
    )
    at_b = engine.run("decide", partial(_at_b, config), {**records, "pairs": at_a["pairs"]}, shards)
    alone = _probabilities(engine, at_b)
    least = min(config.decision.threshold_for(alone), MIN_PROBABILITY)
    edges = engine.defer("decide", partial(_edges, least), {"pairs": at_b["pairs"]}, shards)["edges"]
    components, tasks = by_component(engine, at_b["pairs"], edges, int(alone[0].sum()), shards)

    sampled = engine.run("decide", partial(partition_pairs, config.partitioning), {"pairs": components}, tasks)
    together = _probabilities(engine, sampled)
    threshold = config.decision.threshold_for(together)
    stage = engine.run("decide", partial(_decide, config, threshold), {"pairs": sampled["pairs"]}, tasks)

    stages, told = [stage], engine.collect(stage, "decisions", "implied")
    if "implied" in told and column(told["implied"], "pairs").any():
        values = {"records": [file.records for file in files]}
        at_a = engine.defer("decide", partial(_implied_at_a, config), {**values, "pairs": stage["unscored"]}, shards)
        stages.append(engine.run("decide", partial(_implied_at_b, config), {**values, "pairs": at_a["pairs"]}, shards))
    tables = {name: [one[name] for one in stages] for name in ("links", "candidates")}
    tables |= {"draws": [sampled["draws"]]} if config.partitioning.draws else {}
    return Formed(stage, tables, Decisions.of(told.get("decisions")), float(together[1].sum() - alone[1].sum()))


def _probabilities(engine: Engine, stage: Stage) -> Array:
    return histogram_in(engine.collect(stage, "tally").get("tally"), "probabilities")


def _end(config: Clustering, side: str, task: int, inbox: Inbox, numbers: Array) -> dict[str, Array]:
    """What clustering needs to know of one end of each pair. An earlier entity stands as one of its records."""
    records, ones = inbox["records"], np.ones(len(numbers), np.int64)
    group = {
        "node": numbers.copy(),
        "size": ones.copy(),
        "files": config.partitioning.bits_of(numbers),
        "entity": -ones,
    }
    copies = {"first": numbers.copy(), "copies": ones.copy()}
    for port, columns in (("earlier", group), ("copies", copies)):
        if port in inbox:
            place = position_in(column(inbox[port], "b"), numbers)
            for name, values in columns.items():
                values[place >= 0] = column(inbox[port], name)[place[place >= 0]]
    output = output_columns(records, rows_of(records, numbers), config.format.outputs[0])
    found = {**group, **copies, "output": output, "record": numbers}
    if fields := config.partitioning.must_agree:
        found["agreeing"] = values_of(fields, inbox["values"], rows_of(inbox["values"], numbers))
    return {f"{name}_{side}": values for name, values in found.items()}


def _at_a(config: Clustering, duplicate_odds: list[float | None], task: int, inbox: Inbox) -> Iterator[Parcel]:
    parts = [(inbox[str(k)], odds, "scored") for k, odds in enumerate(duplicate_odds) if str(k) in inbox]
    for kind, given in (("known", config.known), ("answered", config.answered)):
        parts.append((given.filter(shard_of(column(given, "a")) == task), None, kind))
    if "surplus" in inbox:
        parts.append((_as_candidates(inbox["surplus"]), None, "follows"))
    if "earlier" in inbox and config.partitioning.must_agree:
        # Each member is paired with its entity's node, so that its values reach whichever task has that entity.
        members = inbox["earlier"].filter(column(inbox["earlier"], "size") > 1)
        parts.append((_as_candidates(to_table(a=members["b"], b=members["node"])), None, "member"))
    for pairs, odds, kind in parts:
        columns = {name: column(pairs, name) for name in pairs.column_names}
        a, b = columns.pop("a"), columns["b"]
        if odds is not None:
            record_and_file = a * len(config.partitioning.sources) + config.partitioning.file_of(b)
            tied, columns["probability"], _ = settle(
                record_and_file, b, columns["weight"], columns["probability"], odds
            )
            columns["tie"] = columns["tie"] | tied
        columns |= {name: np.full(len(a), kind == name) for name in ("known", "follows")}
        columns["answer"] = np.where(columns["probability"] > 0.5, 1, -1).astype(np.int8) * np.int8(kind == "answered")
        yield from scatter("pairs", to_table(**columns, **_end(config, "a", task, inbox, a)), shard_of(b))


def _as_candidates(pairs: pa.Table) -> pa.Table:
    """With no probability. Surplus copies get theirs once the first copy's entity is sampled."""
    zeros = np.zeros(len(pairs))
    return candidate_table(
        column(pairs, "a"), column(pairs, "b"), zeros.astype(np.int64), zeros, zeros, zeros, zeros > 0
    )


def _at_b(config: Clustering, task: int, inbox: Inbox) -> Iterator[Parcel]:
    if "pairs" not in inbox:
        return
    # Within one file a pair comes in both orders, with each record's own u; their probabilities are averaged.
    pair, first = numbered(column(inbox["pairs"], "record_a"), column(inbox["pairs"], "b"))
    pairs = inbox["pairs"].take(first)
    columns = {name: pairs[name] for name in pairs.column_names}
    for name in ("probability", "no_match", "weight"):
        columns[name] = sum_by(pair, column(inbox["pairs"], name), len(first)) / np.bincount(pair)
    columns |= _end(config, "b", task, inbox, column(pairs, "b"))
    columns["a"], columns["b"] = columns.pop("node_a"), columns.pop("node_b")
    yield from scatter("pairs", to_table(**columns), shard_of(columns["b"]))
    yield report("tally", probabilities=losses.histogram(columns["probability"]).ravel())


def _edges(least: float, task: int, inbox: Inbox) -> Iterator[Parcel]:
    pairs = inbox["pairs"]
    yield Parcel("edges", task, pairs.select(["a", "b"]), np.flatnonzero(column(pairs, "probability") >= least))


def _decide(config: Clustering, threshold: float, task: int, inbox: Inbox) -> Iterator[Parcel]:
    pairs, nodes = inbox["pairs"], Nodes(inbox["pairs"])
    (a, b), probability = nodes.ends, column(pairs, "probability")
    tie, known, follows, listed = (column(pairs, name) for name in ("tie", "known", "follows", "listed"))
    root = entities_at(threshold, nodes.own("files"), a, b, probability, tie, follows)

    # An entity keeps the lowest of its earlier ids, and any new id is higher than those.
    earlier = nodes.own("entity")
    entity = np.full(len(root), np.iinfo(np.int64).max)
    np.minimum.at(entity, root, np.where(earlier >= 0, earlier, entity_of(nodes.numbers, config.first_entity)))
    entity, joined = entity[root], np.bincount(root)[root] > 1
    new = np.flatnonzero(joined & (earlier < 0))
    yield from scatter("members", to_table(b=nodes.numbers, entity=entity), shard_of(nodes.numbers[new]), new)
    yield Parcel(
        "merges", 0, to_table(entity=earlier, into=entity), np.flatnonzero((earlier >= 0) & (earlier != entity))
    )

    together = root[a] == root[b]
    listed = listed | (together & is_new(pairs))  # Even if it is below the least probability of a candidate.
    found = verdicts.of_entities(config.decision, together=together, probability=probability, known=known)
    link, review = listed & found.link, listed & found.review
    outweighed = np.count_nonzero(column(pairs, "answer") == np.where(together, -1, 1))
    yield report("unmet", known=np.count_nonzero(known & (together != (probability > 0))), answered=outweighed)
    yield Decisions.tally(probability[listed], link[listed], review, int((tie & ~link).sum()) // 2)

    pairs, scored = with_columns(pairs, link=link, review=review), column(pairs, "scored")
    yield tally_patterns(column(pairs, "pattern")[link & scored & ~known])
    yield from _shown(config, task, pairs.filter(listed & scored))
    unscored = np.flatnonzero(listed & ~scored)
    yield from scatter("unscored", pairs, shard_of(column(pairs, "record_a")[unscored]), unscored)
    yield report("implied", pairs=len(unscored))


def _shown(config: Clustering, task: int, pairs: pa.Table) -> Iterator[Parcel]:
    link, review = column(pairs, "link"), column(pairs, "review")
    pairs = config.partitioning.first_file_first(pairs)
    yield Parcel("candidates", task, config.format.candidates(pairs, link, review))
    yield Parcel("links", task, config.format.links(pairs), np.flatnonzero(link))


def _values(config: Clustering, side: str, inbox: Inbox) -> pa.Array:
    records = inbox["records"]
    return values_of(config.fields, records, rows_of(records, column(inbox["pairs"], f"record_{side}")))


def _implied_at_a(config: Clustering, task: int, inbox: Inbox) -> Iterator[Parcel]:
    if "pairs" in inbox:
        pairs = with_columns(inbox["pairs"], values=_values(config, "a", inbox))
        yield from scatter("pairs", pairs, shard_of(column(pairs, "record_b")))


def _implied_at_b(config: Clustering, task: int, inbox: Inbox) -> Iterator[Parcel]:
    if "pairs" in inbox:
        pairs, rows = inbox["pairs"], np.arange(len(inbox["pairs"]))
        of_a, of_b = map(as_records, (pairs["values"].combine_chunks(), _values(config, "b", inbox)))
        pattern = PairScorer(config.fields, of_a, of_b).patterns(rows, rows)
        weight = (
            config.pruning_rule.log_ratio(config.format.layout, pattern) if config.pruning_rule else np.zeros(len(rows))
        )
        yield from _shown(config, task, with_columns(pairs, pattern=pattern, weight=weight))
