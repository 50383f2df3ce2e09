"""What a result holds."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

FORMAT_VERSION = 1
"""Of the folder, summary.json and model.json."""


@dataclass(frozen=True)
class Contents:
    tables: Mapping[str, Any]
    """Arrow tables or datasets, or Spark DataFrames, by name."""
    summary: dict[str, Any]
    model: dict[str, Any]
