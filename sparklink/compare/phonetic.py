"""Phonetic codes that are safe on any Unicode."""

import re
import unicodedata
from typing import Literal

import jellyfish
import pyarrow as pa

from sparklink.records.clean import map_distinct

Scheme = Literal["soundex", "nysiis", "metaphone"]

_UNDECOMPOSED = str.maketrans({"ø": "o", "đ": "d", "ð": "d", "ł": "l", "æ": "ae", "œ": "oe", "þ": "th", "ı": "i"})


def phonetic_codes(text: pa.Array, scheme: Scheme) -> pa.Array:
    """Each value's code. The schemes know only Latin letters, so a value with others, or none, is its own code."""
    encode = getattr(jellyfish, scheme)

    def code(value: str) -> str:
        letters = "".join(filter(str.isalpha, unicodedata.normalize("NFKD", value.casefold()))).translate(_UNDECOMPOSED)
        return (re.fullmatch("[a-z]+", letters) and encode(letters)) or value

    return map_distinct(text, code)
