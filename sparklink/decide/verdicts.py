"""Which candidates are links, and which are left for review. A run and `decide` again both end here."""

from dataclasses import dataclass

import numpy as np

from sparklink.decide import losses
from sparklink.decide.assignment import assign
from sparklink.segments import Array


@dataclass(frozen=True)
class Verdicts:
    link: Array
    review: Array


def winners(links: str, a: Array, b: Array, gain: Array, weight: Array) -> Array:
    """Which of some pairs with a positive gain are linked, where `links` says how many a record may have."""
    if links == "many-to-many":
        return np.ones(len(a), dtype=bool)
    return assign(a if links == "one-to-one" else np.arange(len(a)), b, gain, weight)


def of_links(
    decision: losses.Decision, links: str, won: Array, lowest_bin: int, *, b: Array, probability: Array, no_match: Array
) -> Verdicts:
    """Between two files. Of the pairs that `won`, a false discovery rate keeps only those from `lowest_bin` up."""
    link = won & (losses.bin_of(probability) >= lowest_bin)
    return Verdicts(link, losses.is_open(b, link, links != "many-to-many") & decision.needs_review(no_match))


def of_entities(decision: losses.Decision, *, together: Array, probability: Array, known: Array) -> Verdicts:
    """A pair is a link if it is `together` in an entity, unless it is known to be no match."""
    link = together & (probability > 0)
    return Verdicts(link, ~link & ~known & decision.needs_review(1 - probability))
