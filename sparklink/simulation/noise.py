"""The mistakes that records are made with."""

import string

import numpy as np
import pandas as pd

from sparklink.segments import Array
from sparklink.simulation.scenario import Scenario

MISTYPED = ("first", "last", "street")
YOUNG_FROM, YOUNG_EXCESS = "1990", 3.0
"""Under MAR, those born from this year on lack a value at the others' rate, and this many times that again."""


def record(people: pd.DataFrame, scenario: Scenario, rng: np.random.Generator) -> pd.DataFrame:
    """The people as a clerk might write them down. Under MAR the birth date is never missing, since it decides."""
    columns, young = {}, people["dob"].to_numpy(object) >= YOUNG_FROM
    for name in people.columns:
        true = people[name].to_numpy(object)
        values = hit_miss(true, scenario.errors, rng)
        if name in MISTYPED:
            rows = np.flatnonzero(rng.random(len(values)) < scenario.typos)
            values[rows] = [_typo(word, rng) for word in values[rows]]
        prone = np.ones(len(values))
        if scenario.mechanism == "mar":
            prone = (1 + YOUNG_EXCESS * young) * (name != "dob")
        elif scenario.mechanism == "nmar":
            codes = pd.factorize(true)[0]
            prone = np.bincount(codes)[codes] ** -0.5
        values[rng.random(len(values)) * prone.sum() < scenario.missing * prone * len(values)] = None
        columns[name] = values
    return pd.DataFrame(columns, dtype=object)


def hit_miss(values: Array, rate: float, rng: np.random.Generator) -> Array:
    """Each value is kept, or with the given chance drawn again from them all (Copas and Hilton's model)."""
    return np.where(rng.random(len(values)) < rate, rng.permutation(values), values)


def _typo(word: str, rng: np.random.Generator) -> str:
    at, key = rng.integers(len(word)), string.ascii_lowercase[rng.integers(26)]
    head, tail = word[:at], word[at:]
    slips = head + key + tail, head + key + tail[1:], head + tail[1:], head + tail[1:2] + tail[0] + tail[2:]
    return slips[rng.integers(len(slips))] or word
