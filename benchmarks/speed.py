"""Whole-process time and memory, beside Splink's. Run it on an idle machine."""

import sys
from collections.abc import Iterator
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
    cold: bool = False,
) -> Row:
    """A `cold` run finds no compiled kernels, as the first one after an installation does."""
    _compile(shelf.scratch)
    command = [sys.executable, "-m", "sparklink", "link" if len(data.files) > 1 else "dedupe", *data.files]
    if cold:
        command = ["env", f"NUMBA_CACHE_DIR={mkdtemp(dir=shelf.scratch)}", *command]
    cost = measure([*command, "--config", data.job, "--out", shelf.scratch / out, "--overwrite", *options])
    result = sparklink.load(shelf.scratch / out)
    errors = score(result, data.truth if truth is None else truth).errors
    label = " ".join([data.name, *(str(one) for one in options if not isinstance(one, Path))])
    return _row(label + ", cold" * cold, cost, errors, result.summary["seconds_by_stage"])


def splink(shelf: Shelf, data: DataSet, backend: str = "duckdb") -> Row:
    cost = measure(peer.command(data, shelf.scratch / "pairs.parquet", backend))
    errors = peer.fewest_errors(shelf.scratch / "pairs.parquet", data.truth)
    return _row(f"{data.name}, Splink on {backend}", cost, errors, {})


def voters(shelf: Shelf) -> Iterator[Row]:
    data = shelf.get("voters")
    yield splink(shelf, data)
    for options in (["--model", "fabl"], [], ["--model", "fabl", "--engine", "spark"]):
        yield ours(shelf, data, *options)
    yield ours(shelf, data, "--model", "fabl", cold=True)


def census(shelf: Shelf) -> Iterator[Row]:
    data = shelf.get("census")
    yield splink(shelf, data)
    yield ours(shelf, data)
    yield ours(shelf, data, "--engine", "spark")


def on_spark(shelf: Shelf) -> Iterator[Row]:
    data = shelf.get("census100k")
    yield ours(shelf, data, "--engine", "spark")
    yield splink(shelf, data, "spark")


def ten_million(shelf: Shelf) -> Iterator[Row]:
    yield ours(shelf, shelf.get("census10m"), "--engine", "spark")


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
    main([voters, census, on_spark, army, stacked, firms, skew, ten_million], __doc__)
