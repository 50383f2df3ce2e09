"""The job's settings for reading files. Each is needed only where a file itself leaves it open."""

import codecs
import re
from dataclasses import dataclass
from typing import Annotated, Any, Literal, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field

from sparklink.errors import InputError
from sparklink.options import Options, as_list
from sparklink.records.inputs import of_file

Value = TypeVar("Value")
PerFile = Annotated[tuple[Value | None, ...], Field(min_length=1), BeforeValidator(as_list)]


def _is_encoding(name: str) -> str:
    try:
        "a".encode(name)
    except LookupError:
        raise ValueError(f"{name!r} is not a text encoding; try utf-8, utf-16 or cp1252") from None
    return codecs.lookup(name).name


def _as_delimiter(given: str) -> str:
    given = "\t" if given in ("tab", "\\t") else given
    if not re.fullmatch(r"[\t !#-~]", given):
        raise ValueError(f"{given!r} is not tab or one ASCII character; in YAML, put it in quotes, as in '|'")
    return given


@dataclass(frozen=True)
class Reading:
    """The settings of one file."""

    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | int | None = None
    date_order: str | None = None
    decimal: str | None = None
    latest_year: int | None = None

    def is_second(self, kind: str) -> bool | None:
        """Whether it asks for the second reading of a kind of value; None if it does not say."""
        told = {"date": self.date_order, "number": self.decimal}.get(kind, "plain")
        return None if told is None else told in ("mdy", "comma")


class ReadOptions(Options):
    """One value for all files, or a list with one for each."""

    encoding: PerFile[Annotated[str, AfterValidator(_is_encoding)]] = (None,)
    delimiter: PerFile[Annotated[str, AfterValidator(_as_delimiter)]] = (None,)
    sheet: PerFile[str | int] = (None,)
    date_order: PerFile[Literal["dmy", "mdy"]] = (None,)
    decimal: PerFile[Literal["point", "comma"]] = (None,)
    latest_year: PerFile[Annotated[int, Field(ge=1100, le=9999)]] = (None,)

    def only(self, file: int) -> "ReadOptions":
        """Those of one file, for reading it alone."""
        return self.model_copy(update={name: (of_file(each, file),) for name, each in self})

    def of(self, file: int, files: int) -> Reading:
        chosen: dict[str, Any] = {}
        for name, each in self:
            if len(each) not in (1, files):
                raise InputError(f"read.{name} has {len(each)} values, one for each file, but there are {files}")
            chosen[name] = of_file(each, file)
        return Reading(**chosen)
