"""What summary.json and model.json say."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from sparklink.compare.patterns import Layout
from sparklink.engines.base import Engine
from sparklink.engines.parcels import column
from sparklink.errors import in_words
from sparklink.models.diagnostics import convergence
from sparklink.models.trouble import TROUBLES
from sparklink.models.words import matches_in_words, non_matches_in_words
from sparklink.pipeline.compare import totals_in
from sparklink.pipeline.files import File
from sparklink.pipeline.one_pass import Finished, Planned
from sparklink.segments import Array
from sparklink.spec.job import Job
from sparklink.store.contents import FORMAT_VERSION
from sparklink.version import VERSION

TRACE_POINTS = 300

_ADVICE = {
    "did not converge": "Raise model.iterations.",
    "classes swapped": "Its matches agree less than its non-matches: use larger blocks, or the model mixture.",
    "classes collapsed": "It cannot tell matches apart: use more fields, larger blocks, or the model mixture.",
    "too many matches": "It takes look-alikes, such as relatives, for matches: use the model mixture.",
}


def summarise(
    engine: Engine,
    files: Sequence[File],
    finished: Mapping[int, Finished],
    warnings: list[str],
    seed: int,
    seconds: float,
) -> dict[str, Any]:
    passes = [_of_pass(number, done) for number, done in finished.items()]
    links, right = (sum(float(done.decided.links[row].sum()) for done in finished.values()) for row in (0, 1))
    overlap = _overlap(list(finished.values()), seed)
    for number, done in finished.items():
        warnings += [f"Pass {number}: {text}" if len(finished) > 1 else text for text in _warnings(done)]
    if not links or right < 0.75 * links:
        found = "The links are doubtful" if links else "No links were found"
        warnings.append(f"{found}. The files may have nobody in common, or the fields may say too little.")
    low, high = np.quantile(overlap, [0.025, 0.975])
    return {
        "format_version": FORMAT_VERSION,
        "sparklink_version": VERSION,
        "records": {file.source: file.count for file in files},
        "pairs_compared": sum(one["pairs_compared"] for one in passes),
        "links": int(links),
        "reviews": sum(done.decided.reviews for done in finished.values()),
        "expected_precision": right / links if links else 1.0,
        "expected_recall": min(right / float(overlap.mean()), 1.0) if overlap.mean() > 0 else 1.0,
        "overlap": {
            "mean": float(overlap.mean()),
            "low": float(min(low, overlap.mean())),
            "high": float(max(high, overlap.mean())),
        },
        "seconds": round(seconds, 3),
        "warnings": warnings,
        "engine": engine.name,
        "seed": seed,
        "seconds_by_stage": {label: round(spent, 3) for label, spent in engine.seconds.items()},
        "resumed_stages": list(dict.fromkeys(engine.resumed)),
        "classes": [described["description"] for done in finished.values() for described in _classes(done.planned)],
        "duplicates": _duplicates([done.planned for done in finished.values()]),
        "passes": passes,
    }


def _chains(done: Finished) -> Array:
    """(chains, draws) The matches among the compared pairs."""
    if "sums" not in done.sums:
        return np.zeros((1, 1))
    sums = done.sums["sums"]
    return column(sums, "overlap").sum(axis=0).reshape(column(sums, "chains")[0], -1)


def _overlap(finished: Sequence[Finished], seed: int) -> Array:
    """Draws of the people in both files: each pass's own reckoning, on top of the links before it."""
    rng, overlap, before = np.random.default_rng(seed), np.zeros(1), 0.0
    for done in finished:
        draws = _chains(done).ravel()
        lost, seen = done.planned.piloted.lost, done.planned.piloted.seen
        if lost:
            if draws.mean() < 0.1 * done.planned.piloted.fit.matches:  # Too little was found to scale up.
                draws = draws + lost * done.planned.b.count / len(done.planned.piloted.pilot.n_a)
            else:
                draws = draws / rng.beta(max(seen - lost, 0) + 1, lost, max(len(draws), 1))
        if done.planned.one.setting.links == "one-to-one":
            draws = np.minimum(draws, min(done.planned.a.count, done.planned.b.count))
        found = float(done.decided.links[1].sum())
        # A pass that sees only some regions cannot speak for what an earlier one missed elsewhere.
        overlap = overlap + found if done.planned.one.regions and before else before + draws
        before += found
    return np.maximum(overlap, before) if overlap.mean() < before else overlap


def describe_blocking(planned: Planned) -> dict[str, Any]:
    lost, seen = planned.piloted.lost, planned.piloted.seen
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
        "expected_loss": lost / seen if seen else 0.0,
        "loss_is_lower_bound": not planned.piloted.saw_all,
    }


