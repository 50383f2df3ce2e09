"""Compilation of the loops that numpy cannot vectorise."""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import intrinsic

# Reference counting is off: it would cost more than the work itself for a record with few pairs.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that allocates nothing, to run without the interpreter's lock."""
    options = _OPTIONS | {"nogil": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No cache folder is writable, as in the apache/spark image.
        return numba.njit(**options)(function)


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a kernel that Python must not call. An entry from Python would take longer to compile than the part."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A small part of a kernel, copied into each caller: passing tuples of arrays costs more than its work."""
    return numba.njit(inline="always")(function)


@intrinsic
def popcount(context: Any, word: Any) -> Any:
    """The number of set bits in a 64-bit word, inside a kernel."""
    return numba.int64(numba.uint64), lambda _context, builder, _signature, args: builder.ctpop(args[0])
