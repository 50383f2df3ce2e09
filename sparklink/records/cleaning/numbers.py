"""Numbers in either spelling: with a decimal point, or with a decimal comma."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparklink.segments import Array


def read_numbers(text: pa.Array) -> Array:
    """(2, values) Each as a number with a decimal point, and with a decimal comma; NaN where it is not one."""
    text = pc.replace_substring_regex(
        pc.replace_substring_regex(text, r"^[$€£¥] ?| ?[$€£¥%]$", ""), r"^\((.*)\)$", r"-\1"
    )
    return np.array([_read(text, r"\.", "[, ']"), _read(text, ",", "[. ']")])


def _read(text: pa.Array, decimal: str, thousands: str) -> Array:
    whole = rf"(\d+|[1-9]\d{{0,2}}({thousands}\d{{3}})+)"
    valid = pc.match_substring_regex(text, rf"^[+-]?({whole}({decimal}\d*)?|{decimal}\d+)(e[+-]?\d+)?$")
    plain = pc.replace_substring(pc.replace_substring_regex(text, thousands, ""), ",", ".")
    numbers = pc.if_else(valid, plain, "nan").cast(pa.float64()).to_numpy()
    return np.where(np.isfinite(numbers), numbers, np.nan)
