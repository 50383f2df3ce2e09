"""What a scheduled run needs: one run at a time, a stop between stages, and bounds on a result's quality."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from sparklink.engines.base import Progress
from sparklink.errors import InputError

STOPS = {"pilot": "compare", "compare": "merge", "merge": "sample", "sample": "decide"}
"""The stages that are kept in the work location, and the step that follows each."""


class Rejected(Exception):
    """A result that is below a bound that the user set."""


class Stopped(Exception):
    """The run has come as far as it was asked to."""


@dataclass(frozen=True)
class StopAfter:
    progress: Progress
    stage: str | None

    def step(self, label: str, tasks: int | None) -> AbstractContextManager[Callable[[], None]]:
        if self.stage and label in list(STOPS.values())[list(STOPS).index(self.stage) :]:
            raise Stopped
        return self.progress.step(label, tasks)

    def note(self, message: str) -> None:
        self.progress.note(message)


def shortfall(summary: dict[str, Any], min_precision: float, min_link_rate: float) -> str | None:
    """The link rate is the records that joined an entity, as a share of those that could."""
    records = list(summary["records"].values())
    could = sum(records) - (max(records) if len(records) > 1 else 0)
    found = {
        "expected precision": (summary["expected_precision"], min_precision),
        "link rate": ((sum(records) - summary["entities"]) / could, min_link_rate),
    }
    return next(
        (f"the {name} is {is_:.4f}, below {least:g}" for name, (is_, least) in found.items() if is_ < least), None
    )


@contextmanager
def own_work(out: Path | None) -> Iterator[Path | None]:
    """A folder beside DIR that only this run uses. Its stages outlast a failure, so that the same command resumes."""
    if out is None:
        yield None
        return
    folder = out.resolve().with_name(f".{out.resolve().name}.work")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    lock = FileLock(folder / "lock")
    try:
        with suppress(NotImplementedError):  # A file system without locks: the result is still renamed in whole.
            lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"another run is writing {out}; wait for it, or choose another folder") from None
    finished = False
    try:
        yield folder
        finished = True
    finally:
        if finished or [entry.name for entry in folder.iterdir()] == ["lock"]:
            shutil.rmtree(folder, ignore_errors=True)
        lock.release()
