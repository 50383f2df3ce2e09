"""Columns that an estimate uses, read as the job says that the files are written."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparklink.analysis.linkage import Linkage
from sparklink.records.cleaning.columns import is_number, marker_numbers
from sparklink.records.cleaning.numbers import read_numbers
from sparklink.records.cleaning.text import fold


@dataclass(frozen=True)
class Spelling:
    unknowns: tuple[str, ...]
    decimal: str | None

    @staticmethod
    def of(linkage: Linkage, file: int) -> "Spelling":
        return Spelling(linkage.unknowns, linkage.job.read.of(file, 2).decimal)

    def read(self, values: pa.Array) -> pa.Array:
        """With null for what is not known, and as numbers if all the rest are."""
        markers = pa.array(self.unknowns, pa.string())
        if pa.types.is_string(values.type) or pa.types.is_large_string(values.type):
            text = pc.utf8_trim_whitespace(values.cast(pa.string()))
            values = pc.if_else(pc.is_in(text, markers), None, text)
            readings = read_numbers(fold(values.fill_null("")))[
                {"point": [0], "comma": [1], None: [0, 1]}[self.decimal]
            ]
            whole = readings[np.isnan(readings).sum(axis=1) == values.null_count]
            values = pa.array(whole[0], from_pandas=True) if len(whole) else values
        if not is_number(values.type):
            return values
        numbers = values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        unknown = np.isnan(numbers) | np.isin(numbers, marker_numbers(markers))
        return pc.if_else(unknown, None, values if pa.types.is_integer(values.type) else numbers)