def _of_pass(number: int, done: Finished) -> dict[str, Any]:
    planned, chains, layout = done.planned, _chains(done), done.planned.one.layout
    sampled = "sums" in done.sums and not np.isnan(column(done.sums["sums"], "r_hat")).all()
    r_hat, effective = convergence(chains[..., None])
    commonest = totals_in(done.compared.get("commonest"))
    top = np.argsort(-commonest.count, kind="stable")[:15]
    return {
        "pass": number,
        "model": planned.one.model.name,
        "larger_file": planned.a.source,
        "records": {planned.a.source: planned.a.count, planned.b.source: planned.b.count},
        "pairs_compared": int(column(done.compared["pairs"], "pairs").sum()) if "pairs" in done.compared else 0,
        "links": int(done.decided.links[0].sum()),
        "ties": done.decided.ties,
        "blocking": describe_blocking(planned),
        "pilot": {"records": len(planned.piloted.pilot.n_a), "matches": planned.piloted.fit.matches},
        "convergence": {
            "r_hat": float(r_hat[0]),
            "effective_draws": float(effective[0]),
            "highest_block_r_hat": float(np.nanmax(column(done.sums["sums"], "r_hat"))),
            "trace": chains[:, :: -(-chains.shape[1] // TRACE_POINTS)].tolist(),
        }
        if sampled and np.isfinite(r_hat[0])
        else None,
        "commonest_patterns": [
            {"levels": levels, "pairs": int(pairs)}
            for levels, pairs in zip(_levels(layout, commonest.pattern[top]), commonest.count[top], strict=True)
        ],
    }


def _classes(planned: Planned) -> list[dict[str, Any]]:
    """The pooled fit: its classes of matches, then of non-matches. Empty for a model that has no classes."""
    one, fit, layout = planned.one, planned.piloted.fit, planned.one.layout
    kinds = (
        ("match", fit.m, matches_in_words(layout, one.setting.names, fit)),
        ("non-match", fit.u, non_matches_in_words(layout, one.setting.names, fit, planned.a.count)),
    )
    return [
        {
            "kind": kind,
            "description": words[k],
            "share": float(classes.shares[k]),
            "levels": {
                name: part.tolist()
                for name, part in zip(one.setting.names, layout.by_field(classes.levels[k]), strict=True)
            },
        }
        for kind, classes, words in kinds
        for k in np.argsort(-classes.shares, kind="stable")
        if one.needs.within_files
    ]


def _duplicates(passes: Sequence[Planned]) -> dict[str, float]:
    """The estimated share of each file's records that have a duplicate in it, where the model looks for them."""
    first = next((planned for planned in passes if planned.one.needs.within_files), None)
    return dict(sorted(zip((first.a.source, first.b.source), first.piloted.fit.copies, strict=True))) if first else {}


def _levels(layout: Layout, patterns: Array) -> list[list[int | None]]:
    rows = layout.digits(patterns).tolist()
    return [[None if digit == size else digit for digit, size in zip(row, layout.sizes, strict=True)] for row in rows]


def _warnings(done: Finished) -> Iterator[str]:
    planned = done.planned
    one, b = planned.one, planned.b
    if not any(census.blocks for census in planned.censuses):
        yield "No block has records of both files, so no pair was compared. Check the blocking keys."
        return
    if len(one.rules) == 1 and not one.rules[0].window and (left := b.count - planned.censuses[0].compared_b):
        yield f"{left:,} records of {b.label} share no block with the other file, so they cannot be linked."
    for file, share, is_many in zip((planned.a, b), planned.piloted.fit.copies, ("to-many", "many-to"), strict=True):
        if share and is_many not in one.setting.links:
            yield (
                f"About {share:.1%} of the records of {file.label} have a duplicate in the same file, and only one copy"
                " is linked. Deduplicate the file first, or set `links` to allow many."
            )
    lost, seen = planned.piloted.lost, planned.piloted.seen
    if seen and lost > max(0.02 * seen, 3) and not (one.within or one.across):
        yield f"Blocking loses about {lost / seen:.1%} of the matches. Add rules, or use `blocking: auto`."
    pairs, layout = planned.piloted.pilot.totals.pooled().margins(one.layout)[0], one.layout
    for field, counts in zip(one.fields, layout.by_field(pairs), strict=True):
        if counts.sum() and (never := [label for label, n in zip(field.labels, counts, strict=True) if not n]):
            yield f"Field {field.name!r}: no pair of the pilot is at the level {in_words(list(map(repr, never)))}."
    if "sums" in done.sums:
        counts, troubled = column(done.sums["sums"], "troubled").sum(axis=0), done.sums["troubled"]
        for kind in np.flatnonzero(counts):
            names = list(dict.fromkeys(troubled.filter(column(troubled, "kind") == kind)["block"].to_pylist()))
            total = None if counts[kind] <= 5 or names == ["all"] else int(counts[kind])
            yield f"Fit of block {in_words(names, 5, total)}: {TROUBLES[kind]}. {_ADVICE[TROUBLES[kind]]}"


def describe_model(job: Job, finished: Mapping[int, Finished]) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "sparklink_version": VERSION,
        "job": job.as_json(),
        "passes": [_fitted(number, done) for number, done in finished.items()],
    }


def _fitted(number: int, done: Finished) -> dict[str, Any]:
    one, fit = done.planned.one, done.planned.piloted.fit
    layout, m, u = one.layout, fit.m.pooled, fit.u.pooled
    if "sums" in done.sums:
        m, u = (layout.normalise(column(done.sums["sums"], name).sum(axis=0)) for name in "mu")
    return {
        "pass": number,
        "model": one.model.name,
        "blocking": [[key.options.model_dump(mode="json") for key in rule.keys] for rule in one.rules],
        "match_rate": float(_chains(done).mean() / done.planned.b.count),
        "classes": _classes(done.planned),
        "fields": {
            field.name: {"levels": field.labels, "m": of_m.tolist(), "u": of_u.tolist()}
            for field, of_m, of_u in zip(one.fields, layout.by_field(m), layout.by_field(u), strict=True)
        },
    }
