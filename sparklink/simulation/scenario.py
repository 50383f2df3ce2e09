"""What is to be simulated."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt, PositiveInt

from sparklink.options import Options

Rate = Annotated[float, Field(ge=0, le=1)]


class Scenario(Options):
    records: PositiveInt = 10_000
    """The people in the first file."""
    files: Annotated[int, Field(ge=1, le=26)] = 2
    size_ratio: Annotated[float, Field(gt=0, le=1)] = 1.0
    """The people in each later file, as a share of those in the first."""
    overlap: Rate = 0.7
    """The share of a later file's people who are also in the first."""
    typos: Rate = 0.05
    """The chance of a slip of the keys in each name and street."""
    errors: Rate = 0.01
    """The chance that each value is replaced by someone else's (the hit-miss model)."""
    missing: Annotated[float, Field(ge=0, le=0.5)] = 0.03
    mechanism: Literal["mcar", "mar", "nmar"] = "mcar"
    """Values are missing by chance, more often for the young, or more often where they are rare."""
    households: bool = True
    movers: Rate = 0.15
    """The share of households that have another address in each later file."""
    duplicates: Rate = 0.0
    """The share of people who are in a file more than once."""
    copies: Annotated[int, Field(ge=2, le=1000)] = 2
    """The records that each of those has."""
    seed: NonNegativeInt = 0
