"""Enamorado, Fifield and Imai: their sample, and estimated against true error rates."""

from collections.abc import Iterator
from itertools import product

import yaml

import sparklink
from benchmarks.data import Row, Shelf
from benchmarks.scoring import score, score_links
from sparklink.simulation.files import JOB, simulate
from sparklink.simulation.scenario import Scenario


def sample(shelf: Shelf) -> Iterator[Row]:
    """Its published pattern counts are checked in tests/test_counting.py."""
    data = shelf.get("fastlink_sample")
    found = score(sparklink.link(*data.files, job=data.job, model="fastlink"), data.truth)
    yield {"links": found.found, "of the published": found.right, "published": found.true}


def error_rates(shelf: Shelf) -> Iterator[Row]:
    """Files of 10,000 unrelated people."""
    job = yaml.safe_load(JOB)
    job["fields"] = {name: job["fields"][name] for name in ("first", "middle", "last", "dob", "house", "street")}
    for overlap, (mechanism, missing) in product(
        (0.2, 0.5, 0.8), [("mcar", 0), *product(("mcar", "mar", "nmar"), [0.15])]
    ):
        files = simulate(Scenario(overlap=overlap, mechanism=mechanism, missing=missing, households=False, movers=0))
        result = sparklink.link(files["a"], files["b"], job=job, model="fastlink")
        a, b = (files[x].dropna(subset=list(job["fields"])).rename(columns={"rec_id": f"id_{x}"}) for x in "ab")
        found, exact = score(result, files["truth"]), score_links(a.merge(b, on=list(job["fields"])), files["truth"])
        yield {
            "overlap": f"{overlap:.0%}",
            "missing": f"{missing:.0%} {mechanism.upper()}" if missing else "none",
            "FDR": 1 - found.precision,
            "estimated FDR": 1 - result.summary["expected_precision"],
            "FNR": 1 - found.recall,
            "estimated FNR": 1 - result.summary["expected_recall"],
            "FNR of exact matching": 1 - exact.recall,
        }
