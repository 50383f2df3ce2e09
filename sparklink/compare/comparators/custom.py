"""A user's own comparison, given through the Python API."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
import pyarrow as pa
from pydantic import field_serializer, field_validator, model_validator

from sparklink.compare.comparators.base import Comparator, Distances, Similarities, level_at_least, level_within
from sparklink.errors import InputError
from sparklink.records.inputs import FILE, Input, is_present
from sparklink.segments import Array


@dataclass(frozen=True)
class Values:
    value: Array
    present: Array
    file: Array

    def __len__(self) -> int:
        return len(self.value)


class FunctionNotSaved(InputError):
    pass


class Unsaved:
    """Stands for a function in a job that was stored without it."""

    def __init__(self, name: str) -> None:
        self.__qualname__ = name

    def __call__(self, a: Array, b: Array) -> Any:
        raise FunctionNotSaved(f"this needs the comparison function {self.__qualname__}, which a result does not hold")


class Custom(Comparator):
    """`function(a, b)` takes two equally long numpy arrays of clean values, and gives each pair's score.

    `a` is of the earlier file. It never sees a missing value. The score is a similarity cut by `at_least`, or a
    distance cut by `within`.
    """

    function: Callable[[Array, Array], Any]
    values: Literal["text", "number", "date"] = "text"
    at_least: Similarities | None = None
    within: Distances | None = None

    @field_validator("function", mode="before")
    @classmethod
    def _is_code(cls, given: Any) -> Any:
        if not callable(given):
            raise ValueError("must be a Python function, passed through the API; nothing in a job file is run as code")
        return given

    @field_serializer("function")
    def _by_name(self, function: Any) -> str:
        return str(getattr(function, "__qualname__", type(function).__name__))

    @model_validator(mode="after")
    def _one_kind_of_cut(self) -> Self:
        if bool(self.at_least) == bool(self.within):
            raise ValueError("give the cuts as at_least, for a similarity, or as within, for a distance")
        return self

    @property
    def labels(self) -> list[str]:
        return [f"score ≥ {cut:g}" for cut in self.at_least or ()] + [f"score ≤ {cut:g}" for cut in self.within or ()]

    def inputs(self, default: Input) -> tuple[Input, ...]:
        return self._input(default, self.values), FILE

    def prepare(self, columns: Sequence[pa.Array], inputs: Sequence[Input]) -> Values:
        return Values(columns[0].to_numpy(zero_copy_only=False), is_present(columns[0]), columns[1].to_numpy())

    def levels(self, a: Values, b: Values, in_a: Array, in_b: Array) -> Array:
        both, scores = np.flatnonzero(a.present[in_a] & b.present[in_b]), np.full(len(in_a), np.nan)
        if len(both):
            of_a, of_b, turned = a.value[in_a[both]], b.value[in_b[both]], a.file[in_a[both]] > b.file[in_b[both]]
            given = np.asarray(self.function(np.where(turned, of_b, of_a), np.where(turned, of_a, of_b)), np.float64)
            if given.shape != both.shape:
                raise InputError(f"a comparison function got {len(both)} pairs and returned the shape {given.shape}")
            scores[both] = given
        return level_at_least(scores, self.at_least) if self.at_least else level_within(scores, self.within or ())
