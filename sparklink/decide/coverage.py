"""How many entities are in each combination of files."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from sparklink.segments import Array, numbered, or_by


def count_combinations(entity: Array, file: Array) -> tuple[Array, Array]:
    """From each record's entity and file's number: the combinations as bits, and the entities in each."""
    entity, first = numbered(entity)
    return np.unique(or_by(entity, 1 << file.astype(np.int64), len(first)), return_counts=True)


def name_combinations(sources: Sequence[str], combinations: Array, entities: Array) -> dict[str, int]:
    """The counts by names such as a+c. A combination may come more than once."""
    counts = Counter[str]()
    for bits, count in sorted(zip(combinations.tolist(), entities.tolist(), strict=True)):
        counts["+".join(name for k, name in enumerate(sources) if bits >> k & 1)] += count
    return dict(counts)


def count_linked(entity: Array, file: Array, files: int) -> Array:
    """Each file's records that are in an entity with another."""
    entity = numbered(entity)[0]
    return np.bincount(file[np.bincount(entity)[entity] > 1], minlength=files)
