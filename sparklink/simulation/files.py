"""Simulated files, made a batch of households at a time so that they can be of any size."""

import string
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from sparklink import hashing
from sparklink.errors import InputError
from sparklink.simulation import noise
from sparklink.simulation.population import Population
from sparklink.simulation.scenario import Scenario

BATCH = 500_000

JOB = """\
id: rec_id
fields:
  first: {compare: jaro_winkler, at_least: [1, 0.94, 0.88]}
  middle: {compare: exact}
  last: {compare: jaro_winkler, at_least: [1, 0.94, 0.88]}
  sex: {compare: exact}
  dob: {compare: date, within: [0, 31]}
  house: {compare: exact}
  street: {compare: jaro_winkler, at_least: [1, 0.92]}
  zip: {compare: exact}
"""


def simulate(scenario: Scenario) -> dict[str, pd.DataFrame]:
    """The files by their names a, b and so on, and `truth`, with each record's `file`, `rec_id` and `entity`."""
    parts = list(batches(scenario))
    return {name: pd.concat([part[name] for part in parts], ignore_index=True) for name in parts[0]}


def batches(scenario: Scenario) -> Iterator[dict[str, pd.DataFrame]]:
    rng = np.random.default_rng(scenario.seed)
    population, entities, rows = Population(scenario.records, rng), 0, [0] * scenario.files
    first_home = 0
    for start in range(0, scenario.records, BATCH):
        first = min(BATCH, scenario.records - start)
        later = max(round(first * scenario.size_ratio), 1)
        shared = round(later * scenario.overlap)
        # As far as can be, later files are independent samples of one population.
        others, own = round(first * (1 - scenario.overlap) / max(scenario.overlap, 1e-9)), later - shared
        total = first + min(max(others, own), own * (scenario.files - 1))
        people, home = population.people(total, scenario.households)
        addresses, order = population.addresses(home[-1] + 1), rng.permutation(total)
        batch, truth = {}, []
        for k, name in enumerate(string.ascii_lowercase[: scenario.files]):
            who = order[:first]
            if k:
                outside = order[first:] if total - first == own else rng.choice(order[first:], own, replace=False)
                who = np.concatenate([rng.choice(who, shared, replace=False), outside])
                moved = rng.random(len(addresses)) < scenario.movers
                addresses.loc[moved] = population.addresses(len(addresses)).loc[moved]
            who = rng.permutation(
                np.repeat(who, np.where(rng.random(len(who)) < scenario.duplicates, scenario.copies, 1))
            )
            true = pd.concat(
                [part.reset_index(drop=True) for part in (people.iloc[who], addresses.iloc[home[who]])], axis=1
            )
            batch[name] = noise.record(true, scenario, rng)
            ids = [f"{name}{row:08d}" for row in range(rows[k], rows[k] + len(who))]
            batch[name].insert(0, "rec_id", ids)
            if scenario.households:
                number = hashing.mix(k, scenario.seed, first_home + home[who]) >> np.uint64(16)  # Afresh in each file.
                batch[name]["household"] = pd.Series(number).map("h{:012x}".format).astype(object)
            truth.append(pd.DataFrame({"file": name, "rec_id": ids, "entity": entities + who}))
            rows[k] += len(who)
        entities, first_home = entities + total, first_home + max(len(addresses), BATCH)
        yield batch | {"truth": pd.concat(truth, ignore_index=True)}


def write_simulation(scenario: Scenario, folder: Path, kind: Literal["csv", "parquet"], overwrite: bool) -> list[Path]:
    """Write the files, their truth and a job for them. Returns the files' paths."""
    paths = {name: folder / f"{name}.{kind}" for name in [*string.ascii_lowercase[: scenario.files], "truth"]}
    for path in (*paths.values(), folder / "job.yaml"):
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists; choose another folder, or replace it with --overwrite")
    if folder.is_file():
        raise InputError(f"{folder} is a file, not a folder")
    housed = scenario.households and scenario.files > 1 and not scenario.duplicates
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "job.yaml").write_text(JOB + "household: household\n" * housed, encoding="utf-8")
    writers: dict[str, Any] = {}
    with ExitStack() as stack:
        for batch in batches(scenario):
            for name, frame in batch.items():
                schema = pa.schema([(column, pa.int64() if column == "entity" else pa.string()) for column in frame])
                if name not in writers:
                    writer = pyarrow.csv.CSVWriter if kind == "csv" else pyarrow.parquet.ParquetWriter
                    writers[name] = stack.enter_context(writer(str(paths[name]), schema))
                writers[name].write_table(pa.Table.from_pandas(frame, schema, preserve_index=False))
    return list(paths.values())[:-1]
