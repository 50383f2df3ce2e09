"""Sadinle and Fienberg, sections 8.2 and 8.3, on generated files of their sizes."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import sparklink
from benchmarks.data import Row, Shelf

PEOPLE = {"abc": 21, "ab": 28, "ac": 4, "bc": 4, "a": 14, "b": 9, "c": 4}
"""By the files that they are in. The files' sizes are the paper's: 67, 62 and 33."""
PARTITIONS = ["a/b/c", "ab/c", "ac/b", "a/bc", "abc"]
REPLICATES = 10
ERRORS = (0.05, 0.1, 0.15)

Noise = Callable[[pd.DataFrame, np.random.Generator], pd.DataFrame]


def misclassified(tuples: pd.DataFrame, files: list[pd.DataFrame]) -> tuple[float, float]:
    """OME and MWGE: the share of declared tuples that are wrong, overall and as a mean over the true partitions."""
    a, b, c = np.ix_(*(file.index for file in files))
    true = np.minimum((a == b) + 2 * (a == c) + 3 * (b == c), 4)
    said = np.zeros_like(true)
    said[tuples["id_a"], tuples["id_b"], tuples["id_c"]] = np.where(
        tuples["declared"], tuples["partition"].map(PARTITIONS.index), -1
    )
    wrong = pd.Series((said != true)[said >= 0])
    return wrong.mean(), wrong.groupby(true[said >= 0]).mean().mean()


def _rates(categories: dict[str, int], noise: Noise, job: dict[str, Any]) -> str:
    rates, member = [], np.repeat(list(PEOPLE), list(PEOPLE.values()))
    for rng in map(np.random.default_rng, range(REPLICATES)):
        people = pd.DataFrame({name: rng.integers(0, count, len(member)) for name, count in categories.items()})
        files = [noise(people[np.char.count(member, name) > 0], rng) for name in "abc"]
        rates.append(misclassified(sparklink.link(*files, job=job).tuples, files))
    return "{:.4f} / {:.3f}".format(*np.mean(rates, axis=0))


def blocking(shelf: Shelf) -> Iterator[Row]:
    """OME / MWGE. Age and date slip by up to two units (equation 7); sex and town are right."""
    fields = {"age": "number", "day": "number"}
    job = {"fields": fields, "model": {"name": "sadinle-fienberg", "staggered": dict.fromkeys(fields, 3)}}
    for error in ERRORS:

        def noise(file: pd.DataFrame, rng: np.random.Generator, error: float = error) -> pd.DataFrame:
            chances = np.array([0.1, 0.2, 0.4, 0.2, 0.1]) * error + [0, 0, 1 - error, 0, 0]
            return file.assign(**{name: file[name] + rng.choice(5, len(file), p=chances) for name in fields})

        yield {"error": f"{error:.0%}"} | {
            name: _rates({"age": 50, "day": 92, "sex": 2, "town": 12}, noise, job | {"blocking": rule})
            for name, rule in (("no blocking", "none"), ("by sex and town", [["sex", "town"]]))
        }


def low_quality(shelf: Shelf) -> Iterator[Row]:
    """OME / MWGE, with hit-miss errors (equation 6), with and without a field that is redrawn 70% of the time."""
    categories = {"f1": 3, "f2": 5, "f3": 10, "f4": 15, "poor": 10}
    for error, with_poor in product(ERRORS, (False, True)):

        def noise(file: pd.DataFrame, rng: np.random.Generator, error: float = error) -> pd.DataFrame:
            missed = rng.random(file.shape) < [error, error, error, error, 0.7, 0]
            return file.mask(missed, rng.integers(0, [*categories.values(), 1], file.shape))

        fields = dict.fromkeys(list(categories)[: 4 + with_poor], "exact")
        job = {"fields": fields, "blocking": [["block"]], "model": "sadinle-fienberg"}
        yield {"error": f"{error:.0%}", "poor field": "used" if with_poor else "left out"} | {
            f"{blocks} blocks": _rates(categories | {"block": blocks}, noise, job) for blocks in (5, 10, 15)
        }
