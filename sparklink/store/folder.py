"""Writing a result folder whole or not at all, and opening one."""

import json
import os
import shutil
import uuid
from pathlib import Path
from typing import Any

import pyarrow.dataset
import pyarrow.parquet

from sparklink.errors import InputError, unknown
from sparklink.records.sources import is_spark_frame
from sparklink.store.contents import FORMAT_VERSION, Contents
from sparklink.store.spreadsheet import write_csv

FORMATS = ("parquet", "csv")
TABLES = ("links", "candidates", "entities", "blocks", "draws", "tuples", "merges")
_OURS = {"summary.json", "model.json", "report.html", *(f"{name}.{kind}" for name in TABLES for kind in FORMATS)}


def check_format(table_format: str) -> None:
    if table_format not in FORMATS:
        raise InputError(unknown("format", table_format, FORMATS))


def check_target(path: Path, overwrite: bool) -> None:
    """Refuse, before any work is done, a place where a result cannot or must not go."""
    if path.exists():
        if not path.is_dir():
            raise InputError(f"{path} is a file; a result needs a folder")
        names = {entry.name for entry in path.iterdir()} - {".DS_Store"}
        if names - _OURS:
            raise InputError(
                f"{path} holds {min(names - _OURS)!r}, which is no part of a result; choose another folder"
            )
        if names and not overwrite:
            raise InputError(f"{path} already holds a result; choose another folder, or overwrite it with --overwrite")
    parent = next(folder for folder in path.resolve().parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(f"{path} cannot be written: {parent} is not a folder that this user may write in")


def save(contents: Contents, path: Path, overwrite: bool, table_format: str) -> None:
    """The result is written beside `path`, and takes its place by a rename. CSV comes on top of Parquet."""
    check_format(table_format)
    check_target(path, overwrite)
    path = path.resolve()
    new, old = (path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.{kind}") for kind in ("new", "old"))
    try:
        new.mkdir(parents=True)
        for name in contents.tables:
            _write_table(contents, name, new / f"{name}.parquet")
            if table_format == "csv":
                written = pyarrow.dataset.dataset(new / f"{name}.parquet")
                write_csv(new / f"{name}.csv", written.schema, written.to_batches())
        for name, document in (("model", contents.model), ("summary", contents.summary)):
            text = json.dumps(document, indent=2, ensure_ascii=False, allow_nan=False)
            (new / f"{name}.json").write_text(text + "\n", encoding="utf-8")
        check_target(path, overwrite)
        if path.exists():
            path.rename(old)
        new.rename(path)
    finally:
        if old.exists() and not path.exists():
            old.rename(path)
        for leftover in (new, old):
            shutil.rmtree(leftover, ignore_errors=True)


def _write_table(contents: Contents, name: str, path: Path) -> None:
    if is_spark_frame(contents.tables[name]):
        contents.tables[name].write.parquet(f"file:{path}")
    else:
        pyarrow.parquet.write_table(contents.arrow(name), path)


def load(path: Path) -> Contents:
    """The tables are opened, not read."""
    if not (path / "summary.json").is_file():
        raise InputError(f"{path} is not a finished result: it has no summary.json")
    summary, model = (read_document(path / f"{name}.json") for name in ("summary", "model"))
    files = {name: path / f"{name}.parquet" for name in TABLES}
    return Contents({name: file for name, file in files.items() if file.exists()}, summary, model)


def read_document(file: Path) -> dict[str, Any]:
    try:
        document = json.loads(file.read_text(encoding="utf-8"))
        version = int(document["format_version"])
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error.strerror}") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{file} is damaged, or was not written by sparklink") from None
    if version > FORMAT_VERSION:
        raise InputError(f"{file} is of format {version}, and this sparklink reads up to {FORMAT_VERSION}; upgrade it")
    return document
