"""What summary.json says of one comparison, and the warnings about it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from sparklink.compare.patterns import Layout
from sparklink.engines.parcels import column
from sparklink.errors import in_words
from sparklink.models.core.troubles import TROUBLES
from sparklink.models.mcmc.diagnostics import convergence
from sparklink.models.mcmc.gibbs import Sampling
from sparklink.models.mixture.describe import merged_classes
from sparklink.models.mixture.model import Mixture
from sparklink.models.saved import SavedModel
from sparklink.pipeline.describing.fit_checks import check_fit
from sparklink.pipeline.describing.model_file import describe_classes
from sparklink.pipeline.scoring.compare import totals_in
from sparklink.pipeline.scoring.households import uses_households
from sparklink.pipeline.scoring.one_pass import Planned, Scored
from sparklink.segments import Array

TRACE_POINTS, PARAMETER_POINTS = 300, 100
"""The most draws of a chain that the summary keeps: of the number of matches, and of each m and u."""
COMMONEST = 12
"""The patterns that are listed."""
SMALL_FILE = 1000
"""Under a saved model, so few records may well be in no block with the other file's, and get no warning for it."""
NOTABLE_LOSS, FEW_LOST = 0.02, 3
"""Blocking gets a warning if it loses more than this share of the pilot's matches, and more than this many."""
BLOCKS_NAMED = 5
"""In one warning."""

_ADVICE = {
    "did not converge": "Raise model.iterations.",
    "classes swapped": "Its matches agree less than its non-matches: use larger blocks, or the model mixture.",
    "classes collapsed": "It cannot tell matches apart: use more fields or larger blocks, or the model mixture.",
    "too many matches": "It takes look-alikes, such as relatives, for matches: use the model mixture.",
}


def describe_blocking(planned: Planned) -> dict[str, Any]:
    pilot_result = planned.pilot_result
    return {
        "rules": [
            {
                "rule": str(rule),
                "blocks": rule_blocks.blocks,
                "pairs": rule_blocks.pairs,
                "blocks_by_decade": np.trim_zeros(rule_blocks.histogram, "b").tolist(),
            }
            for rule, rule_blocks in zip(planned.link_pass.rules, planned.blocks_by_rule, strict=True)
        ],
        "expected_loss": pilot_result.lost / pilot_result.seen if pilot_result.seen else 0.0,
        "loss_is_lower_bound": not pilot_result.saw_all,
    }


