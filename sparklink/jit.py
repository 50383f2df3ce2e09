"""Compilation of the loops that numpy cannot vectorise."""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import intrinsic


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that allocates nothing, to run without the interpreter's lock.

    Reference counting is off: it would cost more than the work itself for a record with few pairs.
    """
    options = {"nogil": True, "error_model": "numpy", "_nrt": False}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No cache folder is writable, as in the apache/spark image.
        return numba.njit(**options)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A small part of a kernel, copied into each caller: passing tuples of arrays costs more than its work."""
    return numba.njit(inline="always")(function)


@intrinsic
def popcount(context: Any, word: Any) -> Any:
    """The number of set bits in a 64-bit word, inside a kernel."""
    return numba.int64(numba.uint64), lambda _context, builder, _signature, args: builder.ctpop(args[0])
