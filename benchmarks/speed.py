"""Whole-process time and memory, beside Splink's. Run it on an idle machine."""

import shutil
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import mkdtemp

import numpy as np
import pandas as pd

import sparklink
from benchmarks import peer
from benchmarks.data import DataSet, Row, Shelf, main, read
from benchmarks.firms import simulate_firms
from benchmarks.scoring import score
from benchmarks.timing import Cost, measure
from sparklink.simulation.files import JOB, simulate
from sparklink.simulation.scenario import Scenario


def _row(label: str, cost: Cost, errors: int, stages: dict[str, float]) -> Row:
    return {
        "run": label,
        "seconds": cost.seconds,
        "errors": errors,
        "cores busy": f"{cost.busy:.0%}",
        "stolen": f"{cost.stolen:.0%}",
        "peak MB": ", ".join(f"{kind} {size:,}" for kind, size in cost.megabytes.items()),
        "stages": ", ".join(f"{name} {spent:.0f}" for name, spent in stages.items()),
    }


@cache
def _compile(scratch: Path) -> None:
    """Compile the main kernels, so that the first case does not pay for them."""
    measure([sys.executable, "-m", "sparklink", "demo", "--out", scratch / "demo"])


def ours(
    shelf: Shelf,
    data: DataSet,
    *options: object,
    truth: pd.DataFrame | None = None,
    out: str = "out",
    variables: Sequence[str] = (),
) -> Row:
    _compile(shelf.scratch)
    command = [sys.executable, "-m", "sparklink", "link" if len(data.files) > 1 else "dedupe", *data.files]
    command = ["env", *variables, *command]
    cost = measure([*command, "--config", data.job, "--out", shelf.scratch / out, "--overwrite", *options])
    result = sparklink.load(shelf.scratch / out)
    errors = score(result, data.truth if truth is None else truth).errors
    label = " ".join([data.name, *(str(one) for one in options if not isinstance(one, Path))])
    return _row(label, cost, errors, result.summary["seconds_by_stage"])


def splink(shelf: Shelf, data: DataSet, backend: str = "duckdb") -> Row:
    """Its time is without imports, the start of Spark, writing and the choice of a threshold."""
    cost = measure(peer.command(data, shelf.scratch / "pairs.parquet", backend))
    cost = replace(cost, seconds=float((shelf.scratch / "pairs.parquet.seconds").read_text()))
    errors = peer.fewest_errors(shelf.scratch / "pairs.parquet", data.truth)
    return _row(f"{data.name}, Splink on {backend}", cost, errors, {})


def voters(shelf: Shelf) -> Iterator[Row]:
    data = shelf.get("voters")
    yield splink(shelf, data)
    for options in (["--model", "fabl"], []):
        yield ours(shelf, data, *options)
    first = ours(shelf, data, variables=[f"NUMBA_CACHE_DIR={mkdtemp(dir=shelf.scratch)}"])
    yield {**first, "run": f"{first['run']}, with no kernel compiled"}


def dense(shelf: Shelf) -> Iterator[Row]:
    """Eleven coarse categories, in which every record has hundreds of candidates."""
    for model in ("mixture", "fabl", "brl", "stringham", "larsen", "fastlink"):
        yield ours(shelf, shelf.get("shiw_italy"), "--model", model)


def census(shelf: Shelf) -> Iterator[Row]:
    data = shelf.get("census")
    yield splink(shelf, data)
    yield ours(shelf, data)
    yield ours(shelf, data, "--engine", "spark")


def on_spark(shelf: Shelf) -> Iterator[Row]:
    data = shelf.get("census100k")
    yield ours(shelf, data, "--engine", "spark")
    yield splink(shelf, data, "spark")


