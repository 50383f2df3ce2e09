"""Missing values as evidence: records that lack certain fields may seldom have a match at all."""

from dataclasses import dataclass, field

import numpy as np

from sparklink.compare.patterns import Layout
from sparklink.models.core.gaps import gaps_of
from sparklink.segments import Array, position_in

PRIOR_MATCHES = 10.0
"""Each ratio is shrunk to its prior mean as if this many matches had been seen, so rare gaps count for nothing."""
COMMON_GAPS = 64
"""Only this many of the commonest sets of gaps have a ratio that is sure enough to hand on to others."""


@dataclass(frozen=True)
class GapRatios:
    """ρ: how much commoner each set of missing fields is among matches than among all pairs. By default it is 1."""

    gaps: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    log_ratio: Array = field(default_factory=lambda: np.zeros(0))

    @staticmethod
    def estimate(gaps: Array, pair_shares: Array, matches: Array) -> "GapRatios":
        """From each set's share of all pairs, and its expected matches.

        A record with nothing but a surname cannot show whether it has a match. So a set's prior mean is the ratio of
        the largest common set within it, or 1 if there is none.
        """
        expected, common = pair_shares * matches.sum(), np.argsort(-pair_shares, kind="stable")[:COMMON_GAPS]
        alone = (matches + PRIOR_MATCHES) / (expected + PRIOR_MATCHES)
        is_within = (gaps[common] & ~gaps[:, None] == 0) & (gaps[common] != gaps[:, None])
        fields = is_within * np.array([one.bit_count() for one in gaps[common].tolist()])
        prior_mean = np.where(fields.any(axis=1), alone[common[fields.argmax(axis=1)]], 1)
        return GapRatios(gaps, np.log((matches + PRIOR_MATCHES) / (expected + PRIOR_MATCHES / prior_mean)))

    def of_gaps(self, gaps: Array) -> Array:
        return np.append(self.log_ratio, 0.0)[position_in(self.gaps, gaps)]

    def of_patterns(self, layout: Layout, patterns: Array) -> Array:
        """log ρ of each."""
        distinct, number = np.unique(patterns, return_inverse=True)
        return self.of_gaps(gaps_of(layout, distinct))[number]
