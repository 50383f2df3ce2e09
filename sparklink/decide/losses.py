"""The Bayes estimate under Sadinle's losses (fabl, appendix 8.1), and the other ways to decide."""

from typing import Self

import numpy as np
from pydantic import PositiveFloat, model_validator

from sparklink.options import Options, Share
from sparklink.segments import Array

LOWEST_FOR_FDR = 0.05
"""A false discovery rate never makes a link of a pair that is less likely."""

BINS = 2000
"""Of a histogram of probabilities, from which tasks that never see each other's pairs get one threshold."""
_DIGITS = 8
"""The bins tell probabilities apart up to this many nines."""


class Losses(Options):
    false_non_match: PositiveFloat = 1.0
    """Not linking a record that has a match."""
    false_match: PositiveFloat = 1.0
    """Linking a record that has no match."""
    wrong_match: PositiveFloat = 2.0
    """Linking a record to other than its match."""
    review: PositiveFloat | None = None
    """Leaving a record to a person."""

    @property
    def of_links(self) -> tuple[float, float]:
        return self.false_match, self.wrong_match


class Decision(Options):
    """Links minimise the expected loss, unless a `threshold` or a false discovery rate `fdr` is given."""

    losses: Losses | None = None
    threshold: Share | None = None
    fdr: Share | None = None
    min_probability: Share = 0.001
    """Less likely pairs are left out of the candidates."""

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if self.threshold and self.fdr:
            raise ValueError("give a threshold or an fdr, not both")
        if (self.threshold or self.fdr) and self.losses and self.losses.of_links != Losses().of_links:
            raise ValueError("with a threshold or an fdr, the losses false_match and wrong_match have no effect")
        return self

    def with_default(self, threshold: float | None) -> "Decision":
        """With a model's own threshold, if no way to decide was given."""
        return self if self.losses or self.threshold or self.fdr else self.model_copy(update={"threshold": threshold})

    def gain(self, probability: Array, no_match: Array, tie: Array) -> Array:
        """What linking each pair saves over the best of not linking and review. Only a positive gain can link."""
        if self.threshold or self.fdr:
            return probability * (probability >= (self.threshold or LOWEST_FOR_FDR)) * ~tie
        losses = self.losses or Losses()
        linking = losses.false_match * no_match + losses.wrong_match * np.maximum(1 - probability - no_match, 0)
        return (np.minimum(losses.false_non_match * (1 - no_match), losses.review or np.inf) - linking) * ~tie

    def threshold_for(self, counts: Array) -> float:
        """The probability above which a pair with no rival is linked, given the histogram of all pairs."""
        if self.fdr:
            return max(_lower_edge(lowest_bin(counts, self.fdr)), LOWEST_FOR_FDR)
        losses = self.losses or Losses()
        even = losses.false_match / (losses.false_match + losses.false_non_match)
        return self.threshold or max(even, 1 - (losses.review or np.inf) / losses.false_match)

    def needs_review(self, no_match: Array) -> Array:
        """Whether review is cheaper than leaving a record unlinked."""
        losses = self.losses or Losses()
        return losses.false_non_match * (1 - no_match) > (losses.review or np.inf)


def is_open(record: Array, link: Array, one_link_each: bool) -> Array:
    """Whether each pair could still become a link: it is none, and its record is not used up by another."""
    return ~(np.isin(record, record[link]) if one_link_each else link)


def bin_of(probability: Array) -> Array:
    """One of `BINS` bins, which grow finer toward certainty: they are even in √(−log(1 − p))."""
    doubt = -np.log10(np.maximum(1 - probability, 10.0**-_DIGITS)) / _DIGITS
    return np.minimum((np.sqrt(np.maximum(doubt, 0)) * BINS).astype(np.int64), BINS - 1)


def _lower_edge(number: int) -> float:
    """The least probability in a bin: the inverse of `bin_of`."""
    return float(1 - 10 ** (-_DIGITS * (number / BINS) ** 2))


def histogram(probability: Array) -> Array:
    """(2, BINS) The pairs in each bin, and the sum of their probabilities."""
    bins = bin_of(probability)
    return np.array([np.bincount(bins, minlength=BINS), np.bincount(bins, probability, BINS)], dtype=np.float64)


def lowest_bin(counts: Array, fdr: float) -> int:
    """The lowest bin of a histogram from which the pairs' expected false share is within `fdr`."""
    pairs, matches = np.cumsum(counts[:, ::-1], axis=1)
    return BINS - int(np.count_nonzero(np.logical_and.accumulate(pairs - matches <= fdr * pairs)))
