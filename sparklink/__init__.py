"""Probabilistic record linkage on Apache Spark. The names below are the whole public interface."""

from sparklink.api.checking import evaluate, explain, review
from sparklink.api.estimating import expected, pool, regress
from sparklink.api.linking import dedupe, link, suggest
from sparklink.api.result import Result, load
from sparklink.errors import InputError
from sparklink.version import VERSION as __version__

__all__ = [
    "InputError",
    "Result",
    "__version__",
    "dedupe",
    "evaluate",
    "expected",
    "explain",
    "link",
    "load",
    "pool",
    "regress",
    "review",
    "suggest",
]
