"""Linking two files: read them, run each pass on what is left, and gather the result."""

from collections.abc import Sequence
from time import perf_counter

from sparklink.engines.base import Engine, Port
from sparklink.pipeline import summary
from sparklink.pipeline.entities import connect, entities_schema, name_entities
from sparklink.pipeline.files import File
from sparklink.pipeline.known import Known, read_known
from sparklink.pipeline.one_pass import Finished, plan_pass, run_pass
from sparklink.pipeline.read import read_files
from sparklink.pipeline.sample import BLOCKS
from sparklink.pipeline.subsets import subset
from sparklink.pipeline.tables import PairFormat, name_draws
from sparklink.records.sources import Source
from sparklink.spec.job import Job
from sparklink.spec.passes import Pass, inputs_of, passes_of
from sparklink.store.contents import Contents


def link_two(engine: Engine, job: Job, sources: Sequence[Source], known: Source | None, seed: int) -> Contents:
    start, passes = perf_counter(), passes_of(job)
    files, warnings = read_files(engine, sources, job.id, inputs_of(job))
    swapped = is_swapped(job, *files)
    known_records = known and read_known(engine, known, files[0], files[1], job.links)
    all_fields = tuple(dict.fromkeys(name for one in passes for name in one.setting.names))

    finished: dict[int, Finished] = {}
    draws: list[Port] = []
    for number, one in enumerate(passes, 1):
        pair_format = PairFormat(
            (files[0].id_type, files[1].id_type), swapped, all_fields, tuple(one.setting.names), one.layout, number
        )
        a, b = files_of_pass(engine, one, files, swapped, list(finished.values()))
        if not (a.count and b.count):
            warnings.append(f"Pass {number} was skipped: one of the files has no records left for it.")
            continue
        pairs = known_records.seen_as(one.fields, swapped) if known_records else Known.nothing()
        done = run_pass(engine, job, plan_pass(engine, job, one, a, b, seed), pairs, pair_format, seed)
        finished[number] = done
        if getattr(one.model, "draws", 0):
            draws.append(name_draws(engine, pair_format, a, b, done.sampled["draws"]))

    decided = [done.decided for done in finished.values()]
    members = [one.stage["linked"] for one in decided]
    if job.links == "many-to-many":
        members = connect(engine, files, members, int(sum(one.links[0].sum() for one in decided)))
    tables = {
        "links": engine.table([one.stage["links"] for one in decided], pair_format.links_schema),
        "candidates": engine.table([one.stage["candidates"] for one in decided], pair_format.candidates_schema),
        "entities": engine.table([name_entities(engine, files, members)], entities_schema(files)),
        "blocks": engine.table([done.sampled["blocks"] for done in finished.values()], BLOCKS),
    }
    if draws:
        tables["draws"] = engine.table(draws, pair_format.draws_schema)
    described = summary.summarise(engine, files, finished, warnings, seed, perf_counter() - start)
    return Contents(tables, described, summary.describe_model(job, finished))


def is_swapped(job: Job, first: File, second: File) -> bool:
    """Whether the first file is the models' B: the smaller one, or the side that may have many links to one."""
    return {"many-to-one": True, "one-to-many": False}.get(job.links, first.count < second.count)


def files_of_pass(
    engine: Engine, one: Pass, files: Sequence[File], swapped: bool, earlier: Sequence[Finished]
) -> tuple[File, File]:
    """A and B, without the records that earlier passes used up."""
    regions: Sequence[str | None] = one.regions or [None, None]
    order = slice(None, None, -1 if swapped else 1)
    (a, b), (region_a, region_b) = files[order], regions[order]
    used_a = [done.decided.stage["linked_a"] for done in earlier if one.setting.links == "one-to-one"]
    used_b = [done.decided.stage["linked"] for done in earlier]
    return subset(engine, a, used_a, "a", one.across, region_a), subset(engine, b, used_b, "b", one.across, region_b)
