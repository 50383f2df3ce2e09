"""Telling duplicates from relatives, among the classes of pairs inside a file."""

import re
from collections.abc import Sequence

import numpy as np

from sparklink.compare.fields import Field
from sparklink.compare.patterns import Classes, Layout
from sparklink.segments import Array

AGREES = 0.4
"""A class agrees on a field if this share of the pairs that would not agree by chance do."""

_PERSONAL = re.compile(
    r"first|given|fore|christian|middle|initial|gname|vorname|pr[eé]nom|birth|born|geburt|naissance"
    r"|sex|gender|(^|[^a-z])(age|dob|yob|b[ymd])([^a-z]|$)"
)


def personal_fields(fields: Sequence[Field], given: Sequence[str] | None) -> Array:
    """(F,) The fields that relatives do not share: those given, or else dates and fields named like one."""
    if given:
        return np.array([field.name in given for field in fields])
    return np.array([field.inputs[0].kind == "date" or bool(_PERSONAL.search(field.name.lower())) for field in fields])


def beyond_chance(layout: Layout, classes: Classes, u: Classes) -> Array:
    """(K, F) Of the pairs that would not agree by chance, the share that agree."""
    return 1 - classes.levels[:, layout.lasts] / u.pooled[layout.lasts]


def same_person(layout: Layout, classes: Classes, seen: Array, personal: Array, records: float) -> Array:
    """(K,) The classes that agree on every field, or on every personal one and enough to single a person out.

    `seen` is (F,) whether a field has any values.
    """
    agreement, chance = beyond_chance(layout, classes, classes), 1 - classes.pooled[layout.lasts]
    agrees = (agreement > AGREES) | (chance > 0.8) | ~seen
    evidence = np.maximum(agreement, 0) @ -np.log(np.maximum(chance, 1e-12))
    by_person = agrees[:, personal].all(axis=1) & ((personal & seen).sum() >= 2) & (evidence > np.log(records) + 2)
    return (agrees.all(axis=1) | by_person) & (classes.shares < classes.shares.max())


def duplicate_classes(
    layout: Layout, classes: Classes, seen: Array, personal: Array, told: bool, records: float
) -> Array:
    """(K,) In a single file there are no matches to go by, so a class with a mistake or two must count as well.

    Fields that a class of relatives shares are found from the data: it agrees on several, and on nothing
    personal. Unless the job has `told` which fields are personal, all the other fields are.
    """
    agreement, chance = np.maximum(beyond_chance(layout, classes, classes), 0), 1 - classes.pooled[layout.lasts]
    worth, agrees = -np.log(np.maximum(chance, 1e-12)) * seen, agreement > AGREES
    enough = 0.6
    if not told:
        relatives = (agrees.sum(axis=1) >= 2) & ~agrees[:, personal].any(axis=1) & personal.any()
        # Without relatives there are no twins either, so less of the personal evidence will do.
        enough, personal = 0.4 if personal.any() and not relatives.any() else enough, ~agrees[relatives].any(axis=0)
    share = agreement @ (worth * personal) / max(worth @ personal, 1e-9)
    alike = (share > enough) & (agreement @ worth > np.log(records) + 2) & (classes.shares < classes.shares.max())
    return alike | same_person(layout, classes, seen, personal, records)


def like_matches(layout: Layout, classes: Classes, m: Classes, fewest_fields: float) -> Array:
    """(K,) The classes that agree wherever some class of matches does, if that is on enough fields."""
    own, of_matches = beyond_chance(layout, classes, classes), beyond_chance(layout, m, classes)
    telling = of_matches > 0.5
    alike = ((own[:, None] > 0.6 * of_matches) | ~telling).all(axis=2)
    alike &= (telling.sum(axis=1) >= max(fewest_fields, 2)) & (m.shares > 0.05)
    return alike.any(axis=1) & (classes.shares < classes.shares.max())
