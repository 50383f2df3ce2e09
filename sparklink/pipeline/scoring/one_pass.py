"""One comparison of two files: pilot, plan, compare, merge and sample."""

from dataclasses import dataclass, replace

import numpy as np

from sparklink.blocking.tasks import Census
from sparklink.compare.patterns import Totals
from sparklink.engines.base import Engine, Stage
from sparklink.engines.parcels import Inbox, column
from sparklink.errors import in_words
from sparklink.pipeline.data.known import Known
from sparklink.pipeline.data.shards import File
from sparklink.pipeline.scoring import task_design as design
from sparklink.pipeline.scoring.block_sizes import count_blocks, refuse_too_many, within_reach
from sparklink.pipeline.scoring.compare import Comparison, compare, pooled_totals
from sparklink.pipeline.scoring.infer import Sampling, sample
from sparklink.pipeline.scoring.merge import Merge, merge
from sparklink.pipeline.scoring.pilot import Piloted, run_pilot
from sparklink.pipeline.scoring.term_frequencies import count_values
from sparklink.segments import Array
from sparklink.spec.job import Job
from sparklink.spec.passes import Pass, with_sizes


@dataclass(frozen=True)
class Planned:
    """All that is known before the pairs are compared."""

    one: Pass
    a: File
    b: File
    reached: File
    """A, without records that no rule can pair with any of B's, if it was worth leaving those out."""
    piloted: Piloted
    censuses: list[Census]
    comparison: Comparison


@dataclass(frozen=True)
class Scored:
    planned: Planned
    number: int
    """The pass, from 1."""
    sampled: Stage
    compared: Inbox
    """What the comparison told the driver."""
    sums: Inbox
    """What the samplers told the driver."""

    @property
    def orders(self) -> int:
        """A file that is compared with itself has each pair in both orders."""
        return 2 if self.planned.one.setting.one_file else 1

    @property
    def pairs(self) -> int:
        return int(column(self.compared["pairs"], "pairs").sum()) // self.orders if "pairs" in self.compared else 0

    @property
    def chains(self) -> Array:
        """(chains, draws) The matches among the compared pairs."""
        if "sums" not in self.sums:
            return np.zeros((1, 1))
        sums = self.sums["sums"]
        return column(sums, "overlap").sum(axis=0).reshape(column(sums, "chains")[0], -1) / self.orders

    def matches(self, rng: np.random.Generator) -> Array:
        """Draws of the matches among all pairs: those found, and those that blocking lost."""
        planned, piloted, draws = self.planned, self.planned.piloted, self.chains.ravel()
        if piloted.lost and piloted.pilot and draws.mean() < 0.1 * piloted.fit.matches:  # Too few to scale up.
            draws = draws + piloted.lost * planned.b.count / len(piloted.pilot.n_a) / self.orders
        elif piloted.lost:
            draws = draws / rng.beta(max(piloted.seen - piloted.lost, 0) + 1, piloted.lost, len(draws))
        one_to_one = planned.one.setting.links == "one-to-one"
        return np.minimum(draws, min(planned.a.count, planned.b.count)) if one_to_one else draws


def plan_pass(
    engine: Engine, job: Job, one: Pass, a: File, b: File, seed: int, saved: Piloted | None, limit: float
) -> Planned:
    """`saved` takes the pilot's place. More than `limit` pairs are refused."""
    one, piloted = with_sizes(saved.one if saved else one, a.count, b.count, a is b), saved
    # Rules that need nothing from the pilot are counted first, so that a hopeless job is refused at once.
    if not saved and (not one.rules or one.rules_need_sample):
        piloted = run_pilot(engine, one, a, b, job.limits, seed)
        one = piloted.one
    reached = within_reach(engine, one.rules, a, b)
    censuses = count_blocks(engine, one.rules, reached, b)
    refuse_too_many(censuses, one.rules, limit)
    piloted = replace(piloted, one=one) if piloted else run_pilot(engine, one, a, b, job.limits, seed)
    if piloted.pilot:
        for field, pairs in zip(one.fields, one.layout.by_field(piloted.pilot.level_pairs), strict=True):
            if empty := [repr(label) for label, count in zip(field.labels, pairs, strict=True) if not count]:
                engine.progress.note(f"field {field.name!r}: no pair of the pilot is at the level {in_words(empty)}")
    comparison = design.design_comparison(job, piloted.one, piloted, censuses, seed)
    return Planned(piloted.one, a, b, reached, piloted, censuses, comparison)


def score_pass(engine: Engine, job: Job, planned: Planned, known: Known, number: int, seed: int) -> Scored:
    one, a, b, comparison, fit = planned.one, planned.a, planned.b, planned.comparison, planned.piloted.fit
    model, setting, needs = one.model, one.setting, one.needs

    compared = compare(engine, comparison, planned.reached, b)

    margins = link_odds = None
    if needs.own_u and not comparison.counting.margins:
        margins = count_values(engine, one.fields, a, b, comparison.slices, seed)
    if needs.exclusive and (comparison.packing.parts > 1).any():
        link_odds = fit.match_rate / (1 - fit.match_rate) / max(1 - fit.match_rate * b.count / a.count, 0.01)
    prune, traits = design.pruning(job, planned.censuses), model.traits(setting)
    merging = Merge(comparison, prune, needs, fit.adjustment, traits, known, setting.links, setting.one_file, link_odds)
    packs = merge(engine, merging, b, compared, margins)

    totals = planned.piloted.pilot.totals.pooled() if planned.piloted.pilot else Totals.joined([])
    totals = pooled_totals(engine, compared) if needs.pooled_totals else totals
    with engine.step("sample"):
        pooled = model.pool(setting, fit, totals, np.random.default_rng(seed))
    sampling = Sampling(model, setting, fit, pooled, comparison.packing, one.decision.min_probability, seed, number)
    sampled = sample(engine, sampling, packs)
    return Scored(
        planned,
        number,
        sampled,
        engine.collect(compared, "pairs", "commonest"),
        engine.collect(sampled, "sums", "troubled"),
    )
