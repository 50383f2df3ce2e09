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
    megabytes: dict[str, int]
    """The highest resident memory of any one process of each kind: the driver, Java, and Spark's Python workers."""


def measure(command: Sequence[object]) -> Cost:
    peaks: dict[str, int] = {}
    used: dict[int, float] = {}
    with tempfile.TemporaryFile() as errors:
        start = time.perf_counter()
        driver = psutil.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=errors)
        while driver.poll() is None:
            with suppress(psutil.Error):
                for process in (driver, *driver.children(recursive=True)):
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
    return Cost(seconds, sum(used.values()) / seconds / len(psutil.Process().cpu_affinity()), peaks)
