"""The calls that run a linkage."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from threadpoolctl import threadpool_limits

from sparklink.api.engine_choice import choose_engine
from sparklink.api.progress import LoggedProgress, logger
from sparklink.api.result import Result
from sparklink.engines.base import Progress
from sparklink.errors import InputError
from sparklink.pipeline.linkage import link_two
from sparklink.pipeline.read import check_headers, source_name
from sparklink.records.sources import open_source
from sparklink.spec.job import Job
from sparklink.spec.loading import JobLike, load_job
from sparklink.spec.passes import inputs_of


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
    return run_link(files, loaded, seed, known, engine, master, work, LoggedProgress())


def overlay(model: str | None, settings: Sequence[tuple[str, Any]]) -> list[tuple[str, Any]]:
    return [*([("model.name", model)] if model else []), *settings]


def run_link(
    files: Sequence[Any],
    job: Job,
    seed: int,
    known: Any,
    engine: str | None,
    master: str | None,
    work: str | os.PathLike[str] | None,
    progress: Progress,
) -> Result:
    if len(files) != 2:
        raise InputError(f"linking takes two files, not {len(files)}")
    if isinstance(seed, bool) or not isinstance(seed, int) or not 0 <= seed < 2**63:
        raise InputError(f"the seed must be a whole number from 0 to 2^63 - 1, not {seed!r}")
    sources = [open_source(given, f"file {source_name(k)}") for k, given in enumerate(files)]
    pairs = None if known is None else open_source(known, "known")
    check_headers(sources, job.id, inputs_of(job))
    # Tasks already fill the cores, and sums must not depend on how BLAS would split them.
    with threadpool_limits(1):
        contents = link_two(choose_engine(sources, engine, master, work, progress), job, sources, pairs, seed)
    for warning in contents.summary["warnings"]:
        logger.warning("%s", warning)
    return Result(contents)
