"""From candidates to links. Pairs visit A's shards, then B's; only contested ones go further."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparklink.decide import losses, verdicts
from sparklink.decide.assignment import is_alone
from sparklink.decide.rivals import settle
from sparklink.engines.base import Engine, Port, Stage
from sparklink.engines.parcels import Inbox, Parcel, column, scatter, to_table
from sparklink.models.base import Links
from sparklink.pipeline.data.outcome import Decisions, histogram_in, tally_patterns
from sparklink.pipeline.data.shards import File, all_shards, report, shard_of
from sparklink.pipeline.data.tables import PairFormat, with_decisions, with_output
from sparklink.pipeline.deciding.components import by_component
from sparklink.pipeline.deciding.entity_ids import entity_of
from sparklink.segments import Array, numbered

NOTABLE_TIE = 0.2
"""The summary counts a record's tie if its pairs are likelier than this, and so not one among hopeless candidates."""


@dataclass(frozen=True)
class Deciding:
    """Everything that the decisions depend on."""

    decision: losses.Decision
    links: Links
    duplicate_odds: float
    """The prior odds that one given record of B is a copy of another."""
    known: pa.Table
    """Candidates that did not come from a sampler."""
    format: PairFormat
    rescale: bool
    """Whether a record of A's probabilities may add up to more than 1 by an approximation, and are then scaled down."""


@dataclass(frozen=True)
class Decided:
    stage: Stage
    """Ports: `links` and `candidates` as users see them, the candidates' `ends`, `linked` pairs at both shards, and
    the links' `patterns`."""
    decisions: Decisions


def decide(engine: Engine, config: Deciding, a: File, b: File, candidates: Port) -> Decided:
    shards = all_shards([a, b])
    at_a = engine.defer("decide", partial(_at_a, config), {"records": a.outputs, "pairs": candidates}, len(a.shards))
    at_b = engine.run("decide", partial(_at_b, config), {"pairs": at_a["pairs"]}, len(b.shards))
    tallies = [engine.collect(at_b, "tally").get("tally")]
    inputs = {"records": b.outputs, "pairs": at_b["pairs"]}
    if tallies[0] is not None and (count := int(column(tallies[0], "contested").sum())):
        contested, tasks = by_component(engine, at_b["contested"], at_b["contested"], count, shards)
        assigned = engine.run("decide", partial(_assign, config.links), {"pairs": contested}, tasks)
        inputs["won"] = assigned["won"]
        tallies += [engine.collect(assigned, "tally")["tally"]] if config.decision.fdr else []
    lowest = 0
    if config.decision.fdr and tallies[0] is not None:
        lowest = losses.lowest_bin(
            np.sum([histogram_in(tally, "won") for tally in tallies], axis=0), config.decision.fdr
        )
    stage = engine.run("decide", partial(_finish, config, lowest), inputs, len(b.shards))
    return Decided(stage, Decisions.of(engine.collect(stage, "decisions").get("decisions")))


def _at_a(config: Deciding, task: int, inbox: Inbox) -> Iterator[Parcel]:
    known = config.known.filter(shard_of(column(config.known, "a")) == task)
    pairs = pa.concat_tables([known, *([inbox["pairs"]] if "pairs" in inbox else [])]).combine_chunks()
    if not len(pairs):
        return
    a, b, probability, no_match, weight, tie = (
        column(pairs, name) for name in ("a", "b", "probability", "no_match", "weight", "tie")
    )
    if config.links == "one-to-one":
        tied, settled, _ = settle(a, b, weight, probability, config.duplicate_odds)
        if config.rescale:
            record = numbered(a)[0]
            settled = settled / np.maximum(np.bincount(record, settled), 1)[record]
        tie, no_match, probability = tie | tied, np.clip(no_match + probability - settled, 0, 1), settled
    gain = config.decision.gain(probability, no_match, tie)
    table = to_table(
        a=a,
        b=b,
        pattern=pairs["pattern"],
        probability=probability,
        no_match=no_match,
        weight=weight,
        tie=tie,
        household_weight=pairs["household_weight"],
        known=np.arange(len(pairs)) < len(known),
        gain=gain,
        alone=is_alone(a, gain > 0) | (config.links != "one-to-one"),
    )
    yield from scatter("pairs", with_output(table, "a", inbox["records"], config.format.outputs[0]), shard_of(b))


