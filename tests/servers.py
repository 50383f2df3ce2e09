"""Spark servers on 127.0.0.1, for as long as a test needs them."""

import os
import socket
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pyspark

ROOT = Path(__file__).parents[1]
SPARK = Path(pyspark.__file__).parent / "bin"


def environment(**more):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("PYSPARK", "SPARK_"))}
    return (
        inherited
        | {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable, "SPARK_HOME": str(SPARK.parent)}
        | more
    )


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def kill(process):
    with suppress(psutil.NoSuchProcess):
        for one in (process, *process.children(recursive=True)):
            with suppress(psutil.NoSuchProcess):
                one.kill()


@contextmanager
def running(command, folder, until, **variables):
    """A process, from the moment that its log holds the words `until`."""
    log = folder / f"{time.monotonic_ns()}.log"
    with log.open("w") as file:
        process = psutil.Popen(
            list(map(str, command)), cwd=folder, env=environment(**variables), stdout=file, stderr=file
        )
    process.log = log
    try:
        while until not in log.read_text():
            assert process.poll() is None, log.read_text()[-3000:]
            time.sleep(0.05)
        yield process
    finally:
        kill(process)
        process.wait()
