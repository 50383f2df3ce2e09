"""The samplers' stage: each task runs the model on one pack of blocks."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import pyarrow as pa

from sparklink.compare.cells import Cells
from sparklink.compare.patterns import Totals
from sparklink.decide.rivals import settle
from sparklink.engines.base import Engine, Port, Stage
from sparklink.engines.parcels import Inbox, Parcel, column, from_table, scatter, to_table
from sparklink.hashing import MISSING
from sparklink.models.base import Model, Setting
from sparklink.models.choices import safe_exp
from sparklink.models.pack import Fit, Pack, Posterior
from sparklink.models.trouble import TROUBLES, troubles
from sparklink.pipeline.files import home, report
from sparklink.pipeline.known import Known
from sparklink.pipeline.packing import EVERYTHING, Packing
from sparklink.segments import Array, numbered, position_in, sorted_by, sum_by

OWN_PARAMETERS = 500
"""Where u comes from all pairs, blocks with fewer records of B share their parameters."""

NAMED_BLOCKS = 5


@dataclass(frozen=True)
class Sampling:
    """Everything that the samplers depend on."""

    model: Model
    setting: Setting
    fit: Fit
    pooled: Any
    packing: Packing
    min_probability: float
    seed: int
    number: int
    """The pass, from 1."""


def sample(engine: Engine, how: Sampling, inputs: dict[str, Port]) -> Stage:
    """Ports: `candidates` at A's shards, `draws`, `blocks`, and for the driver `sums` and `troubled`."""
    return engine.run("sample", partial(_sample, how), inputs, how.packing.tasks, lasting=True)


def _sample(how: Sampling, task: int, inbox: Inbox) -> Iterator[Parcel]:
    if "records" not in inbox:
        return
    start = perf_counter()
    pack, numbers, blocks, known = _pack(how, inbox)
    posterior = how.model.infer(
        how.setting, pack, how.fit, how.pooled, np.random.default_rng([how.seed, how.number, task])
    )
    yield from _candidates(how, pack, numbers, known, posterior)
    if posterior.draws:
        rows = np.concatenate(posterior.draws)
        draw = np.repeat(np.arange(len(posterior.draws), dtype=np.int32), list(map(len, posterior.draws)))
        table = to_table(draw=draw, a=pack.cells.a[rows], b=numbers[pack.cells.b[rows]])
        yield from scatter("draws", table, home(pack.cells.a[rows]))
    yield from _blocks(how, task, pack, blocks, posterior, perf_counter() - start)


def _pack(how: Sampling, inbox: Inbox) -> tuple[Pack, Array, pa.Table, Array]:
    """The pack, its records' numbers, its blocks' names, and which rows are known matches."""
    records, setting, split = inbox["records"], how.setting, how.packing.split
    numbers, name = column(records, "b"), column(records, "block")
    by_file = how.model.needs(setting.links).scope == "file"
    if by_file:
        block = numbered(name)[0]
        name = np.where((np.bincount(block)[block] < OWN_PARAMETERS) & (name != EVERYTHING), MISSING, name)
    block, first = numbered(name)
    place = position_in(split.block, name[first])
    n_b = np.where(place < 0, np.bincount(block), np.append(split.n_b, 0)[place])
    totals = from_table(Totals, inbox.get("totals"))
    totals = Totals(position_in(name[first], totals.group), totals.pattern, totals.count)
    here = totals.group >= 0

    found = from_table(Cells, inbox.get("cells"))
    record = position_in(numbers, found.b)
    order = sorted_by(record, len(numbers))
    cells = Cells(record, found.a, found.pattern, found.pairs).take(order)
    log_ratio, known = (column(inbox["cells"], x)[order] if len(cells) else np.zeros(0) for x in ("log_ratio", "known"))
    free = np.ones(len(cells))
    if "rivals" in inbox:
        free = np.append(column(inbox["rivals"], "free"), 1)[position_in(column(inbox["rivals"], "a"), cells.a)]
    margins, traits = (
        column(records, x) if x in records.column_names else np.zeros((len(numbers), 0)) for x in ("margins", "traits")
    )
    pack = Pack(
        layout=setting.layout,
        n_a=column(records, "n_a")[first],
        n_b=n_b,
        links_elsewhere=by_file * how.fit.match_rate * (setting.n_b - n_b),
        totals=Totals(totals.group[here], totals.pattern[here], totals.count[here]).merged(),
        block=block,
        remainder=column(records, "remainder"),
        known=np.bincount(cells.b, known, len(numbers)) > 0,
        margins=margins,
        traits=traits,
        cells=cells,
        log_ratio=log_ratio,
        free=free,
    )
    names = [
        "rest" if one == MISSING else "all" if one == EVERYTHING else f"{one % 2**48:012x}"
        for one in name[first].tolist()
    ]
    keys = records["key"].take(pa.array(first, mask=name[first] == MISSING))
    return pack, numbers, pa.table({"block": names, "key": keys}), known.astype(bool)