def _at_b(config: Deciding, task: int, inbox: Inbox) -> Iterator[Parcel]:
    pairs = inbox["pairs"]
    contends = column(pairs, "gain") > 0
    won = (
        contends & column(pairs, "alone") & (is_alone(column(pairs, "b"), contends) | (config.links == "many-to-many"))
    )
    yield Parcel("pairs", task, pairs.append_column("won", pa.array(won)))
    contested = pairs.select(["a", "b", "gain", "weight", "probability"]).append_column(
        "row", pa.array(np.arange(len(pairs)))
    )
    yield Parcel("contested", task, contested, np.flatnonzero(contends & ~won))
    yield report(
        "tally", contested=np.sum(contends & ~won), won=losses.histogram(column(pairs, "probability")[won]).ravel()
    )


def _assign(links: Links, task: int, inbox: Inbox) -> Iterator[Parcel]:
    pairs = inbox["pairs"]
    a, b, gain, weight, probability = (column(pairs, name) for name in ("a", "b", "gain", "weight", "probability"))
    won = np.flatnonzero(verdicts.winners(links, a, b, gain, weight))
    yield from scatter("won", pairs.select(["row"]), shard_of(b[won]), won)
    yield report("tally", won=losses.histogram(probability[won]).ravel())


def _finish(config: Deciding, lowest_bin: int, task: int, inbox: Inbox) -> Iterator[Parcel]:
    if "pairs" not in inbox:
        return
    pairs, records = inbox["pairs"], inbox["records"]
    a, b, probability = (column(pairs, name) for name in ("a", "b", "probability"))
    won, no_match = column(pairs, "won").copy(), column(pairs, "no_match")
    if "won" in inbox:
        won[column(inbox["won"], "row")] = True
    found = verdicts.of_links(
        config.decision, config.links, won, lowest_bin, b=b, probability=probability, no_match=no_match
    )
    link, review, is_open = found.link, found.review, losses.is_open(b, found.link, config.links != "many-to-many")
    order = np.lexsort((a, -probability, b))
    pairs = with_output(pairs, "b", records, config.format.outputs[1])
    yield Parcel("candidates", task, config.format.candidates(pairs, link, review), order)
    yield Parcel("ends", task, pairs.select(["a", "b"]), order)
    yield Parcel("links", task, config.format.links(pairs), order[link[order]])
    linked = to_table(a=a[link], b=b[link], entity=entity_of(a[link]))
    yield Parcel("linked", task, linked)
    yield from scatter("linked_a", linked.select(["a"]), shard_of(a[link]))
    yield _tally(pairs, b, link, review, is_open)
    yield tally_patterns(column(pairs, "pattern")[link & ~column(pairs, "known")])


def _tally(pairs: pa.Table, b: Array, link: Array, review: Array, is_open: Array) -> Parcel:
    probability = column(pairs, "probability")
    ties = len(np.unique(b[column(pairs, "tie") & is_open & (probability > NOTABLE_TIE)]))
    return Decisions.tally(probability, link, review, ties)


def all_passes(engine: Engine, links: Links, decided: Sequence[Decided], b: File) -> Decided:
    """The port `candidates` with each pair once, as the last pass that scored it has it."""
    if len(decided) == 1:
        return decided[0]
    inputs = {port: [one.stage[port] for one in decided] for port in ("candidates", "ends")}
    stage = engine.run("decide", partial(_last_word, links), inputs, len(b.shards))
    return Decided(stage, Decisions.of(engine.collect(stage, "decisions").get("decisions")))


def _last_word(links: Links, task: int, inbox: Inbox) -> Iterator[Parcel]:
    a, b = (column(inbox["ends"], side) for side in "ab")
    rows = len(a) - 1 - numbered(a[::-1], b[::-1])[1][::-1]
    pairs, b = inbox["candidates"].take(rows), b[rows]
    link, review = (pc.equal(pairs["decision"], word).to_numpy() for word in ("link", "review"))
    is_open = losses.is_open(b, link, links != "many-to-many")
    yield Parcel("candidates", task, with_decisions(pairs, link, review & is_open))
    yield _tally(pairs, b, link, review & is_open, is_open)
