"""The roles, and which of them tell look-alikes apart."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from sparklink.segments import Array

Role = Literal[
    "given_name",
    "middle_name",
    "surname",
    "full_name",
    "sex",
    "birth_date",
    "identifier",
    "address",
    "thing_name",
    "description",
    "other",
]

TRAITS: dict[Role | None, str] = {
    "given_name": "name",
    "full_name": "name",
    "sex": "name",
    "thing_name": "name",
    "birth_date": "birth",
    "identifier": "identifier",
}
"""The *distinguishing* roles: those that look-alikes, such as relatives or papers in one volume, share only by chance.

Roles of one trait go together even among strangers, as a given name does with a sex, or a birth year with an age.
"""
SINGLES_OUT = 0.02
"""Fields single a record out if it shares them all with fewer strangers than this, on average."""


def traits_of(roles: Sequence[Role | None], personal: Sequence[bool] | None = None) -> Array:
    """(F,) Each field's trait, numbered from 0, or -1 if it is not distinguishing.

    `personal`, if given, says which fields are distinguishing in place of their roles. If none is, all are taken to be.
    """
    chosen = personal or [role in TRAITS for role in roles]
    names = [TRAITS.get(role, str(k)) if chosen[k] or not any(chosen) else None for k, role in enumerate(roles)]
    distinct = list(dict.fromkeys(filter(None, names)))
    return np.array([distinct.index(name) if name else -1 for name in names])
