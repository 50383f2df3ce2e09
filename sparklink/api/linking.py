"""The calls that run a linkage."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from sparklink.api.progress import LoggedProgress, logger
from sparklink.api.result import Result
from sparklink.api.running import Running
from sparklink.errors import InputError
from sparklink.pipeline.linkage import link_two
from sparklink.pipeline.preview import preview
from sparklink.records.sources import open_source
from sparklink.spec.job import Job
from sparklink.spec.loading import JobLike, load_job


def link(
    *files: Any,
    job: JobLike,
    model: str | None = None,
    settings: Mapping[str, Any] | None = None,
    seed: int = 0,
    known: Any = None,
    engine: str | None = None,
    master: str | None = None,
    work: str | os.PathLike[str] | None = None,
) -> Result:
    """Link the records of two files.

    Args:
        files: Paths, or pandas or Spark DataFrames.
        job: A job file, or a mapping of the same form.
        model: The name of a model, in place of the job's.
        settings: Values to put over the job's, by dotted key, such as ``{"model.iterations": 2000}``.
        seed: The same records, job and seed give the same links.
        known: A table of ``id_a``, ``id_b`` and ``match``, for pairs whose status is known.
        engine: ``"local"`` or ``"spark"``. By default, Spark is used when the input calls for it.
        master: The Spark master or Spark Connect address, if no session exists.
        work: A folder that keeps the stages, so that another run can reuse them.

    Raises:
        InputError: For a mistake in the call, the job or the files.
    """
    loaded = load_job(job, overlay(model, list((settings or {}).items())))
    return run_link(files, loaded, known, Running(LoggedProgress(), seed, engine, master, work))


def overlay(model: str | None, settings: Sequence[tuple[str, Any]]) -> list[tuple[str, Any]]:
    return [*([("model.name", model)] if model else []), *settings]


def run_link(files: Sequence[Any], job: Job, known: Any, running: Running) -> Result:
    pairs = None if known is None else open_source(known, "known")
    with running.start(_two(files), job) as (engine, sources):
        contents = link_two(engine, job, sources, pairs, running.seed)
    for warning in contents.summary["warnings"]:
        logger.warning("%s", warning)
    return Result(contents)


def run_plan(files: Sequence[Any], job: Job, running: Running) -> dict[str, Any]:
    with running.start(_two(files), job) as (engine, sources):
        return preview(engine, job, sources, running.seed)


def _two(files: Sequence[Any]) -> Sequence[Any]:
    if len(files) != 2:
        raise InputError(f"this takes two files, not {len(files)}")
    return files
