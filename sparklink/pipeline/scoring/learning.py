"""Scoring with answers: once to see what the model thinks of the answered pairs, and again with its correction."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sparklink.compare.fields import PairScorer
from sparklink.engines.base import Engine
from sparklink.engines.parcels import Inbox, Parcel, column, to_table
from sparklink.errors import InputError
from sparklink.hashing import mix
from sparklink.models.core.correction import Answers, Correction, log_match_rate, log_odds_of
from sparklink.models.registry import DEFAULT
from sparklink.pipeline.data.known import Known, KnownRecords
from sparklink.pipeline.data.shards import all_shards, shard_of
from sparklink.pipeline.scoring.one_pass import Planned, Scored, score_pass
from sparklink.pipeline.scoring.task_design import design_comparison
from sparklink.segments import Array, position_in
from sparklink.spec.job import Job
from sparklink.spec.passes import passes_of


def check_teachable(job: Job) -> None:
    if len(job.passes) > 1 or passes_of(job)[0].method.name != DEFAULT:
        raise InputError(f"answers can teach only the model {DEFAULT}, in a single pass; give them as `known` instead")


def score_taught(
    engine: Engine,
    job: Job,
    plans: Sequence[Planned],
    known: Sequence[Known],
    answers: KnownRecords | None,
    number: int,
    seed: int,
) -> list[Scored]:
    """`score_pass` for each comparison of one pass, with its `known` pairs. All of them share one correction."""
    if answers and plans:
        plans = _corrected(engine, job, plans, answers, seed)
    return [score_pass(engine, job, one, its, number, seed) for one, its in zip(plans, known, strict=True)]


def _corrected(engine: Engine, job: Job, plans: Sequence[Planned], answers: KnownRecords, seed: int) -> list[Planned]:
    earlier, link_pass = plans[0].pilot_result.fit.correction, plans[0].link_pass
    numbers, rows = answers.numbers.reshape(2, -1), np.arange(len(answers.pair))
    pattern = PairScorer(link_pass.fields, answers.first, answers.second).patterns(rows, rows)
    log_odds, rates = np.full(len(rows), np.nan), []
    for planned in plans:
        scored = score_pass(engine, job, _with(job, planned, seed, correction=None), Known.nothing(), 1, seed)
        matches, links = float(scored.chains.mean()) * scored.orders, planned.link_pass.context.links
        rates.append(log_match_rate(matches, planned.a.count, planned.b.count, links))
        log_odds = np.fmax(log_odds, _log_odds(engine, scored, numbers, pattern, rates[-1]))
    told = Answers(*(one[~np.isnan(log_odds)] for one in (answers.pair, pattern, log_odds, answers.is_match)))
    correction = Correction.learn(link_pass.layout, earlier.answers.then(told) if earlier else told)
    unchanged = "leave the model unchanged: they show no kind of pair that it gets wrong, which does not confirm it"
    outcome = "correct the model" if correction.weights.any() else unchanged
    engine.progress.note(f"{len(correction.answers.pair):,} answers {outcome}")
    return [
        _with(job, one, seed, correction=correction, log_match_rate=rate)
        for one, rate in zip(plans, rates, strict=True)
    ]


def _with(job: Job, planned: Planned, seed: int, **changes: Any) -> Planned:
    pilot_result = replace(planned.pilot_result, fit=replace(planned.pilot_result.fit, **changes))
    comparison = design_comparison(job, planned.link_pass, pilot_result, planned.blocks_by_rule, seed)
    return replace(planned, pilot_result=pilot_result, comparison=comparison)


def _log_odds(engine: Engine, scored: Scored, numbers: Array, pattern: Array, log_rate: float) -> Array:
    """Of each answered pair; NaN if it is not of this comparison's files."""
    planned, wanted = scored.planned, _unordered(*numbers)
    inputs = {"pairs": scored.found["candidates"]}
    stage = engine.run("sample", partial(_look_up, wanted), inputs, all_shards([planned.a, planned.b]))
    weight = planned.comparison.counting.pruning_rule.log_ratio(planned.link_pass.layout, pattern)
    probability = np.zeros(len(wanted))
    if (found := engine.collect(stage, "found").get("found")) is not None:
        means = found.to_pandas().groupby("place").mean()  # In one file, a pair comes in both orders.
        weight[means.index], probability[means.index] = means["weight"], means["probability"]
    pairwise = planned.link_pass.context.links == "many-to-many"
    log_odds = log_odds_of(weight + log_rate - np.log(planned.a.count), probability, pairwise)
    in_a, in_b = (np.isin(shard_of(numbers), file.shards) for file in (planned.a, planned.b))
    return np.where((in_a & in_b[::-1]).any(axis=0), log_odds, np.nan)


def _unordered(a: Array, b: Array) -> Array:
    return mix(np.minimum(a, b), np.maximum(a, b)).view(np.int64)


def _look_up(wanted: Array, task: int, inbox: Inbox) -> Iterator[Parcel]:
    pairs = inbox["pairs"]
    place = position_in(wanted, _unordered(column(pairs, "a"), column(pairs, "b")))
    found = to_table(place=place, weight=pairs["weight"], probability=pairs["probability"])
    yield Parcel("found", 0, found, np.flatnonzero(place >= 0))
