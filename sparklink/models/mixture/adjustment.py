"""What the default model adds to a pair's weight: the evidence of its gaps, and of its record's crowd."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from sparklink.compare.cells import Cells
from sparklink.compare.patterns import Layout
from sparklink.models.core.data import Adjustment
from sparklink.models.mixture.crowding import Crowding
from sparklink.models.mixture.gaps import GapRatios
from sparklink.segments import Array


@dataclass(frozen=True)
class MixtureAdjustment(Adjustment):
    gaps: GapRatios
    crowding: Crowding

    def log_factor(self, layout: Layout, cells: Cells, weight: Array, tf_adjustment: Array, n_a: Array) -> Array:
        of_crowd = self.crowding.log_factor(cells.b, cells.pairs, weight, tf_adjustment, n_a)
        return of_crowd + self.gaps.of_patterns(layout, cells.pattern)

    def as_json(self, names: Sequence[str]) -> dict[str, Any]:
        gaps = [
            {"missing": [name for k, name in enumerate(names) if bits >> k & 1], "log_ratio": log_ratio}
            for bits, log_ratio in zip(self.gaps.gaps.tolist(), self.gaps.log_ratio.tolist(), strict=True)
        ]
        return {"gaps": gaps, "crowding": asdict(self.crowding)}

    @staticmethod
    def from_json(saved: dict[str, Any], names: Sequence[str]) -> "MixtureAdjustment":
        """Format 1 and the other models have neither key, which is to say that they add nothing."""
        bit, gaps = {name: 1 << k for k, name in enumerate(names)}, saved.get("gaps", ())
        bits = np.array([sum(bit[name] for name in one["missing"]) for one in gaps], np.int64)
        ratios = GapRatios(bits, np.array([one["log_ratio"] for one in gaps], np.float64))
        return MixtureAdjustment(ratios, Crowding(**saved.get("crowding", {})))
