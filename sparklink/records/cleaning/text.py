"""Cleaning text."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from sparklink.records.inputs import Part, Step

_PLAIN = str.maketrans("‘’‚ʼ“”„‐‑‒–—−", "''''\"\"\"------", "\u00ad\u200b\u2060\ufeff")
_UNDECOMPOSED = str.maketrans({"ø": "o", "đ": "d", "ð": "d", "ł": "l", "æ": "ae", "œ": "oe", "þ": "th", "ı": "i"})
_TITLES = "mr mrs ms miss mx dr prof rev sir dame lady lord hon capt col gen lt maj sgt cpl pvt herr frau mme mlle"
_SUFFIXES = "jr sr ii iii iv esq phd md"
_TITLED = re.compile(
    rf"^(?:(?:{_TITLES.replace(' ', '|')})(?:\. ?| ))+(?=\w)|(?:,? (?:{_SUFFIXES.replace(' ', '|')})\.?)+$"
)
_SHORT = (
    "abm abraham,alexr alexander,andw andrew,benj benjamin,benjn benjamin,chas charles,danl daniel,edw edward,"
    "edwd edward,elizth elizabeth,fredk frederick,geo george,hy henry,jas james,jno john,jos joseph,margt margaret,"
    "michl michael,nathl nathaniel,patk patrick,richd richard,robt robert,saml samuel,thos thomas,wm william,"
    "ave avenue,blvd boulevard,ln lane,rd road"
)
_SPELLED_OUT = dict(pair.split() for pair in _SHORT.split(","))
_FORMATTED = r"^([1-9]\d{0,2}(([, ]\d{3})+(\.00?)?|([. ]\d{3})+(,00?)?)|\d([.,]\d{1,20})?e\+\d\d)$"
"""A code that a spreadsheet took for a number, and wrote with grouped digits or an exponent."""
_PARTICLES = frozenset(
    ["al", "bin", "da", "de", "del", "della", "den", "der", "di", "du", "el", "la", "le", "ten", "ter", "van", "von"]
)


def map_distinct(values: pa.Array, function: Callable[..., str]) -> pa.Array:
    """The text that `function` gives for each value, called once for each distinct one."""
    encoded = values.dictionary_encode()
    return pa.array([function(value) for value in encoded.dictionary.to_pylist()], pa.string()).take(encoded.indices)


def fold(text: pa.Array) -> pa.Array:
    """Trimmed, case-folded and Unicode-normalised, with single spaces and plain quotes and dashes."""
    awkward = pc.match_substring_regex(text, r"[^ -~]|  ")
    folded = pc.ascii_lower(pc.ascii_trim_whitespace(text))
    if not pc.any(awkward).as_py():
        return folded
    return pc.replace_with_mask(folded, awkward, map_distinct(text.filter(awkward), _fold))


def clean_text(text: pa.Array, steps: Sequence[Step], part: Part) -> pa.Array:
    if "none" in steps:
        return text if part == "whole" else map_distinct(text, partial(_name_part, part))
    text = fold(text)
    chosen = [step for name, step in _BEFORE_SPLITTING.items() if name in steps]
    if part != "whole":
        chosen.append(partial(_name_part, part))
    chosen += [step for name, step in _AFTER.items() if name in steps]
    for step in chosen:
        text = map_distinct(text, step)
    formatted = pc.match_substring_regex(text, _FORMATTED)
    if pc.any(formatted).as_py():
        text = pc.replace_with_mask(text, formatted, map_distinct(text.filter(formatted), _plain_digits))
    # A spreadsheet drops a code's leading zeros and a data frame adds ".0", so neither may count.
    return pc.replace_substring_regex(text, r"^0*(\d+)(?:[.,]0{1,2})?$", r"\1")


def _plain_digits(code: str) -> str:
    if "e" not in code:
        return re.sub(r"\D", "", re.sub(r"[.,]0{1,2}$", "", code))
    number = Decimal(code.replace(",", "."))
    return str(int(number)) if number == int(number) else code


def without_accents(value: str) -> str:
    """Only the marks of Latin, Greek and Cyrillic letters go: in other scripts they are the vowels."""
    bare = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", value))
    return unicodedata.normalize("NFC", bare).translate(_UNDECOMPOSED)


def _fold(value: str) -> str:
    folded = unicodedata.normalize("NFKC", value.translate(_PLAIN)).casefold()
    return " ".join(unicodedata.normalize("NFC", folded).split())


def _without_punctuation(value: str) -> str:
    letters = (" " if unicodedata.category(letter)[0] in "PS" else letter for letter in re.sub(r"['.]", "", value))
    return " ".join("".join(letters).split())


def _name_part(part: Part, name: str) -> str:
    """Of "first middle last" or "last, first middle". A single word is a last name."""
    last, comma, given = name.partition(",")
    if given.strip(" .").lower() in _SUFFIXES.split():  # Ann Lee, Jr.
        name, comma = last, ""
    words = given.split()
    if not comma:
        words = name.split()
        start = next((k for k in range(1, len(words)) if words[k] in _PARTICLES), len(words) - 1)
        words, last = words[:start], " ".join(words[start:])
    return {"first": " ".join(words[:1]), "middle": " ".join(words[1:])}.get(part, last.strip())


_BEFORE_SPLITTING: dict[str, Callable[[str], str]] = {
    "brackets": lambda value: " ".join(re.sub(r"[(\[{][^)\]}]*[)\]}]", " ", value).split()),
    "titles": lambda value: _TITLED.sub("", value),
}
_AFTER: dict[str, Callable[[str], str]] = {
    "abbreviations": lambda value: " ".join(_SPELLED_OUT.get(word.rstrip("."), word) for word in value.split()),
    "accents": without_accents,
    "punctuation": _without_punctuation,
}
