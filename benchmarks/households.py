"""Linking with and without the households."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import yaml

import sparklink
from benchmarks.data import Row, Shelf, main
from benchmarks.scoring import score
from sparklink.simulation.files import JOB, simulate
from sparklink.simulation.scenario import Scenario

WEAK = {
    "id": "rec_id",
    "fields": {"first": "jaro_winkler", "sex": "exact", "year": {"compare": "number", "within": [0, 1]}},
}
HOUSED = {"household": "household"}


def with_years(files: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    return {name: one.assign(year=one["dob"].str[:4]) if "dob" in one else one for name, one in files.items()}


def _both(name: str, a: Any, b: Any, job: Any, truth: pd.DataFrame) -> Row:
    plain, housed = (sparklink.link(a, b, job=job, settings=more) for more in ({}, HOUSED))
    found = score(housed, truth)
    return {
        "data": name,
        "errors without": score(plain, truth).errors,
        "errors": found.errors,
        "precision": found.precision,
        "expected precision": housed.summary["expected_precision"],
        "recall": found.recall,
        "expected recall": housed.summary["expected_recall"],
        "seconds without": plain.summary["seconds"],
        "seconds": housed.summary["seconds"],
    }


def accuracy(shelf: Shelf) -> Iterator[Row]:
    for data in shelf.each("shiw_households"):
        yield _both(data.name, *data.files, data.job, data.truth)
    a, b, truth = with_years(simulate(Scenario(records=20_000))).values()
    yield _both("20,000 simulated, by given name, sex and year", a, b, WEAK, truth)
    a, b = (one.assign(household=np.random.default_rng(0).permutation(one["household"])) for one in (a, b))
    yield _both("the same, with the households shuffled", a, b, WEAK, truth)


def scale(shelf: Shelf) -> Iterator[Row]:
    a, b, truth = simulate(Scenario(records=1_000_000)).values()
    a, b = (one.assign(household=one["household"].mask(one.index < 20_000, "one")) for one in (a, b))
    yield _both("a million simulated, 20,000 in one household", a, b, yaml.safe_load(JOB), truth)


if __name__ == "__main__":
    main([accuracy, scale], __doc__)
