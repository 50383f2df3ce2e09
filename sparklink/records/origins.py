"""Where a field's value is in a file: one column, or several that make it up."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from sparklink.options import Options, as_texts

_Name = Annotated[str, BeforeValidator(lambda given: str(given) if isinstance(given, int) else given)]
_Names = Annotated[tuple[str, ...], Field(min_length=1), BeforeValidator(as_texts)]


class Composite(Options):
    """A value that is made from columns, in one of four ways."""

    join: _Names | None = None
    """Columns that are written one after another, such as the parts of an address."""
    any: _Names | None = None
    """Columns that each hold a value, such as a home and a mobile phone."""
    year: _Name | None = None
    """With `month` and `day`, a date."""
    month: _Name | None = None
    day: _Name | None = None
    age: _Name | None = None
    """The year of birth, as `at` less this column."""
    at: Annotated[int, Field(strict=True)] | str | None = None
    """The year in which the ages held, or a column of years or dates. Left out, it is found from the files."""

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if sum(map(bool, (self.join, self.any, self.year, self.age))) != 1:
            raise ValueError("several columns make one value by exactly one of join, any, year and age")
        if (self.month and not self.year) or (self.day and not self.month) or (self.at and not self.age):
            raise ValueError("day needs month, month needs year, and at needs age")
        return self

    def __str__(self) -> str:
        return (" or " if self.any else " + ").join(columns_in(self))


Origin = str | Composite


def _parse(given: Any) -> Any:
    each = as_texts(given)
    return each and [Composite.model_validate(one) if isinstance(one, Mapping) else one for one in each]


def _plain(given: Any) -> Any:
    """A comparator that is built again from its attributes brings composites that are already parsed."""
    if not isinstance(given, list | tuple):
        return given
    return [one.model_dump(exclude_none=True) if isinstance(one, Composite) else one for one in given]


Origins = Annotated[tuple[Origin, ...], Field(min_length=1), BeforeValidator(lambda given: _parse(_plain(given)))]
"""One for all files, or one for each."""


def columns_in(origin: Origin) -> list[str]:
    if isinstance(origin, str):
        return [origin]
    named = [*(origin.join or origin.any or ()), origin.year, origin.month, origin.day, origin.age, origin.at]
    return [name for name in named if isinstance(name, str)]


def has_several(origin: Origin) -> bool:
    return isinstance(origin, Composite) and bool(origin.any)


@dataclass(frozen=True)
class LeftOut:
    """A column that a run does not use."""

    file: int
    """From 0."""
    column: str
    why: str
