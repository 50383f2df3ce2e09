"""The two files' variables, joined by candidates or by draws of the matching."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from sparklink.analysis.linkage import Linkage
from sparklink.analysis.variables import Spelling
from sparklink.errors import InputError
from sparklink.records.formats.sources import PandasSource, Source
from sparklink.segments import Array

DONORS = 20


@dataclass(frozen=True)
class Joiner:
    linkage: Linkage
    files: tuple[Source, Source]

    @cached_property
    def frames(self) -> list[pd.DataFrame]:
        """Each file's variables by its records' rows. A pandas DataFrame is taken as it is."""
        frames = []
        for k, source in enumerate(self.files):
            rows, table = self.linkage.with_rows(k, source, source.named_once)
            if isinstance(source, PandasSource):
                frame = source.frame
            else:
                read = Spelling.of(self.linkage, k).read
                frame = pa.table([read(one.combine_chunks()) for one in table.columns], table.column_names).to_pandas()
            frames.append(frame.set_axis(rows)[rows >= 0])
            if len(frames[-1]) != self.linkage.contents.summary["records"]["ab"[k]]:
                raise InputError(f"{source.label} does not have each record of file {'ab'[k]} once")
        return frames

    def join(self, a: Array, b: Array) -> pd.DataFrame:
        """A name that both files have gets _a or _b."""
        first, second = (
            frame.loc[rows].reset_index(drop=True) for frame, rows in zip(self.frames, (a, b), strict=True)
        )
        return first.merge(second, left_index=True, right_index=True, suffixes=("_a", "_b"))

    def weighted(self, onto: int, least: float, seed: int) -> tuple[pd.DataFrame, Array, Array]:
        """Pairs, each one's record of file `onto`, and weights that add up to 1 for each such record.

        Records whose candidates add up to less than `least` are left out. The chance that a record's match is
        none of its candidates goes to a few random records of the other file.
        """
        ends, weight = self.linkage.ends(self.linkage.candidates), self.linkage.candidates["probability"].to_numpy()
        total = np.bincount(ends[onto], weight)
        kept = total[ends[onto]] >= least
        if not kept.any():
            raise InputError(f"no record has a match with a probability of {least:g} or more")
        short = np.repeat(np.flatnonzero((total > 0) & (total >= least) & (total < 0.995)), DONORS)
        donors = np.random.default_rng(seed).choice(self.frames[1 - onto].index, len(short))
        own, other = np.append(ends[onto][kept], short), np.append(ends[1 - onto][kept], donors)
        weight = np.append(weight[kept], (1 - total[short]) / DONORS)
        return self.join(*((other, own) if onto else (own, other))), own, weight / np.bincount(own, weight)[own]
