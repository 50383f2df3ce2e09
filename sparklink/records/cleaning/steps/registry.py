"""The steps by the names that job files use, and the cleaning of a text by them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated, Any

import pyarrow as pa
from pydantic import BeforeValidator

from sparklink.errors import unknown
from sparklink.options import as_list
from sparklink.records.cleaning.steps import codes, contacts, words
from sparklink.records.cleaning.text import fold, map_distinct, name_part, plain_codes
from sparklink.records.inputs import Part

Step = Callable[[pa.Array], pa.Array]

_BEFORE_PARTS: dict[str, Step] = {"brackets": words.brackets, "titles": words.titles}
"""They come before a name is split into its parts."""
_AFTER_PARTS: dict[str, Step] = {
    "abbreviations": words.abbreviations,
    "street": words.street,
    "accents": words.accents,
    "latin": words.latin,
    "phone": contacts.phone,
    "email": contacts.email,
    "postcode": codes.postcode,
    "punctuation": words.punctuation,
    "code": codes.code,
    "digits": codes.digits,
}
STEPS = _BEFORE_PARTS | _AFTER_PARTS
"""They run in this order, however a job lists them."""


def _steps(given: Any) -> Any:
    steps, names = as_list(given) or ["none"], ["none", "standard", *STEPS]
    for step in steps:
        if step not in names:
            raise ValueError(unknown("way of cleaning", step, names))
    if "none" in steps and len(steps) > 1:
        raise ValueError("none cannot go with other ways of cleaning")
    return steps


Cleaning = Annotated[tuple[str, ...], BeforeValidator(_steps)]
"""Every step but `none` comes on top of the standard one."""


def clean_text(text: pa.Array, steps: Sequence[str], part: Part) -> pa.Array:
    parted: list[Step] = [] if part in ("whole", "year") else [partial(map_distinct, function=partial(name_part, part))]
    if "none" in steps:
        return parted[0](text) if parted else text
    before, after = ([step for name, step in some.items() if name in steps] for some in (_BEFORE_PARTS, _AFTER_PARTS))
    text = fold(text)
    if {"phone", "postcode", "code", "digits"}.intersection(steps):  # Else the 0 of 1234.0 would become a digit.
        text = plain_codes(text, keep_zeros=True)
    for step in (*before, *parted, *after):
        text = step(text)
    return plain_codes(text)
