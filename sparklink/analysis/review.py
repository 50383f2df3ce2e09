"""Pairs side by side, for a person to judge."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from sparklink.analysis.linkage import Linkage, text_of
from sparklink.records.formats.sources import Source
from sparklink.records.inputs import FILE
from sparklink.records.origins import Origin
from sparklink.segments import Array
from sparklink.spec.passes import passes_of

DOUBTFUL = (0.1, 0.9)


def undecided(linkage: Linkage) -> Array:
    """The candidates left for review, or if there are none the doubtful ones; each record's rivals together."""
    pairs = linkage.candidates
    probability, chosen = pairs["probability"].to_numpy(), text_of(pairs["decision"]) == "review"
    if not chosen.any():
        chosen = (probability > DOUBTFUL[0]) & (probability < DOUBTFUL[1])
    rows = np.flatnonzero(chosen)
    record = linkage.ends(pairs.take(rows))[linkage.is_clustered or linkage.chooser == "b"]
    doubt = pd.Series(np.abs(probability[rows] - 0.5)).groupby(record).transform("min")
    return rows[np.lexsort((-probability[rows], record, doubt))]


def spread(linkage: Linkage, count: int) -> Array:
    """The candidates nearest to evenly spaced probabilities, the likeliest first."""
    probability = linkage.candidates["probability"].to_numpy()
    order = np.argsort(-probability, kind="stable")
    places = np.searchsorted(-probability[order], -np.linspace(1, 0, count, endpoint=False))
    places = np.maximum.accumulate(places - np.arange(count)) + np.arange(count)
    return order[places[places < len(order)]]


def field_values(linkage: Linkage, files: Sequence[Source], records: Array) -> dict[str, Array]:
    """What some records have in each field, and in any further column that the field reads."""
    columns: dict[tuple[Origin, ...], str] = {}
    for field in (field for link_pass in passes_of(linkage.job) for field in link_pass.fields):
        columns[field.inputs[0].columns] = columns.get(field.inputs[0].columns, field.name)
        columns = {wanted.columns: str(wanted.columns[0]) for wanted in field.inputs[1:] if wanted != FILE} | columns
    return dict(zip(columns.values(), linkage.values(files, list(columns), records), strict=True))


def side_by_side(linkage: Linkage, files: Sequence[Source], rows: Array) -> pd.DataFrame:
    """Some candidates with their records' values, and an empty `match` to fill in."""
    pairs = linkage.candidates.take(rows)
    a, b = linkage.ends(pairs)
    table = linkage.pairs(a, b).assign(match="", probability=pairs["probability"].to_numpy().round(4))
    for name, values in field_values(linkage, files, np.append(a, b)).items():
        table[f"a_{name}"], table[f"b_{name}"] = np.split(values, 2)
    return table
