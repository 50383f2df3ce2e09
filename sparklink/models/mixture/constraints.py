"""What makes a class one of matches or of non-matches: the M steps under the fields' roles."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from sparklink.compare.patterns import Layout
from sparklink.segments import Array

MAX_DISAGREEMENT = 0.25
"""The most matches that may be at the last level of a distinguishing field, if nothing else marks out non-matches."""
MAX_DISAGREEMENT_ACROSS = 0.5
"""The same between two files, whose own pairs show what non-matches are like: matches must only mostly agree."""
MAX_OWN_DISAGREEMENT = 0.4
"""A class of matches may have its own m in the distinguishing fields while it disagrees on less than this share of
them. A wrong day of birth is a third or less; twins are a half, and other relatives more."""
AGREEING_COSINE = 0.5
"""Names that share less than half their weight do not agree."""
HALVING_COSINE = 0.07
"""Unrelated names that reach a cosine are at most half as many as reach one this much lower. They usually thin
out about twice as fast, so this leaves room for names that come in families."""
KEPT_SLOPE = 0.8
"""Nor do they stop thinning out all at once: from one cut to the next, the rate keeps this much of what it was."""


@dataclass(frozen=True)
class Constraints:
    layout: Layout
    traits: Array
    """(F,) Each distinguishing field's trait, numbered from 0; -1 for the other fields."""
    cosine_cuts: tuple[tuple[float, ...], ...]
    """For each field, its cuts if it compares texts."""
    names_are_texts: bool
    """Whether any distinguishing field is free text, such as the name of a thing."""
    max_disagreement: float = MAX_DISAGREEMENT
    max_own_disagreement: float = MAX_OWN_DISAGREEMENT

    @cached_property
    def distinguishing(self) -> Array:
        """(F,)"""
        return self.traits >= 0

    @cached_property
    def by_trait(self) -> Array:
        """(traits, F) The fields of each."""
        return self.traits == np.arange(self.traits.max() + 1)[:, None]

    def beside_twins(self) -> "Constraints":
        """Where twins cannot be learnt, a class of matches with its own m would take them."""
        return replace(self, max_own_disagreement=0.0)

    def across_files(self) -> "Constraints":
        return replace(self, max_disagreement=MAX_DISAGREEMENT_ACROSS)

    @cached_property
    def disagrees(self) -> Array:
        """(L,) The levels that are no agreement: each field's last, and cosines below `AGREEING_COSINE`."""
        disagrees = np.isin(np.arange(self.layout.width), self.layout.lasts)
        for start, cuts in zip(self.layout.starts, self.cosine_cuts, strict=True):
            disagrees[start + 1 : start + len(cuts)] = np.array(cuts[1:]) < AGREEING_COSINE
        return disagrees

    def is_plain_duplicate(self, patterns: Array) -> Array:
        """Whether each pattern agrees on every field that it has, and closest of all on distinguishing texts."""
        is_text = (self.distinguishing & self.names_are_texts)[self.layout.field_of]
        differs = self.disagrees | (is_text & ~np.isin(np.arange(self.layout.width), self.layout.starts))
        return self.layout.indicators(patterns) @ differs == 0

    def mostly_agreeing(self, m: Array) -> Array:
        """(L,) With each distinguishing field's disagreement held to `max_disagreement`."""
        disagreement = self.layout.field_sums(m * self.disagrees)
        held = np.minimum(disagreement, np.where(self.distinguishing, self.max_disagreement, 1)[self.layout.field_of])
        return m * np.where(self.disagrees, held / disagreement, (1 - held) / (1 - disagreement))

    def match_levels(self, counts: Array, prior: Array) -> Array:
        """(C, L) The likeliest m of classes with these expected counts. The classes share out the (L,) `prior`."""
        shared = self.mostly_agreeing(self.layout.normalise(counts.sum(axis=0) + prior))
        own = self.layout.normalise(counts + prior / len(counts))
        disagreement = np.add.reduceat(own * self.disagrees, self.layout.starts, axis=1)[:, self.distinguishing]
        is_alone = 1 in disagreement.shape  # One class, or one such field: an m of its own would only loosen the bound.
        must_share = is_alone | (disagreement.mean(axis=1) >= self.max_own_disagreement)
        return np.where(must_share[:, None] & self.distinguishing[self.layout.field_of], shared, own)

    def thinning_out(self, chance: Array) -> Array:
        """(L,) With no more close names than `HALVING_COSINE` and `KEPT_SLOPE` allow.

        Without this, a file whose only field is a name could put all its duplicates down to chance.
        """
        chance = chance.copy()
        for field in np.flatnonzero(self.distinguishing):
            if cuts := self.cosine_cuts[field]:
                levels = slice(self.layout.starts[field], self.layout.lasts[field] + 1)
                reaching = np.cumsum(chance[levels])
                slope = 0.0
                for level, (high, low) in reversed(list(enumerate(pairwise(cuts)))):
                    least = max(np.log(2) / HALVING_COSINE, KEPT_SLOPE * slope)
                    slope = max(np.log(reaching[level + 1] / reaching[level]) / (high - low), least)
                    reaching[level] = reaching[level + 1] * np.exp(-slope * (high - low))
                chance[levels] = np.diff(reaching, prepend=0)
        return chance
