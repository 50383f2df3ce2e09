"""Probabilistic record linkage on Apache Spark. The public interface is the names below, and what they return."""

from sparklink.api.checking import evaluate, explain, review
from sparklink.api.estimating import expected_values, pool, regress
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
    "expected_values",
    "explain",
    "link",
    "load",
    "pool",
    "regress",
    "review",
    "suggest",
]
