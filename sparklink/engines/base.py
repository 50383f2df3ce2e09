"""The few operations that the pipeline is written in."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any, Protocol, Self, TypeVar

import numpy as np
import pyarrow as pa

from sparklink.engines.identity import digest
from sparklink.engines.parcels import Inbox, Parcel
from sparklink.records.formats.sources import LocalSource, Source
from sparklink.segments import Array, bounds, sum_by

Task = Callable[[int, Inbox], Iterable[Parcel]]
"""A stage's function: a module's own, with its settings bound by `functools.partial`."""

Scan = Callable[[int, pa.Table, Array], Iterable[Parcel]]
"""A function of a task number, a batch of a source's rows, and their positions."""

PARTITION_SHIFT = 33
"""A position is a partition's number, shifted by this, plus a row's number in the partition."""


Function = TypeVar("Function", bound=Callable[..., Iterable[Parcel]])
_PIECEWISE: set[Callable[..., Iterable[Parcel]]] = set()


def piecewise(function: Function) -> Function:
    """Mark a stage's function that may be called on any pieces of a task's inbox, with no effect on later stages.

    Spark then runs it on the rows where they lie, with no shuffle.
    """
    _PIECEWISE.add(function)
    return function


def is_piecewise(task: Task) -> bool:
    return getattr(task, "func", task) in _PIECEWISE


class Progress(Protocol):
    """Whoever watches a run."""

    def step(self, label: str, tasks: int | None) -> AbstractContextManager[Callable[[], None]]:
        """Show a step, and give a function to call as each of its tasks ends."""

    def note(self, message: str) -> None:
        """Show a decision that the run made."""


class Unwatched:
    """The progress of work that is too small to show."""

    def step(self, label: str, tasks: int | None) -> AbstractContextManager[Callable[[], None]]:
        return nullcontext(lambda: None)

    def note(self, message: str) -> None:
        pass


@dataclass(frozen=True)
class Stage:
    identity: str
    parcels: Any
    """In whatever form the engine holds them."""
    lasting: bool = False

    def __getitem__(self, port: str) -> "Port":
        return Port(self, port)

    def known_as(self, identity: str) -> "Stage":
        return replace(self, identity=identity)


@dataclass(frozen=True)
class Port:
    stage: Stage
    name: str
    stays: Sequence[int] = ()
    """If each parcel is addressed to the task that made it, those tasks. Such a port can be read where it lies."""

    def staying(self, tasks: Sequence[int]) -> "Port":
        return replace(self, stays=tasks)


Inputs = Mapping[str, Port | Sequence[Port]]
Wiring = list[tuple[str, Port]]


@dataclass
class Engine(ABC):
    """A task gets its parcels in the order of their ports and senders, so its result is the same everywhere."""

    progress: Progress
    seconds: dict[str, float] = field(default_factory=dict, init=False)
    """The time taken by the steps of each label."""
    resumed: list[str] = field(default_factory=list, init=False)
    """The labels of the stages that were found in the work location."""

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    def max_passes(self) -> float:
        return math.inf

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with suppress(Exception) if kind else nullcontext():  # What stopped the run may stop this too.
            self.close()

    def close(self) -> None:  # noqa: B027
        """Free the stages that are neither lasting nor part of a table."""

    def run(self, label: str, task: Task, inputs: Inputs, tasks: int, lasting: bool = False) -> Stage:
        """Run a function for each task that has input, now. A `lasting` stage is kept for later runs.

        `tasks` is about how many there are; their numbers should be consecutive.
        """
        identity, wiring = _wire(task, inputs)
        if lasting and (kept := self._find(identity)) is not None:
            self.resumed.append(label)
            self.progress.note(f"{label}: kept from earlier work")
            return Stage(identity, kept, lasting)
        return Stage(identity, self._run(label, task, wiring, tasks, identity if lasting else None), lasting)

    def defer(self, label: str, task: Task, inputs: Inputs, tasks: int) -> Stage:
        """As `run`, but only when a later stage reads it, and anew each time."""
        identity, wiring = _wire(task, inputs)
        return Stage(identity, self._defer(label, task, wiring, tasks))

    def ask(self, label: str, task: Task, inputs: Inputs, tasks: int, *ports: str) -> Inbox:
        """As `run` and then `collect`, for a stage that only the driver reads, and that need not be kept."""
        return self.collect(self.defer(label, task, inputs, tasks), *ports)

    @contextmanager
    def step(self, label: str, tasks: int | None = None) -> Iterator[Callable[[], None]]:
        """Show and time a piece of work."""
        start = perf_counter()
        with self.progress.step(label, tasks) as advance:
            yield advance
        self.seconds[label] = self.seconds.get(label, 0.0) + perf_counter() - start

    @abstractmethod
    def release(self, stage: Stage) -> None:
        """Free what a stage holds. It cannot be read again."""

    @abstractmethod
    def scan(self, label: str, source: Source, columns: Sequence[str], function: Scan) -> Stage:
        """Run a function over batches of some columns of a source."""

    @abstractmethod
    def collect(self, stage: Stage, *ports: str) -> Inbox:
        """Bring small ports to the driver."""

    @abstractmethod
    def table(self, ports: Sequence[Port], schema: pa.Schema) -> Any:
        """Ports as one of the engine's own tables: an Arrow table, or on Spark a `frames.Packed`."""

    @abstractmethod
    def _run(self, label: str, task: Task, wiring: Wiring, tasks: int, keep_as: str | None) -> Any: ...

    @abstractmethod
    def _defer(self, label: str, task: Task, wiring: Wiring, tasks: int) -> Any: ...

    @abstractmethod
    def _find(self, identity: str) -> Any | None: ...


def batches_of(
    source: LocalSource, columns: Sequence[str], number: int, piece: Any
) -> Iterator[tuple[int, pa.Table, Array]]:
    """The arguments of a scan's function for each batch of one piece, whose number stands for a partition's."""
    start = number << PARTITION_SHIFT
    for serial, batch in enumerate(filter(len, source.read(piece, columns))):
        yield scan_task(number, serial), batch, np.arange(start, start + len(batch))
        start += len(batch)


def scan_piece(
    source: LocalSource, columns: Sequence[str], function: Scan, number: int, piece: Any
) -> Iterator[Parcel]:
    return (parcel for batch in batches_of(source, columns, number, piece) for parcel in function(*batch))


def rows_before_partitions(partition: Array, rows: Array) -> Array:
    """For `row_numbers`, from each batch's partition and its number of rows."""
    return bounds(sum_by(partition, rows, partition.max() + 1))


def row_numbers(rows_before: Mapping[int, int] | Array, position: Array) -> Array:
    """From positions, given the rows before each partition. With a mapping, they must be of one partition."""
    partition = position >> PARTITION_SHIFT
    before = rows_before[int(partition[0])] if isinstance(rows_before, Mapping) else rows_before[partition]
    return before + (position & (1 << PARTITION_SHIFT) - 1)


def scan_task(partition: int, batch: int) -> int:
    """A task number for a batch, such that neighbours of either kind fall on different cores."""
    return partition * 1009 + batch


def _wire(task: Task, inputs: Inputs) -> tuple[str, Wiring]:
    wiring = [
        (name, port) for name, given in inputs.items() for port in ([given] if isinstance(given, Port) else given)
    ]
    return digest(task, [(name, port.stage.identity, port.name) for name, port in wiring]), wiring
