"""Comparing a sample of records with a whole file. The sample goes to each shard; the file does not move."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from sparklink import hashing
from sparklink.blocking.rules import Rule
from sparklink.blocking.selection import chunks_of_rule
from sparklink.compare.cells import Cells, Sieve
from sparklink.compare.chunk import block_sizes, compare_chunk
from sparklink.compare.fields import Field, layout_of
from sparklink.compare.patterns import Layout, Totals
from sparklink.compare.tally import Counting
from sparklink.engines.base import Engine
from sparklink.engines.parcels import Inbox, Parcel, column, from_table, gather, scatter, to_table
from sparklink.models.pack import Pilot
from sparklink.pipeline.files import NUMBER, File, all_shards
from sparklink.segments import numbered, position_in, sum_by

MOST_PATTERNS = 30_000
"""Past this, a pilot's totals are a weighted sample of the patterns."""

_SHARDS_FOR_DRIVER = 4
_PORTS = ("cells", "records", "totals")


@dataclass(frozen=True)
class Probe:
    """A sample and the file that it is compared with."""

    sample: pa.Table
    file: File
    rules: tuple[Rule, ...] = (Rule(),)
    apart: tuple[Rule, ...] = ()
    rest: float = 0.0
    """The share of the file that stands for the pairs that meet no rule."""
    in_blocks: bool = False
    """Whether n_A is the record's block's, and not the file's."""


@dataclass(frozen=True)
class _Order:
    """A probe as a task sees it."""

    sample: pa.Table
    source: str
    count: int
    rules: tuple[Rule, ...]
    apart: tuple[Rule, ...]
    rest: float
    in_blocks: bool


def count_pilots(engine: Engine, fields: Sequence[Field], sieve: Sieve, probes: Sequence[Probe]) -> list[Pilot]:
    """Run the probes as one stage. A record is never compared with itself."""
    layout, files = layout_of(fields), [probe.file for probe in probes]
    orders = [_Order(p.sample, p.file.source, p.file.count, p.rules, p.apart, p.rest, p.in_blocks) for p in probes]
    inputs = {file.source: file.records for file in files}
    mergers = min(all_shards(files) // _SHARDS_FOR_DRIVER, 64)
    task = partial(_count, fields, sieve, orders, max(mergers, 1))
    stage = engine.run("pilot", task, inputs, all_shards(files), lasting=True)
    ports = [f"{port}{k}" for port in _PORTS for k in range(len(probes))]
    merge = partial(_merge, layout, sieve)
    if mergers > 1:
        stage = engine.run("pilot", merge, {port: stage[port] for port in ports}, mergers)
    found = gather((parcel.port, parcel.table) for parcel in merge(0, engine.collect(stage, *ports)))
    return [_pilot(layout, probe, *(found.get(f"{port}{k}") for port in _PORTS)) for k, probe in enumerate(probes)]


def _count(
    fields: Sequence[Field], sieve: Sieve, orders: Sequence[_Order], mergers: int, task: int, inbox: Inbox
) -> Iterator[Parcel]:
    for k, order in enumerate(orders):
        if order.source not in inbox:
            continue
        shard, sample = inbox[order.source], order.sample
        rounds = [(shard, order.rules[:r], rule, sieve, 1.0) for r, rule in enumerate(order.rules)]
        if order.rest:
            some = shard.filter(hashing.uniform(sieve.seed, 2, column(shard, NUMBER)) < order.rest)
            rounds.append((some, order.rules, Rule(), replace(sieve, floor=np.inf), 1 / order.rest))
        for records, earlier, rule, its_sieve, scale in rounds:
            counting = Counting(layout_of(fields), its_sieve, margins=True)
            sides = records, column(records, NUMBER), sample, column(sample, NUMBER)
            for chunk in chunks_of_rule(*sides, rule, earlier + order.apart):
                n_a = (
                    block_sizes(chunk) * order.count / len(shard)
                    if order.in_blocks
                    else np.full(len(sample), order.count)
                )
                counts = compare_chunk(fields, chunk, counting, np.zeros(len(sample), np.int64), n_a)
                totals = _thinned(counting.layout, sieve, replace(counts.totals, count=counts.totals.count * scale))
                met = np.flatnonzero(counts.seen)
                seen = to_table(
                    b=chunk.b.numbers[met],
                    seen=counts.seen[met] * scale,
                    margins=(counts.margins[met] * scale).astype(np.float32),
                )
                yield from scatter(f"cells{k}", to_table(**vars(counts.cells)), hashing.bucket(mergers, counts.cells.b))
                yield from scatter(f"records{k}", seen, hashing.bucket(mergers, chunk.b.numbers[met]))
                yield from scatter(f"totals{k}", to_table(**vars(totals)), hashing.bucket(mergers, totals.pattern))


def _merge(layout: Layout, sieve: Sieve, task: int, inbox: Inbox) -> Iterator[Parcel]:
    for port, table in inbox.items():
        if port.startswith("cells"):
            table = to_table(**vars(from_table(Cells, table).merged(sieve.seed, sieve.most_ids)))
        elif port.startswith("totals"):
            table = to_table(**vars(_thinned(layout, sieve, from_table(Totals, table).merged())))
        else:
            record, first = numbered(column(table, "b"))
            sums = {name: sum_by(record, column(table, name), len(first)) for name in ("seen", "margins")}
            table = to_table(b=column(table, "b")[first], **sums)
        yield Parcel(port, 0, table)


def _thinned(layout: Layout, sieve: Sieve, totals: Totals) -> Totals:
    """At most `MOST_PATTERNS` rows with the same expected counts; those that look like matches are favoured."""
    if len(totals.count) <= MOST_PATTERNS:
        return totals
    looks = np.exp(sieve.log_ratio(layout, totals.pattern) / 2)
    size = totals.count / totals.count.sum() + totals.count * looks / (totals.count * looks).sum()
    priority = size / hashing.uniform(sieve.seed, totals.pattern, totals.count.astype(np.float64).view(np.int64))
    cut = np.partition(priority, -MOST_PATTERNS - 1)[-MOST_PATTERNS - 1]
    kept = priority > cut
    return Totals(totals.group[kept], totals.pattern[kept], (totals.count * np.maximum(cut / size, 1))[kept])


def _pilot(
    layout: Layout, probe: Probe, cells: pa.Table | None, records: pa.Table | None, totals: pa.Table | None
) -> Pilot:
    numbers, found = column(probe.sample, NUMBER), from_table(Cells, cells)
    n_a, margins = np.zeros(len(numbers)), np.zeros((len(numbers), layout.width))
    if records is not None:
        rows = position_in(numbers, column(records, "b"))
        n_a[rows], margins[rows] = column(records, "seen"), column(records, "margins")
    if not probe.in_blocks:
        n_a[:] = probe.file.count
    return Pilot(layout, replace(found, b=position_in(numbers, found.b)), from_table(Totals, totals), n_a, margins)