def _on_a_cluster(shelf: Shelf, name: str) -> Row:
    """With conf/spark-small.conf, an executor in a JVM of its own, and every stage through a work location."""
    import pyspark

    folder, home = Path(mkdtemp(dir=shelf.scratch)), Path(pyspark.__file__).parent
    log = {"enabled": "true", "dir": folder, "compress": "false", "rolling.enabled": "false"}
    settings = "".join(f"spark.eventLog.{key} {value}\n" for key, value in log.items())
    (folder / "spark-defaults.conf").write_text(
        (Path(__file__).parents[1] / "conf/spark-small.conf").read_text() + settings
    )
    scala = next(home.glob("jars/spark-core_*.jar")).name.split("_")[1].split("-")[0]
    variables = {
        "SPARK_CONF_DIR": folder,
        "SPARK_HOME": home,
        "SPARK_SCALA_VERSION": scala,
        "SPARK_LOCAL_IP": "127.0.0.1",
    }
    variables |= {"PYSPARK_PYTHON": sys.executable, "SPARK_WORKER_DIR": folder / "worker"}
    options = "--master", "local-cluster[1,2,4096]", "--work", folder / "work"
    row = ours(shelf, shelf.get(name), *options, variables=[f"{key}={value}" for key, value in variables.items()])
    events = next(folder.glob("app-*")).read_text().splitlines()
    jobs = sum("SparkListenerJobStart" in event for event in events)
    shuffles = sum("SparkListenerStageCompleted" in event and "shuffle.write.bytesWritten" in event for event in events)
    shutil.rmtree(folder)
    return {**row, "jobs": jobs, "shuffles": shuffles}


def work_location(shelf: Shelf) -> Iterator[Row]:
    yield _on_a_cluster(shelf, "census")


def ten_million(shelf: Shelf) -> Iterator[Row]:
    yield _on_a_cluster(shelf, "census10m")


def looking_up(shelf: Shelf) -> Iterator[Row]:
    """The commands that work on a finished result."""
    for data in shelf.each("census100k", "census"):
        ours(shelf, data)
        out, ids = shelf.scratch / "out", sparklink.load(shelf.scratch / "out").links.iloc[0, :2]
        sheet = "--overwrite", "--out", shelf.scratch / "sheet.csv"
        commands = {
            "explain": ["explain", out, *ids],
            "review": ["review", out, *sheet],
            **{f"review to {one}": ["review", out, "--purpose", one, *sheet] for one in ("teach", "audit")},
            "evaluate": ["evaluate", out, "--truth", next(data.folder.glob("truth.*"))],
            "decide": ["decide", out, "--fdr=0.001", "--overwrite", "--out", shelf.scratch / "again"],
        }
        for name, command in commands.items():
            cost = measure([sys.executable, "-m", "sparklink", *command])
            yield {"data": data.name, "command": name, "seconds": cost.seconds, "peak MB": cost.megabytes["driver"]}


def army(shelf: Shelf) -> Iterator[Row]:
    data = shelf.get("army")
    for model in ("fabl", "brl", "stringham", "mixture"):
        yield ours(shelf, data, "--model", model)


def _written(shelf: Shelf, name: str, job: str, **tables: pd.DataFrame) -> DataSet:
    folder = shelf.scratch / name
    folder.mkdir()
    for stem, table in tables.items():
        table.to_parquet(folder / f"{stem}.parquet", index=False)
    (folder / "job.yaml").write_text(job)
    return DataSet(name, folder, folder / "job.yaml")


def stacked(shelf: Shelf) -> Iterator[Row]:
    """Both files of `census` as one: 99% of it deduplicated, and then the rest added as a batch."""
    data = shelf.get("census")
    records, job = pd.concat(map(read, data.files)).sample(frac=1, random_state=0), data.job.read_text()
    first = _written(shelf, "99% of both files", job, all=records[: len(records) * 99 // 100])
    yield ours(shelf, first, truth=data.truth, out="first")
    yield ours(
        shelf, _written(shelf, "the rest", job, all=records), "--after", shelf.scratch / "first", truth=data.truth
    )


def firms(shelf: Shelf) -> Iterator[Row]:
    """A million made-up records of firms, deduplicated by the suggested job: with addresses, and by name alone."""
    records, truth = simulate_firms(1_000_000)
    for name, table in (("firms", records), ("firms' names", records[["rec_id", "name"]])):
        yield ours(shelf, _written(shelf, name, sparklink.suggest(table), all=table), truth=truth)


def skew(shelf: Shelf) -> Iterator[Row]:
    """A million records with half of them under one key, and 500,000 blocks of 2 to 4 records."""
    for name, records in (("one huge block", 500_000), ("tiny blocks", 750_000)):
        files = simulate(Scenario(records=records, overlap=0.7 if name == "one huge block" else 1))
        entity = files["truth"].set_index("rec_id")["entity"]
        for file in (files["a"], files["b"]):
            number = file["rec_id"].map(entity)
            file["key"] = np.where(number % 2, 0, number % 2000) if name == "one huge block" else number % 500_000
        yield ours(shelf, _written(shelf, name, JOB + "blocking: [[key]]\n", **files))


if __name__ == "__main__":
    main([voters, dense, census, on_spark, work_location, ten_million, looking_up, army, stacked, firms, skew], __doc__)
