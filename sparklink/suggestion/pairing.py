"""Which columns of two files hold the same thing."""

import re
from collections.abc import Sequence
from dataclasses import replace
from difflib import SequenceMatcher

import numpy as np

from sparklink.records.formats.sources import loosely
from sparklink.suggestion.columns import Column

ALIKE = 0.55
"""The least likeness of two columns that are paired."""

_WEIGHTS = (0.5, 0.3, 0.2)


def likeness(x: Column, y: Column) -> float:
    """Bhattacharyya coefficients of the values, letters and shapes, with something for the names."""
    if (x.holds == "date") != (y.holds == "date"):
        return 0.0
    values, letters, shapes = (
        float(np.sqrt((p * q.reindex(p.index)).dropna()).sum()) for p, q in zip(x.profiles, y.profiles, strict=True)
    )
    names = [re.sub(r"[\W_]", "", loosely(column.name)) for column in (x, y)]
    if names[0] == names[1] and x.part == y.part:
        return float(np.dot(_WEIGHTS, [values, letters, shapes])) + 0.5 * (letters > 0.3)
    # In small files few names or dates recur, so shared values count by how far they go beyond none.
    shared = values**0.5 if min(x.chance, y.chance) < 0.02 else values**2
    return (
        float(np.dot(_WEIGHTS, [shared, letters**2, shapes])) * (values > 0)
        + 0.08 * SequenceMatcher(None, names[0], names[1]).ratio()
    )


def with_shared_ids(files: Sequence[Sequence[Column]]) -> list[list[Column]]:
    """The columns, with an id that the files have in common, such as a national one, as a code to compare."""

    def is_shared(column: Column, other: Column) -> bool:
        shared = len(column.counts.index.intersection(other.counts.index))
        return shared >= max(5, 0.01 * min(len(column.counts), len(other.counts)))

    def seen(column: Column, file: Sequence[Column]) -> Column:
        others = (one for its in files if its is not file for one in its if one.holds in ("row id", "long code"))
        is_code = column.holds == "row id" and column.is_sparse and any(is_shared(column, one) for one in others)
        return replace(column, holds="long code") if is_code else column

    return [[seen(column, file) for column in file] for file in files]


def pair_columns(first: Sequence[Column], second: Sequence[Column]) -> dict[int, int]:
    """For columns of the first file, their like in the second: the likest pair first."""
    scores = np.array([[likeness(x, y) for y in second] for x in first]).reshape(len(first), len(second))
    paired = {}
    while scores.max(initial=0) > ALIKE:
        x, y = np.unravel_index(np.argmax(scores), scores.shape)
        paired[int(x)] = int(y)
        scores[x, :], scores[:, y] = 0, 0
    return paired
