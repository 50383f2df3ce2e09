"""What summary.json says of one comparison, and the warnings about it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sparklink.compare.patterns import Layout
from sparklink.engines.parcels import column
from sparklink.errors import in_words
from sparklink.models.core.troubles import TROUBLES
from sparklink.models.mcmc.diagnostics import convergence
from sparklink.pipeline.describing.fit_checks import check_fit
from sparklink.pipeline.describing.model_file import describe_classes
from sparklink.pipeline.scoring.compare import totals_in
from sparklink.pipeline.scoring.one_pass import Planned, Scored
from sparklink.segments import Array

TRACE_POINTS = 300
COMMONEST = 12

_ADVICE = {
    "did not converge": "Raise model.iterations.",
    "classes swapped": "Its matches agree less than its non-matches: use larger blocks, or the model mixture.",
    "classes collapsed": "It cannot tell matches apart: use more fields or larger blocks, or the model mixture.",
    "too many matches": "It takes look-alikes, such as relatives, for matches: use the model mixture.",
}


def describe_blocking(planned: Planned) -> dict[str, Any]:
    piloted = planned.piloted
    return {
        "rules": [
            {
                "rule": str(rule),
                "blocks": census.blocks,
                "pairs": census.pairs,
                "blocks_by_decade": np.trim_zeros(census.histogram, "b").tolist(),
            }
            for rule, census in zip(planned.one.rules, planned.censuses, strict=True)
        ],
        "expected_loss": piloted.lost / piloted.seen if piloted.seen else 0.0,
        "loss_is_lower_bound": not piloted.saw_all,
    }


def describe_pass(done: Scored) -> dict[str, Any]:
    planned, commonest = done.planned, totals_in(done.compared.get("commonest"))
    one, a, b, pilot, fit = planned.one, planned.a, planned.b, planned.piloted.pilot, planned.piloted.fit
    top = np.argsort(-commonest.count, kind="stable")[:COMMONEST]
    looked = one.needs.within_files and pilot and not one.setting.one_file
    return {
        "pass": done.number,
        "model": one.method.name,
        "files": [a.source, b.source],
        "records": [a.count, b.count],
        "pairs_compared": done.pairs,
        "blocking": describe_blocking(planned),
        "pilot": {"records": len(pilot.n_a), "matches": fit.matches} if pilot else None,
        "classes": [described["description"] for described in describe_classes(planned)],
        "duplicates": dict(zip((a.source, b.source), fit.copies, strict=True)) if looked else {},
        "convergence": _convergence(done),
        "levels": dict(zip(one.setting.names, one.layout.sizes, strict=True)),
        "commonest_patterns": [
            {"levels": levels, "pairs": int(pairs) // done.orders}
            for levels, pairs in zip(_levels(one.layout, commonest.pattern[top]), commonest.count[top], strict=True)
        ],
    }


def _convergence(done: Scored) -> dict[str, Any] | None:
    """Of the number of matches; None if there was no chain to speak of."""
    r_hat, effective = convergence(done.chains[..., None])
    if "sums" not in done.sums or np.isnan(column(done.sums["sums"], "r_hat")).all() or np.isnan(r_hat[0]):
        return None
    return {
        "r_hat": float(r_hat[0]),
        "effective_draws": float(effective[0]),
        "highest_block_r_hat": float(np.nanmax(column(done.sums["sums"], "r_hat"))),
        "trace": done.chains[:, :: -(-done.chains.shape[1] // TRACE_POINTS)].tolist(),
    }


def _levels(layout: Layout, patterns: Array) -> list[list[int | None]]:
    rows = layout.digits(patterns).tolist()
    return [[None if digit == size else digit for digit, size in zip(row, layout.sizes, strict=True)] for row in rows]


def warnings_of(done: Scored) -> Iterator[str]:
    planned, piloted = done.planned, done.planned.piloted
    one, b = planned.one, planned.b
    if not any(census.blocks for census in planned.censuses):
        if piloted.pilot or b.count > 1000:
            yield "No block has records of both files, so no pair was compared. Check the blocking keys."
        return
    if len(one.rules) == 1 and not one.rules[0].window and (left := b.count - planned.censuses[0].compared_b):
        yield f"{left:,} records of {b.label} are in no block with records to compare, so they cannot be linked."
    for file, share, is_many in zip((planned.a, b), piloted.fit.copies, ("to-many", "many-to"), strict=True):
        if share and is_many not in one.setting.links:
            yield (
                f"About {share:.1%} of the records of {file.label} have a duplicate in the same file, and only one copy"
                f" is linked. To gather all copies, put `duplicates: [{file.source}]` in the job."
            )
    if piloted.lost > max(0.02 * piloted.seen, 3) and not (one.within or one.across):
        share = piloted.lost / piloted.seen
        yield f"Blocking loses about {share:.1%} of the matches. Add rules, or use `auto` with higher `limits`."
    yield from check_fit(planned)
    if "sums" in done.sums:
        counts, troubled = column(done.sums["sums"], "troubled").sum(axis=0), done.sums["troubled"]
        for kind in np.flatnonzero(counts):
            names = list(dict.fromkeys(troubled.filter(column(troubled, "kind") == kind)["block"].to_pylist()))
            total = None if counts[kind] <= 5 or len(names) < 5 else int(counts[kind])
            advice = _ADVICE[TROUBLES[kind]]
            advice = advice.replace(", or the model mixture", "") if one.needs.within_files else advice
            yield f"Fit of block {in_words(names, 5, total)}: {TROUBLES[kind]}. {advice}"
