"""What can be measured of a sample of one field's clean values."""

import re
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.resources import files

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparklink.records.cleaning.text import fold, map_distinct, without_accents
from sparklink.records.inputs import Input, is_present
from sparklink.roles.vocabulary import Role
from sparklink.segments import Array

WORDS_SAMPLE = 3000
"""The values whose words are looked at: enough to know a share to within 0.02."""
FIRST_WORDS = (0.1, 0.75)
"""Distinct given names for each distinct surname. Fewer first words than that are kinds of thing: Hotel, Saint."""


@cache
def _given_names() -> frozenset[str]:
    lines = files(__package__).joinpath("given_names.txt").read_text(encoding="utf-8").splitlines()
    return frozenset(name for line in lines if not line.startswith("#") for name in line.split())


@dataclass(frozen=True)
class Values:
    """One field of some records, which are the same for all fields."""

    name: str
    clean: pa.Array
    input: Input
    role: Role | None = None
    """The role that the job gives it."""

    @cached_property
    def present(self) -> Array:
        return is_present(self.clean)

    @cached_property
    def codes(self) -> Array:
        """Each record's number among the distinct values, or -1."""
        return np.where(self.present, self.clean.dictionary_encode().indices.to_numpy(), -1)

    @cached_property
    def distinct(self) -> int:
        return len(np.unique(self.codes[self.present]))

    @cached_property
    def chance(self) -> float:
        """That two of its values are equal."""
        counts = np.bincount(self.codes[self.present]).astype(np.float64)
        return float(counts @ (counts - 1) + 1) / max(counts.sum(), 1) ** 2

    @cached_property
    def heading(self) -> str:
        """The words of its own name and its columns', in lower case with blanks between."""
        names = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", " ".join([self.name, *map(str, self.input.columns)]))
        return " ".join(re.findall(r"[^\W\d_]+", without_accents(names.lower())))

    @cached_property
    def texts(self) -> pa.Array:
        """Values from all over the sample, in lower case without accents; none for numbers and dates."""
        rows = np.flatnonzero(self.present) if self.input.is_text else np.zeros(0, np.int64)
        rows = rows[:: len(rows) // WORDS_SAMPLE + 1]
        return map_distinct(fold(self.clean.take(rows).cast(pa.string())), without_accents)

    @cached_property
    def numbers(self) -> Array:
        """The values as numbers, a date being its days since 1970; none unless nearly all are."""
        if not self.input.is_text:
            return self.clean.to_numpy()[self.present]
        digits = self.texts.filter(pc.match_substring_regex(self.texts, r"^\d{1,15}$"))
        return digits.cast(pa.float64()).to_numpy() if len(digits) > 0.9 * len(self.texts) else np.zeros(0)

    def share(self, pattern: str) -> float:
        """Of the texts, those that match a regular expression."""
        return float(pc.mean(pc.match_substring_regex(self.texts, pattern)).as_py() or 0)

    @cached_property
    def _words(self) -> list[list[str]]:
        return [re.findall(r"[^\W_]+", text[:1000]) for text in self.texts.to_pylist()]

    @cached_property
    def words(self) -> float:
        """The median number in a value."""
        return float(np.median([len(words) for words in self._words] or [0]))

    @cached_property
    def given_name_share(self) -> float:
        """Of the values, those that begin with a well-known given name, or have one after a comma or a title."""
        names, after_comma = _given_names(), pc.match_substring_regex(self.texts, r"^[^,]+, ?\pL|^(mrs?|ms|dr|miss)\b")
        known = [
            not names.isdisjoint(words[: 3 if later else 1])
            for words, later in zip(self._words, after_comma.to_pylist(), strict=True)
        ]
        return float(np.mean(known or [False]))

    @cached_property
    def first_words_recur(self) -> bool:
        """Whether there are far fewer distinct first words than last ones. Firms end in a few words, such as Ltd."""
        first, last = (len({words[end] for words in self._words if words}) for end in (0, -1))
        return FIRST_WORDS[0] * last < first < FIRST_WORDS[1] * last

    @cached_property
    def people_share(self) -> float:
        """Of all words, those that are initials or well-known given names. It is high in a list of authors."""
        names = _given_names()
        known = [word in names or (len(word) == 1 and word.isalpha()) for words in self._words for word in words]
        return float(np.mean(known or [False]))

    def agreement_where(self, other: "Values") -> tuple[float, int]:
        """Among pairs of records that agree in another field: the share that agree in this one, and their number."""
        rows = np.flatnonzero(self.present & other.present)
        rows = rows[np.argsort(other.codes[rows], kind="stable")]
        alike = other.codes[rows[1:]] == other.codes[rows[:-1]]
        agree = (self.codes[rows[1:]] == self.codes[rows[:-1]])[alike]
        return (float(agree.mean()) if len(agree) else 0.0), len(agree)
