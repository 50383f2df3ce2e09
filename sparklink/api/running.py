"""Where and how a job runs, as against what it does."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from threadpoolctl import threadpool_limits

from sparklink.api.engine_choice import choose_engine
from sparklink.engines.base import Engine, Progress
from sparklink.errors import InputError
from sparklink.pipeline.read import check_headers, source_name
from sparklink.records.sources import Source, open_source
from sparklink.spec.job import Job
from sparklink.spec.passes import inputs_of


@dataclass
class Running:
    progress: Progress
    seed: int = 0
    engine: str | None = None
    master: str | None = None
    work: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.seed, Integral) or not 0 <= self.seed < 2**63:
            raise InputError(f"the seed must be a whole number from 0 to 2^63 - 1, not {self.seed!r}")
        self.seed = int(self.seed)

    @contextmanager
    def start(self, files: Sequence[Any], job: Job) -> Iterator[tuple[Engine, list[Source]]]:
        """Check all that is cheap to check, and only then start an engine."""
        sources = [open_source(given, f"file {source_name(k)}") for k, given in enumerate(files)]
        check_headers(sources, job.id, inputs_of(job))
        # Tasks already fill the cores, and sums must not depend on how BLAS would split them.
        with threadpool_limits(1):
            yield choose_engine(sources, self.engine, self.master, self.work, self.progress), sources
