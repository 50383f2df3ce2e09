"""Folders whose Parquet files are not their rows: a log beside them says which files have been replaced or deleted."""

import re
from collections.abc import Callable

from sparklink.errors import InputError

LOGS = {
    "delta": "_delta_log/*.json",
    "iceberg": "metadata/[v0][0-9]*.metadata.json",
    "hudi": ".hoodie/hoodie.properties",
}
"""By the name of Spark's format. Iceberg's are v1, v2 and so on, or a number and a UUID."""
_INSIDE = re.compile(r"(.+[^/])/([^/]*[=*?\[{][^/]*|[^/]+\.parquet|data)/?")
"""A partition, a glob, a single file, or Iceberg's folder of them."""


def table_format(location: str, has_files: Callable[[str, str], bool]) -> str | None:
    """That of the table at a path or URL, if it is one. `has_files` takes a folder and a glob."""
    folder = location.rstrip("/")
    while True:
        kind = next((name for name, log in LOGS.items() if has_files(folder, log)), None)
        if kind and folder != location.rstrip("/"):
            raise InputError(
                f"{location} is a part of the {kind} table {folder}, and may hold deleted rows; name the table itself,"
                " or to read the files as they are, put parquet:: before the name"
            )
        if kind or not (inside := _INSIDE.fullmatch(folder)):
            return kind
        folder = inside[1]
