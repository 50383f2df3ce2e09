"""Probabilistic record linkage on Apache Spark. The names below are the whole public interface."""

from sparklink.api.linking import dedupe, link, suggest
from sparklink.api.result import Result, load
from sparklink.errors import InputError
from sparklink.version import VERSION as __version__

__all__ = ["InputError", "Result", "__version__", "dedupe", "link", "load", "suggest"]
