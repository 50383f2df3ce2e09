"""CSV for a spreadsheet, which would run a cell that looks like a formula."""

import codecs
from collections.abc import Iterable
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from sparklink.records.cleaning.columns import as_text, is_number

_FORMULA = r"('*\s*[=+\-@]|'*[\t\r])"


def guarded(text: pa.Array) -> pa.Array:
    """With an apostrophe before anything that starts as a formula does, or as such a guarded value does."""
    return pc.replace_substring_regex(text, f"^{_FORMULA}", r"'\1", max_replacements=1)


def unguarded(text: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(text, f"^'{_FORMULA}", r"\1", max_replacements=1)


def write_csv(path: Path, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> None:
    """UTF-8 with a mark, which Excel needs. Numbers stay numbers, even negative ones."""
    names = guarded(pa.array(schema.names, pa.string())).to_pylist()
    plain = pa.schema(
        [(name, one.type if is_number(one.type) else pa.string()) for name, one in zip(names, schema, strict=True)]
    )
    with path.open("wb") as file:
        file.write(codecs.BOM_UTF8)
        with pyarrow.csv.CSVWriter(file, plain) as writer:
            for batch in batches:
                writer.write_batch(pa.record_batch([_cells(values) for values in batch.columns], schema=plain))


def _cells(values: pa.Array) -> pa.Array:
    if is_number(values.type):
        return values
    if pa.types.is_nested(values.type):
        values = pa.array([None if value is None else str(value) for value in values.to_pylist()], pa.string())
    return pc.if_else(values.is_null(), pa.scalar(None, pa.string()), guarded(as_text(values)))
