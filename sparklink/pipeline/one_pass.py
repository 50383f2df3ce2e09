"""One pass over two files: pilot, plan, compare, merge, sample, decide."""

from dataclasses import dataclass

import numpy as np

from sparklink.blocking.tasks import Census
from sparklink.engines.base import Engine, Stage
from sparklink.engines.parcels import Inbox
from sparklink.pipeline import design
from sparklink.pipeline.compare import Comparison, compare, pooled_totals
from sparklink.pipeline.decide import Decided, Deciding, decide
from sparklink.pipeline.files import File
from sparklink.pipeline.frequencies import count_values
from sparklink.pipeline.known import Known
from sparklink.pipeline.merge import Merge, merge
from sparklink.pipeline.pilot import Piloted, run_pilot
from sparklink.pipeline.plan import count_blocks, refuse_too_many
from sparklink.pipeline.sample import Sampling, known_candidates, sample
from sparklink.pipeline.tables import PairFormat
from sparklink.spec.job import Job
from sparklink.spec.passes import Pass, with_sizes


@dataclass(frozen=True)
class Planned:
    """All that is known of a pass before its pairs are compared."""

    one: Pass
    a: File
    b: File
    piloted: Piloted
    censuses: list[Census]
    comparison: Comparison


@dataclass(frozen=True)
class Finished:
    planned: Planned
    compared: Inbox
    """What the comparison told the driver."""
    pooled: object
    sampled: Stage
    sums: Inbox
    """What the samplers told the driver."""
    decided: Decided


def plan_pass(engine: Engine, job: Job, one: Pass, a: File, b: File, seed: int, refuse: bool = True) -> Planned:
    one, limit = with_sizes(one, a.count, b.count), job.limits.pairs if refuse else np.inf
    # Rules that need nothing from the pilot are counted first, so that a hopeless job is refused at once.
    ready = one.rules and not any(key.options.kmeans for rule in one.rules for key in rule.keys)
    censuses = count_blocks(engine, one.rules, a, b) if ready else []
    refuse_too_many(censuses, one.rules, limit)
    piloted = run_pilot(engine, one, a, b, job.limits, seed)
    one = piloted.one
    censuses = censuses or count_blocks(engine, one.rules, a, b)
    refuse_too_many(censuses, one.rules, limit)
    return Planned(one, a, b, piloted, censuses, design.design_comparison(job, one, piloted, censuses, seed))


def run_pass(engine: Engine, job: Job, planned: Planned, known: Known, pair_format: PairFormat, seed: int) -> Finished:
    one, a, b, comparison, fit = planned.one, planned.a, planned.b, planned.comparison, planned.piloted.fit
    model, setting, needs = one.model, one.setting, one.needs

    compared = compare(engine, comparison, a, b)

    frequencies = counts = None
    if needs.own_u and not comparison.counting.margins:
        frequencies, counts = count_values(engine, one.fields, a, b, comparison.slices, seed)
    link_odds = None
    if needs.exclusive and (comparison.packing.parts > 1).any():
        link_odds = fit.match_rate / (1 - fit.match_rate) / max(1 - fit.match_rate * b.count / a.count, 0.01)
    prune, traits = design.pruning(job, planned.censuses), model.traits(setting)
    merging = Merge(comparison, prune, needs, frequencies, traits, known, setting.links, link_odds)
    packs = merge(engine, merging, b, compared, counts)

    totals = pooled_totals(engine, compared) if needs.pooled_totals else planned.piloted.pilot.totals.pooled()
    with engine.step("sample"):
        pooled = model.pool(setting, fit, totals, np.random.default_rng(seed))
    least = one.decision.min_probability
    sampled = sample(
        engine, Sampling(model, setting, fit, pooled, comparison.packing, least, seed, pair_format.number), packs
    )

    certain = known_candidates(known, comparison.counting.sieve.log_ratio(one.layout, known.pattern))
    deciding = Deciding(one.decision, setting.links, fit.copies[1] / b.count, certain, pair_format)
    decided = decide(engine, deciding, a, b, sampled["candidates"])
    return Finished(
        planned,
        engine.collect(compared, "pairs", "commonest"),
        pooled,
        sampled,
        engine.collect(sampled, "sums", "troubled"),
        decided,
    )
