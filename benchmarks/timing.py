"""The time and memory of a whole process, with all that it starts."""

import subprocess
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import psutil


@dataclass(frozen=True)
class Cost:
    seconds: float
    busy: float
    """The share of the machine's cores that the processes used."""
    stolen: float
    """The share that a virtual machine's host gave to others. Times are comparable only where it is near 0."""
    megabytes: dict[str, int]
    """The highest resident memory of any one process of each kind: the driver, Java, and Spark's Python workers."""


def measure(command: Sequence[object]) -> Cost:
    peaks: dict[str, int] = {}
    used: dict[int, float] = {}
    with tempfile.TemporaryFile() as errors:
        start, stolen = time.perf_counter(), _stolen()
        driver = psutil.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=errors)
        while driver.poll() is None:
            for process in _family(driver):
                with suppress(psutil.Error):  # It has ended since it was listed.
                    # By its command: a child that the JVM has only just forked has the JVM's memory, but not its name.
                    kind = (
                        "driver" if process is driver else "task" if "pyspark.worker" in process.cmdline() else "java"
                    )
                    peaks[kind] = max(peaks.get(kind, 0), process.memory_info().rss >> 20)
                    used[process.pid] = sum(process.cpu_times()[:2])
            time.sleep(0.2)
        seconds = time.perf_counter() - start
        if driver.returncode:
            errors.seek(0)
            raise RuntimeError(errors.read().decode()[-3000:])
    core_seconds = seconds * len(psutil.Process().cpu_affinity())
    return Cost(seconds, sum(used.values()) / core_seconds, (_stolen() - stolen) / core_seconds, peaks)


def _family(driver: psutil.Process) -> list[psutil.Process]:
    try:
        return [driver, *driver.children(recursive=True)]
    except psutil.Error:
        return []


def _stolen() -> float:
    every_core = psutil.cpu_times(percpu=True)
    return sum(every_core[core].steal for core in psutil.Process().cpu_affinity())
