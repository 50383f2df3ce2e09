"""From the pilot and the blocks' sizes, what the comparison and the merge are to do."""

from collections.abc import Sequence

import numpy as np

from sparklink.blocking.rules import ALL_PAIRS, Rule, are_disjoint
from sparklink.blocking.tasks import Census, plan_tasks
from sparklink.compare.cells import ALL_IDS, Sieve, prune
from sparklink.compare.tally import Counting
from sparklink.models.core.link_choices import safe_exp
from sparklink.pipeline.data.shards import SHARD_RECORDS
from sparklink.pipeline.scoring.compare import Comparison
from sparklink.pipeline.scoring.packing import Packing
from sparklink.pipeline.scoring.pilot import Piloted
from sparklink.spec.job import Job
from sparklink.spec.passes import Pass

SMALL_JOB = 100_000
"""Up to this many pairs, nothing is pruned."""

HIGHEST_RATE, LOWEST_RATE = 0.95, 0.5
"""Pruning takes π to be within these, since one block's may be far from the pooled one."""

USUAL_ROWS = 20.0
"""Taken for a record's rows where there is no pilot to go by."""

NAME_ALL_ABOVE = 0.01
RARITY_ALLOWANCE = 30.0
"""How much lower the floor is when a chunk cannot know how rare a record's values are."""

_PROCESS_MB, _RECORDS_PER_MB, _ROWS_PER_MB = 250, 230, 3500


def pruning(job: Job, censuses: Sequence[Census]) -> float:
    return job.prune if sum(census.pairs for census in censuses) > SMALL_JOB else 0.0


def counts_own_margins(one: Pass, rules: Sequence[Rule]) -> bool:
    """Whether the comparison itself gives the margins that the model wants."""
    return one.needs.own_u and (one.needs.scope == "block" or (list(rules) == [ALL_PAIRS] and not one.apart))


def design_comparison(job: Job, one: Pass, piloted: Piloted, censuses: list[Census], seed: int) -> Comparison:
    needs, setting, fit, rules = one.needs, one.setting, piloted.fit, one.rules
    margins = counts_own_margins(one, rules)
    rate = float(np.clip(fit.match_rate, LOWEST_RATE, HIGHEST_RATE))
    sieve = Sieve(
        fit.m,
        fit.u,
        prior_odds=rate / (1 - rate),
        floor=pruning(job, censuses) / (RARITY_ALLOWANCE if needs.own_u and not margins else 1),
        own_u=margins,
        most_ids=job.sei or ALL_IDS,
        name_all_above=NAME_ALL_ABOVE if needs.pairwise else np.inf,
        seed=seed,
    )
    megabytes = job.limits.task_memory_mb - _PROCESS_MB
    compared_rows, merged_rows = _rows_per_record(one, piloted, sieve, sum(census.pairs for census in censuses))
    chunk_records = int(megabytes * _RECORDS_PER_MB * min(8 / len(one.fields), 1))
    most_records, most_sampled = (
        int(min(max(megabytes * _ROWS_PER_MB / rows, 1000), most))
        for rows, most in ((compared_rows, chunk_records), (merged_rows, 2 * chunk_records))
    )
    if are_disjoint(rules) and rules != (ALL_PAIRS,):
        packing = Packing.of_blocks(censuses[0], setting.n_b, most_sampled, needs.scope == "block")
    else:
        packing = Packing.of_one_block(setting.n_a, setting.n_b, most_sampled)
    return Comparison(
        fields=one.fields,
        rules=rules,
        apart=one.apart,
        tasks=tuple(plan_tasks(censuses, chunk_records, most_records)),
        counting=Counting(one.layout, sieve, margins, whole_patterns=needs.totals == "patterns" or needs.pooled_totals),
        n_a=setting.n_a if needs.scope == "file" else None,
        packing=packing,
        block_totals=needs.totals != "none",
        pooled_totals=needs.pooled_totals,
        slices=-(-min(setting.n_b, SHARD_RECORDS) // most_records),
    )


def _rows_per_record(one: Pass, piloted: Piloted, sieve: Sieve, pairs: float) -> tuple[float, float]:
    """About how many rows a record will have after the comparison and after the merge, going by the pilot."""
    pilot, at_most = piloted.pilot, pairs / one.setting.n_b + 2
    if pilot is None:
        return (min(USUAL_ROWS, at_most) if sieve.floor else at_most,) * 2
    if not sieve.floor:
        return (min(len(pilot.totals.count) * sieve.most_ids + 2, at_most),) * 2
    cells = pilot.cells.take(pilot.cells.firsts)
    odds = safe_exp(sieve.log_ratio(one.layout, cells.pattern)) * sieve.prior_odds / pilot.n_a[cells.b]
    named = np.where(odds >= sieve.name_all_above, cells.pairs, np.minimum(cells.pairs, sieve.most_ids))
    compared = named[odds >= sieve.floor].sum() * (1 + sieve.own_u)
    merged = prune(cells.b, odds, cells.pairs, named, sieve.floor, one.needs.pairwise).sum()
    return min(compared / len(pilot.n_a) + 2, at_most), min(merged / len(pilot.n_a) + 2, at_most)