def describe_pass(scored_pass: Scored) -> dict[str, Any]:
    planned, commonest = scored_pass.planned, totals_in(scored_pass.compared.get("commonest"))
    link_pass, a, b, pilot, fit = (
        planned.link_pass,
        planned.a,
        planned.b,
        planned.pilot_result.pilot,
        planned.pilot_result.fit,
    )
    top = np.argsort(-commonest.count, kind="stable")[:COMMONEST]
    looked = link_pass.requirements.within_files and pilot and not link_pass.context.one_file
    return {
        "pass": scored_pass.number,
        "model": link_pass.method.name,
        "files": [a.source, b.source],
        "records": [a.count, b.count],
        "pairs_compared": scored_pass.pairs,
        "blocking": describe_blocking(planned),
        "pilot": {"records": len(pilot.n_a), "matches": fit.matches} if pilot else None,
        "classes": merged_classes(describe_classes(planned)),
        "duplicates": dict(zip((a.source, b.source), fit.duplicate_rates, strict=True)) if looked else {},
        **_households(scored_pass.household_sums),
        "matches_compared": float(scored_pass.chains.mean()),
        "sampler": _sampler(planned),
        "convergence": _convergence(scored_pass),
        "traces": _traces(scored_pass),
        "levels": dict(zip(link_pass.context.names, link_pass.layout.sizes, strict=True)),
        "commonest_patterns": [
            {"levels": levels, "pairs": int(pairs) // scored_pass.orders}
            for levels, pairs in zip(
                _levels(link_pass.layout, commonest.pattern[top]), commonest.count[top], strict=True
            )
        ],
    }


def _households(sums: pa.Table | None) -> dict[str, float]:
    if sums is None:
        return {}
    return {"with_a_housemate": float(column(sums, "together").sum() / max(column(sums, "matches").sum(), 1))}


def _sampler(planned: Planned) -> dict[str, int] | None:
    """Its chains as they ran, which the job may leave open; None where the pairs are scored by EM."""
    link_pass, model = planned.link_pass, planned.link_pass.model
    if not isinstance(model, Sampling) or getattr(model, "method", None) == "em":
        return None
    starts_fitted = isinstance(model, Mixture | SavedModel)
    if starts_fitted and link_pass.requirements.pairwise:
        return None
    sampling = model.for_records(link_pass.context.n_b) if starts_fitted else model
    return {"chains": sampling.chains, "iterations": sampling.length, "burn_in": sampling.warm_up}


def _convergence(scored_pass: Scored) -> dict[str, Any] | None:
    """Of the number of matches; None if there was no chain to speak of."""
    r_hat, effective = convergence(scored_pass.chains[..., None])
    if (
        "sums" not in scored_pass.sums
        or np.isnan(column(scored_pass.sums["sums"], "r_hat")).all()
        or np.isnan(r_hat[0])
    ):
        return None
    return {
        "r_hat": float(r_hat[0]),
        "effective_draws": float(effective[0]),
        "highest_block_r_hat": float(np.nanmax(column(scored_pass.sums["sums"], "r_hat"))),
        "trace": scored_pass.chains[:, :: -(-scored_pass.chains.shape[1] // TRACE_POINTS)].tolist(),
    }


def _traces(scored_pass: Scored) -> dict[str, dict[str, list[list[float]]]]:
    """For m and u, and each field: every chain's draws at the closest level."""
    link_pass = scored_pass.planned.link_pass
    return {
        letter: {
            name: [[float(f"{value:.4g}") for value in chain] for chain in its.tolist()]
            for name, start in zip(link_pass.context.names, link_pass.layout.starts, strict=True)
            for its in [draws[:, :: -(-draws.shape[1] // PARAMETER_POINTS), start]]
        }
        for letter, draws in scored_pass.parameter_draws.items()
    }


def _levels(layout: Layout, patterns: Array) -> list[list[int | None]]:
    rows = layout.digits(patterns).tolist()
    return [[None if digit == size else digit for digit, size in zip(row, layout.sizes, strict=True)] for row in rows]


def warnings_of(scored_pass: Scored) -> Iterator[str]:
    planned, pilot_result = scored_pass.planned, scored_pass.planned.pilot_result
    link_pass, b = planned.link_pass, planned.b
    if not any(rule_blocks.blocks for rule_blocks in planned.blocks_by_rule):
        if pilot_result.pilot or b.count > SMALL_FILE:
            yield "No block has records of both files, so no pair was compared. Check the blocking keys."
        return
    if (
        len(link_pass.rules) == 1
        and not link_pass.rules[0].window
        and (left := b.count - planned.blocks_by_rule[0].compared_b)
    ):
        yield f"{left:,} records of {b.label} are in no block with records to compare, so they cannot be linked."
    for file, share, is_many in zip(
        (planned.a, b), pilot_result.fit.duplicate_rates, ("to-many", "many-to"), strict=True
    ):
        if share and is_many not in link_pass.context.links:
            yield (
                f"About {share:.1%} of the records of {file.label} have a duplicate in the same file, and only one copy"
                f" is linked. To gather all copies, put `duplicates: [{file.source}]` in the job."
            )
    if pilot_result.lost > max(NOTABLE_LOSS * pilot_result.seen, FEW_LOST) and not (
        link_pass.within or link_pass.across
    ):
        share = pilot_result.lost / pilot_result.seen
        yield f"Blocking loses about {share:.1%} of the matches. Add rules, or use `auto` with higher `limits`."
    if link_pass.household and not uses_households(link_pass):
        yield "`household` is not used here: it takes the model mixture, and one-to-one links between files."
    yield from check_fit(planned)
    if "sums" in scored_pass.sums:
        counts, troubled = column(scored_pass.sums["sums"], "troubled").sum(axis=0), scored_pass.sums["troubled"]
        for kind in np.flatnonzero(counts):
            names = list(dict.fromkeys(troubled.filter(column(troubled, "kind") == kind)["block"].to_pylist()))
            total = None if counts[kind] <= BLOCKS_NAMED or len(names) < BLOCKS_NAMED else int(counts[kind])
            advice = _ADVICE[TROUBLES[kind]]
            advice = advice.replace(", or the model mixture", "") if link_pass.requirements.within_files else advice
            yield f"Fit of block {in_words(names, BLOCKS_NAMED, total)}: {TROUBLES[kind]}. {advice}"
