"""The input files of a finished result, for whatever must look at records again."""

from collections.abc import Sequence
from glob import glob
from pathlib import Path
from typing import Any

import pyarrow as pa

from sparklink.analysis.linkage import Linkage
from sparklink.api.engine_choice import choose_engine, open_sources
from sparklink.api.progress import LoggedProgress
from sparklink.errors import InputError
from sparklink.pipeline.data.shards import find_records
from sparklink.pipeline.reading.read import read_files
from sparklink.records.formats.files import Stored
from sparklink.records.formats.sources import Source

_NAME_THEM = "name each file, in order, with --file (files=)"


def input_files(linkage: Linkage, given: Sequence[Any] | None) -> Sequence[Source]:
    """Those given, or else those that were linked, if they are still to be had."""
    if given:
        return _open(linkage, given)
    summary = linkage.contents.summary
    paths = [summary["paths"].get(name) for name in linkage.sources]
    if not linkage.contents.sources and not all(path and (Path(path).exists() or glob(path)) for path in paths):
        raise InputError(f"this needs the input files, which are not where they were; {_NAME_THEM}")
    sources = linkage.contents.sources or _open(linkage, paths)
    for name, source in zip(linkage.sources, sources, strict=True):
        if not linkage.job.id and isinstance(source, Stored) and source.modified != summary["modified"][name]:
            raise InputError(
                f"{source.label} has been written to since it was linked, and its records go by their row numbers;"
                f" link again, or if the rows are as they were, {_NAME_THEM}"
            )
    return sources


def _open(linkage: Linkage, given: Sequence[Any]) -> Sequence[Source]:
    if len(given) != len(linkage.sources):
        raise InputError(f"the result is of {len(linkage.sources)} files, but {len(given)} were given")
    return open_sources(given, linkage.job.read, None, None, LoggedProgress())


def clean_records(linkage: Linkage, given: Sequence[Any] | None, wanted: Sequence[tuple[int, str]]) -> list[pa.Table]:
    """Records as the comparison saw them, each by its file's number and its id."""
    sources = input_files(linkage, given)
    with choose_engine(sources, None, None, None, LoggedProgress()) as engine:
        files, records = read_files(engine, sources, linkage.job)[0], []
        for file, name in wanted:
            found, rows = find_records(engine, files[file], pa.array([name]))
            if rows[0] < 0:
                raise InputError(f"{files[file].label} is not the file that was linked: it has no id {name!r}")
            records.append(found.take(rows))
    return records
