"""Kundinger, Reiter and Steorts: Sadinle's simulation, the review option, SEI, and the sampler's time."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import sparklink
from benchmarks.data import Row, Shelf
from benchmarks.scoring import score
from sparklink.simulation.files import simulate
from sparklink.simulation.scenario import Scenario

SETTINGS = list(product((1, 2, 3), (50, 250, 450)))
PUBLISHED = {
    "brl": (0.970, 0.993, 0.998, 0.920, 0.983, 0.994, 0.838, 0.960, 0.981),
    "fabl": (0.971, 0.994, 0.999, 0.918, 0.986, 0.995, 0.835, 0.961, 0.978),
}
"""Mean F1 over 100 replicates, from the results that fabl's authors keep with their code."""


def _replicates(
    shelf: Shelf, wrong: int, overlap: int, model: str, **settings: Any
) -> Iterator[tuple[sparklink.Result, pd.DataFrame]]:
    for data in (shelf.get(f"sadinle/e{wrong}_o{overlap}_r{k}") for k in range(5)):
        yield sparklink.link(*data.files, job=data.job, model=model, settings=settings), data.truth


def _f1(shelf: Shelf, wrong: int, overlap: int, model: str, **settings: Any) -> float:
    return float(np.mean([score(*run).f1 for run in _replicates(shelf, wrong, overlap, model, **settings)]))


def sadinle(shelf: Shelf) -> Iterator[Row]:
    for k, (wrong, overlap) in enumerate(SETTINGS):
        row: dict[str, object] = {"wrong fields": wrong, "overlap": overlap}
        for model, published in PUBLISHED.items():
            row |= {model: _f1(shelf, wrong, overlap, model), f"{model}, published": f"{published[k]:.3f}"}
        yield row | {"mixture": _f1(shelf, wrong, overlap, "mixture")}


def review(shelf: Shelf) -> Iterator[Row]:
    """Review costs a tenth of a false link."""
    for wrong, overlap in SETTINGS:
        rates = []
        for result, truth in _replicates(shelf, wrong, overlap, "fabl", **{"decide.losses.review": 0.1}):
            decided = result.candidates.groupby("decision")["id_b"].agg(set)
            b = truth[truth["file"] == "b"]
            unlinked = b[~b["rec_id"].isin(decided.get("link", set()) | decided.get("review", set()))]
            right = ~unlinked["entity"].isin(truth["entity"][truth["file"] == "a"])
            rates.append([right.mean(), score(result, truth).precision, (len(unlinked) + len(result.links)) / len(b)])
        names = ("NPV", "PPV", "decision rate")
        yield {"wrong fields": wrong, "overlap": overlap, **dict(zip(names, np.mean(rates, axis=0), strict=True))}


def sei(shelf: Shelf) -> Iterator[Row]:
    """At the hardest setting of middling overlap."""
    yield {f"S = {kept}": _f1(shelf, 3, 250, "fabl", sei=kept) for kept in (1, 2, 5, 10, 20, "off")}


def sampler_time(shelf: Shelf) -> Iterator[Row]:
    files = simulate(Scenario(records=64_000, overlap=1, households=False, movers=0))
    entity = files["truth"].set_index("rec_id")["entity"]
    a, b = (files[x].sort_values("rec_id", key=lambda ids: ids.map(entity)) for x in "ab")
    job = {"fields": dict.fromkeys(["first", "last", "dob", "house", "street"], "exact"), "model": "fabl"}
    for n_a, n_b in [(4000, 4000), (16_000, 4000), (64_000, 4000), (64_000, 16_000), (64_000, 64_000)]:
        seconds = sparklink.link(a[:n_a], b[:n_b], job=job).summary["seconds_by_stage"]["sample"]
        yield {"records of a": n_a, "records of b": n_b, "sampler's seconds": f"{seconds:.2f}"}
