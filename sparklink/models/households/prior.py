"""g(k, a, b): the prior odds that k given people of a household of a are k given people of a household of b."""

import numpy as np
from scipy.special import comb, factorial

from sparklink.models.households.parties import MAX_MEMBERS
from sparklink.models.mcmc.matching_prior import MIN_FREE
from sparklink.segments import Array, ranks

SIZES = MAX_MEMBERS + 1
"""Size 0 stands for a record in an institution, or in no household."""
_K, _A, _B = np.indices((SIZES,) * 3)
_CHANGES = np.maximum(_A - _K, 0) + np.maximum(_B - _K, 0)
_POSSIBLE = (_K > 0) & (np.maximum(np.minimum(_A, _B), 1) >= _K)
_KIND = np.ravel_multi_index((np.minimum(_K, 3), np.clip(_A - _K, -1, 2) + 1, np.clip(_B - _K, -1, 2) + 1), (4, 4, 4))
"""Parties of one kind have about as many who stay, who leave and who join."""
SUBSETS = comb(np.maximum(np.arange(SIZES), 1), np.arange(SIZES)[:, None])
"""(k, size)"""

EACH_CHANGE = 0.3
"""Within a kind, a party is taken to be this much rarer for each further person who left or joined."""
PRIOR_PARTIES = 3.0
"""The count of one k, a and b is shrunk to that of its kind as if so many had been expected and seen."""
PRIOR_OF_KIND = 0.05
"""Parties of each kind, so that no odds are 0."""


def cell_of(links: Array, size_a: Array, size_b: Array) -> Array:
    """A party's place in the flat table of g."""
    return (links * SIZES + size_a) * SIZES + size_b


def starting_parties(matches: float, households: Array) -> Array:
    """Where EM starts: half of the matches are in parties of several, and the others are alone."""
    of_several, alone = (
        _shape(households, np.zeros((2, SIZES, SIZES))),
        _shape(households, SUBSETS * households[:, None]),
    )
    alone *= _K == 1
    return (matches / 2 * (of_several / max((of_several * _K).sum(), 1e-9) + alone / alone.sum())).ravel()


def _shape(households: Array, free: Array) -> Array:
    """What the counts of parties are in proportion to, within a kind. People alone meet as strangers do."""
    together = np.sqrt(households[0][_A] * households[1][_B]) * EACH_CHANGE**_CHANGES
    return np.where(_K == 1, free[0][1, _A] * free[1][1, _B], together) * _POSSIBLE


def taken_subsets(size: Array, household: Array, linked: Array) -> Array:
    """(k, size) The sets of k housemates with a link among them, from the probability that each record is `linked`.

    Housemates are mostly linked together or not at all, so a set is taken as often as its likeliest member is.
    """
    order = np.argsort(household - linked / 2, kind="stable")
    rank, own = ranks(household[order]), size[household[order]]
    by_rank = np.bincount(own * SIZES + rank, linked[order], SIZES**2).reshape(SIZES, SIZES)
    less_likely = np.maximum(np.arange(SIZES), 1)[:, None] - 1 - np.arange(SIZES)
    return (by_rank * comb(less_likely, np.arange(SIZES)[:, None, None] - 1)).sum(axis=2)


def log_prior_odds(parties: Array, households: Array, taken: Array) -> Array:
    """The M step: the expected `parties` of each cell, over the ways to form one from people who are free.

    `households` are each file's of each size, and `taken` its `taken_subsets`.
    """
    subsets = SUBSETS * households[:, None]
    free = np.maximum(subsets - taken, MIN_FREE * subsets) + 1
    shape, kind = _shape(households, free * (subsets > 0)).ravel(), _KIND.ravel()
    expected = shape * ((np.bincount(kind, parties) + PRIOR_OF_KIND) / np.maximum(np.bincount(kind, shape), 1e-9))[kind]
    smoothed = expected * (parties + PRIOR_PARTIES) / (expected + PRIOR_PARTIES)
    return np.log(np.maximum(smoothed, 1e-300)) - np.log(free[0][_K, _A] * free[1][_K, _B] * factorial(_K)).ravel()
