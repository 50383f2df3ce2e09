"""Larsen: tiny blocks that borrow strength from each other, against blocks that are fitted alone."""

from collections.abc import Iterator

import sparklink
from benchmarks.data import Row, Shelf
from benchmarks.scoring import score
from sparklink.simulation.files import simulate
from sparklink.simulation.scenario import Scenario


def tiny_blocks(shelf: Shelf) -> Iterator[Row]:
    """3,000 blocks, each of 2 to 10 people."""
    files = simulate(Scenario(records=15_000, overlap=0.8, typos=0.15, errors=0.05, households=False))
    sizes = [2 + k % 9 for k in range(3002)]
    block = [k for k, size in enumerate(sizes) for _ in range(size)]
    entity = files["truth"].set_index("rec_id")["entity"]
    a, b = (files[x].assign(block=[block[k] for k in files[x]["rec_id"].map(entity)]) for x in "ab")
    job = {"id": "rec_id", "fields": dict.fromkeys(["first", "last", "sex", "dob"], "exact"), "blocking": [["block"]]}
    models = {f"larsen, {one}": {"name": "larsen", "variant": one} for one in ("one-to-one", "hierarchical", "pairs")}
    for name, model in (models | {"brl": "brl", "fastlink": "fastlink"}).items():
        found = score(sparklink.link(a, b, job=job | {"model": model}), files["truth"])
        yield {"model": name, "errors": found.errors, "F1": found.f1}
