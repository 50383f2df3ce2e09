"""Candidates that compete for one record: ties, and copies of one another."""

import numpy as np
from scipy.special import expit

from sparklink.segments import Array, is_first, numbered, sum_by

ALIKE = 0.25
"""A rival of equal weight whose probability is below this share of the best's is spoken for elsewhere."""


def find_ties(record: Array, weight: Array, probability: Array) -> tuple[Array, Array]:
    """Which pairs tie with another of their record's, and the probabilities with each tie's made equal.

    Ties are found by their weights, because sampling noise would put one of two at 0.51.
    """
    group, first = numbered(record, np.round(weight, 8))
    close = probability >= ALIKE * _best(group, probability)
    members = sum_by(group, close * 1.0, len(first))[group]
    tied = close & (members > 1)
    return tied, np.where(tied, sum_by(group, probability * close, len(first))[group] / members, probability)


def merge_duplicates(
    record: Array, rival: Array, weight: Array, probability: Array, duplicate_odds: float
) -> tuple[Array, Array]:
    """Let each record's best candidate stand for its duplicates, which would otherwise split the probability.

    `duplicate_odds` is the prior odds that one given record of the rivals' file is a copy of another. If some
    rival is the match, it is a copy of the best candidate with odds m ÷ u times that, and then hands its probability
    over. Returns the new probabilities, and whether each pair is more likely than not one of several copies.
    """
    order = np.lexsort((rival, -np.round(weight, 8), probability < ALIKE * _best(record, probability), record))
    best = order[is_first(record[order])]
    number, first = numbered(record)
    is_duplicate = np.zeros(len(first))
    is_duplicate[number[best]] = expit(weight[best] + np.log(duplicate_odds))
    # Copies in the other file may have handed their probability to several of these pairs.
    probability = probability / np.maximum(sum_by(number, probability, len(first)), 1)[number]
    handed = probability * is_duplicate[number]
    settled = probability - handed
    settled[best] += sum_by(number, handed, len(first))[number[best]]
    return np.minimum(settled, 1), is_duplicate[number] > 0.5


def _best(record: Array, probability: Array) -> Array:
    number, first = numbered(record)
    best = np.zeros(len(first))
    np.maximum.at(best, number, probability)
    return best[number]


def settle(
    record: Array, rival: Array, weight: Array, probability: Array, duplicate_odds: float
) -> tuple[Array, Array, Array]:
    """Ties and copies together: whether each pair is tied, its probability, and whether it is one of several copies."""
    tied, probability = find_ties(record, weight, probability)
    if duplicate_odds <= 0 or not len(record):
        return tied, probability, np.zeros(len(record), dtype=bool)
    probability, merged = merge_duplicates(record, rival, weight, probability, duplicate_odds)
    return tied & ~merged, probability, merged
