"""What a run is asked to do."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sparklink.engines.base import Engine
from sparklink.pipeline.files import File
from sparklink.pipeline.model_file import from_saved
from sparklink.pipeline.one_pass import Planned, plan_pass
from sparklink.records.sources import Source
from sparklink.spec.job import Job
from sparklink.spec.passes import Pass


@dataclass(frozen=True)
class Earlier:
    """A result that this run continues."""

    entities: Source
    summary: dict[str, Any]


@dataclass(frozen=True)
class Request:
    job: Job
    sources: Sequence[Source]
    seed: int = 0
    known: Source | None = None
    fitted: dict[str, Any] | None = None
    """A model.json to apply."""
    earlier: Earlier | None = None

    def plan(self, engine: Engine, one: Pass, number: int, a: File, b: File, refuse: bool = True) -> Planned:
        saved = from_saved(self.fitted, one, number, (a.source, b.source)) if self.fitted else None
        return plan_pass(
            engine, self.job, one, a, b, self.seed, saved, self.job.limits.pairs if refuse else float("inf")
        )