def _candidates(how: Sampling, pack: Pack, numbers: Array, known: Array, posterior: Posterior) -> Iterator[Parcel]:
    cells, setting = pack.cells, how.setting
    rows = np.flatnonzero((posterior.probability >= how.min_probability) & ~known)
    a, b, weight, probability = (
        cells.a[rows],
        numbers[cells.b[rows]],
        posterior.weight[rows],
        posterior.probability[rows],
    )
    tied = np.zeros(len(rows), dtype=bool)
    if setting.links != "many-to-many":
        tied, probability, copies = settle(b, a, weight, probability, how.fit.copies[0] / setting.n_a)
        # A cell's only named record still ties with its unnamed ones.
        tied |= ((cells.pairs[cells.firsts] > cells.named)[cells.cell[rows]]) & (copies == 0)
    if setting.one_file:
        a, b = np.minimum(a, b), np.maximum(a, b)
    table = candidate_table(a, b, cells.pattern[rows], probability, posterior.no_match[rows], weight, tied)
    yield from scatter("candidates", table, home(a))


def candidate_table(
    a: Array, b: Array, pattern: Array, probability: Array, no_match: Array, weight: Array, tie: Array
) -> pa.Table:
    return to_table(
        a=a, b=b, pattern=pattern, probability=np.minimum(probability, 1.0), no_match=no_match, weight=weight, tie=tie
    )


def known_candidates(known: Known, weight: Array) -> pa.Table:
    """Known matches are certain, whatever the rules and the model."""
    rows = np.flatnonzero(known.is_match)
    certain = np.ones(len(rows))
    return candidate_table(
        known.a[rows], known.b[rows], known.pattern[rows], certain, 0 * certain, weight[rows], certain < 0
    )


def _blocks(
    how: Sampling, task: int, pack: Pack, names: pa.Table, posterior: Posterior, seconds: float
) -> Iterator[Parcel]:
    fits, records = posterior.blocks, np.bincount(pack.block)
    rate = how.fit.match_rate
    odds = sum_by(pack.cells.b, safe_exp(pack.log_ratio), len(pack.block)) * rate / (1 - rate) / pack.n_a[pack.block]
    expected = np.minimum(sum_by(pack.block, odds / (1 + odds), pack.blocks), pack.n_a)
    most = {"one-to-one": np.minimum(pack.n_a, records), "many-to-one": records}.get(
        how.setting.links, np.inf * records
    )
    wrong = troubles(pack.layout, fits, expected, most)
    table = to_table(
        **{"pass": np.full(pack.blocks, how.number, np.int32)},
        block=names["block"],
        key=names["key"],
        task=np.full(pack.blocks, task, np.int32),
        records_a=pack.n_a,
        records_b=records,
        matches=fits.matches,
        match_rate=fits.match_rate,
        m=fits.m,
        u=fits.u,
        converged=fits.converged,
        r_hat=pa.array(fits.r_hat, from_pandas=True),
        effective_draws=pa.array(fits.effective_draws, from_pandas=True),
        trouble=pa.array(
            np.array([None, *TROUBLES], object)[(wrong * np.arange(1, len(TROUBLES) + 1)).max(axis=1)], pa.string()
        ),
        seconds=seconds * records / records.sum(),
    )
    yield Parcel("blocks", 0, table.cast(BLOCKS))
    for kind, its in enumerate(wrong.T):
        worst = np.flatnonzero(its)[np.argsort(-records[its], kind="stable")[:NAMED_BLOCKS]]
        yield Parcel("troubled", 0, to_table(kind=np.full(len(worst), kind), block=names["block"].take(worst)))
    pairs = pack.n_a * records * 1.0
    yield report(
        "sums",
        chains=len(posterior.overlap),
        overlap=posterior.overlap.ravel(),
        m=(fits.matches + 1e-9) @ fits.m,
        u=pairs @ fits.u,
        troubled=wrong.sum(axis=0),
        blocks=pack.blocks,
        r_hat=np.fmax.reduce(fits.r_hat),
    )


BLOCKS = pa.schema(
    {
        "pass": pa.int32(),
        "block": pa.string(),
        "key": pa.string(),
        "task": pa.int32(),
        "records_a": pa.int64(),
        "records_b": pa.int64(),
        "matches": pa.float64(),
        "match_rate": pa.float64(),
        "m": pa.list_(pa.float64()),
        "u": pa.list_(pa.float64()),
        "converged": pa.bool_(),
        "r_hat": pa.float64(),
        "effective_draws": pa.float64(),
        "trouble": pa.string(),
        "seconds": pa.float64(),
    }
)
