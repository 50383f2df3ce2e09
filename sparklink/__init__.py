"""Probabilistic record linkage on Apache Spark. The public interface is the names below, and what they return."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sparklink.errors import InputError
from sparklink.version import VERSION as __version__

if TYPE_CHECKING:
    from sparklink.api.checking import evaluate, explain, review
    from sparklink.api.estimating import expected_values, pool, regress
    from sparklink.api.linking import dedupe, link, suggest
    from sparklink.api.result import Result, load

__all__ = [
    "InputError",
    "Result",
    "__version__",
    "dedupe",
    "evaluate",
    "expected_values",
    "explain",
    "link",
    "load",
    "pool",
    "regress",
    "review",
    "suggest",
]


def __getattr__(name: str) -> Any:
    """The libraries take over a second to import, which `sparklink --help` should not wait for."""
    for module in ("result", "linking", "checking", "estimating") if name in __all__ else ():
        if found := getattr(import_module(f"sparklink.api.{module}"), name, None):
            globals()[name] = found
            return found
    raise AttributeError(f"module 'sparklink' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
