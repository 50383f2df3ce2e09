"""Records differ in how many look-alikes they have, beyond what their values say one at a time.

A retired widow in a small town has many, though none of her values is the commonest; a young immigrant there has
none. If u is taken to be the same for both, a lone candidate is believed too little, and the overlap is too low.

So the *near* non-matches of record j, whose pattern could pass for a match, are Poisson with mean θ_j E_j. E_j is what
the record's own u expects, and θ_j is Gamma with mean 1 and variance v. With θ_j integrated out, each of the record's
N_j near pairs has its odds multiplied by (1 + v E_j) ÷ (1 + v (N_j − 1)). With fine fields, that is about 1.
"""

from dataclasses import dataclass

import numpy as np

from sparklink.segments import Array

NEAR_ODDS = 0.1
"""The least m ÷ (u · n_A) of a near pair. Blocking keeps nearly all such pairs, so none is missing from the count."""
MAX_VARIANCE = 2.0
"""That of Jeffreys' Gamma(½). More would come from a few records with many copies, and not from crowds."""
PRIOR_COUPLES = 20.0
"""v is shrunk to 0 as if this many couples of one record's near non-matches had been both expected and seen."""


@dataclass(frozen=True)
class Crowding:
    """By default it changes nothing."""

    least_weight: float = 0.0
    """The log(m ÷ u) from which a pair is near."""
    share: float = 0.0
    """The share of all pairs that are near non-matches."""
    variance: float = 0.0
    """v"""

    @staticmethod
    def variance_of(record: Array, pairs: Array, matches: Array, tf_adjustment: Array, records: int) -> float:
        """v by the method of moments, from the near cells: a record has (1 + v) E² couples of near non-matches."""
        each = np.exp(tf_adjustment)  # What a pair counts for, were the record's u the pooled one.
        others = np.bincount(record, pairs * each)[record] - each
        couples = ((pairs - 2 * matches) * each) @ others
        by_chance = ((pairs - matches) @ each) ** 2 / records
        return float(np.clip((couples + PRIOR_COUPLES) / (by_chance + PRIOR_COUPLES) - 1, 0, MAX_VARIANCE))

    def log_factor(self, record: Array, pairs: Array, weight: Array, tf_adjustment: Array, n_a: Array) -> Array:
        """Of each cell, from its pooled log(m ÷ u) `weight`, and the `tf_adjustment` that its record adds to that."""
        if not self.variance:
            return np.zeros(len(record))
        near = weight >= self.least_weight
        seen, as_if_pooled = (np.bincount(record, pairs * near * each)[record] for each in (1, np.exp(tf_adjustment)))
        expected = n_a * self.share * seen / np.maximum(as_if_pooled, 1e-300)
        return near * np.log((1 + self.variance * expected) / (1 + self.variance * (seen - near)))
