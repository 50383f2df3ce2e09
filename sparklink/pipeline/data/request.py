"""What a run is asked to do."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sparklink.records.formats.sources import Source
from sparklink.records.origins import LeftOut
from sparklink.spec.job import Job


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
    learn: Source | None = None
    """Answers that are to correct the model."""
    fitted: dict[str, Any] | None = None
    """A model.json to apply."""
    earlier: Earlier | None = None
    left_out: Sequence[LeftOut] = ()
    warnings: Sequence[str] = ()
    """Of the choice of columns."""
