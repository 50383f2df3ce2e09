"""Entities from any number of files: one to deduplicate, many to link, or a batch to add to an earlier result."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pyarrow as pa

from sparklink.decide.clustering import file_bits
from sparklink.engines.base import Engine
from sparklink.engines.parcels import Inbox, Parcel, column
from sparklink.models.base import Links
from sparklink.pipeline import entities
from sparklink.pipeline.blocks import BLOCKS
from sparklink.pipeline.carrying import common_face
from sparklink.pipeline.clusters import Candidates, Clustering, form_entities
from sparklink.pipeline.earlier import Continued, split_by_earlier
from sparklink.pipeline.files import File
from sparklink.pipeline.known import Known, KnownRecords
from sparklink.pipeline.known_sheet import read_known
from sparklink.pipeline.model_file import describe_fit
from sparklink.pipeline.one_pass import Scored, score_pass
from sparklink.pipeline.outcome import Outcome, not_below
from sparklink.pipeline.pass_summary import describe_pass, warnings_of
from sparklink.pipeline.request import Request
from sparklink.pipeline.tables import PairFormat
from sparklink.spec.passes import Pass, passes_of

MERGES = pa.schema({"entity": pa.int64(), "into": pa.int64()})


def link_many(engine: Engine, request: Request, files: Sequence[File]) -> Outcome:
    job, (one,) = request.job, passes_of(request.job)
    bits = file_bits([file.source for file in files], job.duplicates)
    continued = split_by_earlier(engine, request.earlier, files, bits) if request.earlier else None
    known = read_known(engine, request.known, files, job.duplicates, within=True) if request.known else None
    # No comparison scores a known pair, in either order; they join the candidates in the clustering.
    pairs = (known.seen_as(one.fields, False) if known else Known.nothing()).in_both_orders()
    pairs = pairs.without_matches(keep_pairs=True)

    scored = []
    for a, b, its in comparisons(
        request, one, continued.new if continued else files, continued.old if continued else []
    ):
        scored.append(score_pass(engine, job, request.plan(engine, its, 1, a, b), pairs, 1, request.seed))

    found = [Candidates(done.sampled["candidates"], _copy_odds(done)) for done in scored]
    outcome = into_entities(engine, request, files, found, continued, known)
    rng = np.random.default_rng(request.seed)
    draws = [rng.choice(done.matches(rng), 2000) for done in scored]
    matches = np.sum([np.zeros(2000), *draws], axis=0)
    labels = [f"Files {done.planned.a.source} and {done.planned.b.source}: " * (len(files) > 1) for done in scored]
    return replace(
        outcome,
        tables=outcome.tables
        | ({"blocks": engine.table([done.sampled["blocks"] for done in scored], BLOCKS)} if scored else {}),
        matches=not_below(matches, outcome.decisions.expected_right),
        passes=[describe_pass(done) for done in scored],
        fits=request.fitted["passes"] if request.fitted else [describe_fit(done) for done in scored],
        overlaps={
            (min(sources), max(sources)): its
            for done, its in zip(scored, draws, strict=True)
            if done.planned.one.setting.links == "one-to-one" and not continued
            for sources in [(done.planned.a.source, done.planned.b.source)]
        },
        warnings=outcome.warnings
        + [label + text for label, done in zip(labels, scored, strict=True) for text in warnings_of(done)],
    )


def comparisons(
    request: Request, one: Pass, new: Sequence[File], old: Sequence[File]
) -> Iterator[tuple[File, File, Pass]]:
    """A, B and the pass for each two sets of records that may share a person and are not both old."""
    repeats = request.job.duplicates
    for x, y in [*combinations_with_replacement(new, 2), *((x, y) for x in old for y in new)]:
        if not (x.count and y.count) or (x.source == y.source and x.source not in repeats):
            continue
        a, b = sorted((x, y), key=lambda file: (file.source in repeats, -file.count))
        links: Links = "many-to-many" if a.source in repeats else "many-to-one" if b.source in repeats else "one-to-one"
        yield a, b, replace(one, setting=replace(one.setting, links=links))


def _copy_odds(done: Scored) -> float | None:
    planned = done.planned
    return planned.piloted.fit.copies[1] / planned.b.count if planned.one.setting.links == "one-to-one" else None


def into_entities(
    engine: Engine,
    request: Request,
    files: Sequence[File],
    found: Sequence[Candidates],
    continued: Continued | None = None,
    known: KnownRecords | None = None,
) -> Outcome:
    """Cluster the candidates. The outcome still lacks all that describes the models."""
    (one,), face = passes_of(request.job), common_face(files)
    first = request.earlier.summary["next_entity"] if request.earlier else 0
    names = tuple(one.setting.names)
    pair_format = PairFormat((face, face), False, names, names, one.layout, 1, with_sources=len(files) > 1)
    certain = known.seen_as(one.fields, False) if known else Known.nothing()
    how = Clustering(
        decision=one.decision,
        file_of_shard=np.concatenate([np.full(len(file.shards), k) for k, file in enumerate(files)]),
        sources=tuple(file.source for file in files),
        bits=file_bits([file.source for file in files], request.job.duplicates),
        known=certain.in_order().as_candidates(np.zeros(len(certain.a))),
        first_entity=first,
        format=pair_format,
    )
    earlier = continued.members if continued else None
    stage, decisions = form_entities(engine, how, files, found, earlier)
    tables = {
        "links": engine.table([stage["links"]], pair_format.schema("links")),
        "candidates": engine.table([stage["candidates"]], pair_format.schema("candidates")),
        "blocks": engine.table([stage["blocks"]], BLOCKS),
    }
    members, retired, warnings, more = [stage["members"]], None, [], dict[str, Any]()
    if known and (unmet := engine.collect(stage, "unmet").get("unmet")) and (count := column(unmet, "pairs").sum()):
        warnings.append(
            f"{count:,} known pairs could not be followed: they contradict each other, an entity or `duplicates`."
        )
    if continued:
        merges = engine.collect(stage, "merges").get("merges", MERGES.empty_table())
        retired, tables["merges"] = (
            np.array([column(merges, name) for name in MERGES.names]),
            engine.table([stage["merges"]], MERGES),
        )
        members.append(
            engine.defer("decide", _memberships, {"members": continued.members}, len(how.file_of_shard))["members"]
        )
        more["batch"] = {"new_records": {file.source: file.count for file in continued.new}, "merges": len(merges)}
        if continued.gone:
            warnings.append(f"{continued.gone:,} records of the earlier result are not in the files, and are left out.")
    tables["entities"], combinations = entities.name_entities(engine, files, members, entities.Lineage(first, retired))
    return Outcome(
        tables, decisions, np.zeros(1), [], [], combinations, {}, entities.first_unused(files, first), warnings, more
    )


def _memberships(task: int, inbox: Inbox) -> Iterator[Parcel]:
    yield Parcel("members", task, inbox["members"].select(["b", "entity"]))
