"""The pooled fit: classes from the pairs inside each file, and then the classes of matches on the pilot's records."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparklink.models.core.data import Fit, Pilot
from sparklink.models.core.pilot_em import PilotCells, fit_independent
from sparklink.models.core.record_specific_u import without_matches
from sparklink.models.mixture.across import Reading
from sparklink.models.mixture.constraints import Constraints
from sparklink.models.mixture.match_classes import Matches, MatchFitter
from sparklink.models.mixture.pattern_table import GAIN_PER_LEVEL, PatternTable
from sparklink.models.mixture.within import PairClasses, WithinPairs
from sparklink.segments import Array

SURE = 0.9
"""The probability from which a pair inside a file counts towards the file's share of duplicates."""
MIN_COPIES, MIN_COPY_RATE = 4, 0.002
"""A file with fewer duplicates in the pilot, or for each record, is taken to have none: namesakes explain so few."""
MAX_PAIRING = 3.0
"""With more, pairs that the partition sampler passes over as too unlikely could be links."""


@dataclass(frozen=True)
class MixtureFitter:
    """How the pooled fit is made."""

    constraints: Constraints
    match_classes: int
    """The most that may be chosen, as is `non_match_classes`."""
    non_match_classes: int
    may_repeat: bool
    """Whether the job says that a file has duplicates."""
    pairwise: bool
    """Whether a record may have several matches."""

    def fit(self, pilot: Pilot, within: Sequence[Pilot]) -> Fit:
        """`within` compares each of two files with itself. If it is empty, `pilot` does that for one file."""
        if not any(len(one.totals.count) for one in within or [pilot]) or not len(pilot.cells):
            return fit_independent(pilot)
        pairs = WithinPairs.of(within or [pilot], self.constraints, learns_twins=bool(within) and not self.pairwise)
        inside = pairs.fit(self.match_classes, self.non_match_classes)
        return self._two_files(pilot, within, pairs, inside) if within else self._one_file(pilot, pairs, inside)

    def _one_file(self, pilot: Pilot, pairs: WithinPairs, inside: PairClasses) -> Fit:
        """The classes of matches are fitted again, now with each record's own u."""
        heads = pilot.heads
        duplicates = _match_probability(pilot, inside) * heads.pairs
        level_counts = without_matches(pilot.layout, pilot.level_counts, heads.b, heads.pattern, duplicates)
        constraints = self.constraints.beside_twins() if inside.is_twin.any() else self.constraints
        fitter = MatchFitter.of(replace(pilot, level_counts=level_counts), inside.u, constraints, pairwise=True)
        matches = fitter.fit(Matches(inside.m, inside.match_share * pairs.records))
        matches = fitter.grow(matches, self.match_classes)
        return replace(matches.as_fit(inside.u), pairing=_pairing(fitter.cells, matches))

    def _two_files(self, pilot: Pilot, within: Sequence[Pilot], pairs: WithinPairs, inside: PairClasses) -> Fit:
        """Pairs inside a file that look like matches are read either as its duplicates, or as look-alikes.

        Only look-alikes belong in u. With no plain copies among them, that is what they are. Otherwise the pairs across
        the files decide, by their likelihood. Free texts are the exception: those of one file have one author, so they
        are more alike than even the matches across the files, and would swallow them.
        """

        def reading(non_matches: Array) -> Reading:
            return Reading.of(pilot, pairs, inside, non_matches, self.pairwise, self.match_classes)

        in_a, in_b = (self._duplicate_rate(one, inside) for one in within)
        if self.may_repeat:
            return replace(reading(~inside.is_match).finished(), duplicate_rates=(in_a, in_b))
        like_matches = inside.is_match & pairs.stands_out(inside)
        look_alikes = reading(~inside.is_match | like_matches)
        if not (in_a or in_b or self.constraints.names_are_texts):
            return look_alikes.finished()
        duplicates = reading(~inside.is_match) if like_matches.any() else look_alikes
        lead, needed = look_alikes.likelihood(0.0) - duplicates.likelihood(in_a), GAIN_PER_LEVEL * pilot.layout.width
        if lead > needed and not self.constraints.names_are_texts:
            return look_alikes.finished()
        contested = duplicates.differs_from(look_alikes) if lead > -needed else 0.0
        return replace(duplicates.finished(), duplicate_rates=(in_a, in_b), contested=contested)

    def _duplicate_rate(self, within: Pilot, inside: PairClasses) -> float:
        """The share of a file's records that surely have a plain copy in it."""
        heads = within.heads
        is_duplicate = (_match_probability(within, inside) > SURE) & self.constraints.is_plain_duplicate(heads.pattern)
        copied, records = len(np.unique(heads.b[is_duplicate])), len(within.n_a)
        return copied / records if copied >= max(MIN_COPIES, MIN_COPY_RATE * records) else 0.0


def _match_probability(within: Pilot, inside: PairClasses) -> Array:
    """Of the pairs in each cell, by their pattern alone."""
    table = PatternTable.of(within.layout, within.heads.pattern)
    return table.split(inside.classes)[1][inside.is_match].sum(axis=0)


def _pairing(cells: PilotCells, matches: Matches) -> float:
    """The log of the prior odds of a match between two records with no other, over those between any two.

    If shares P₀ and P₁ of the records have no match and one match, these odds are P₁ ÷ (P₀² n), and the `rate` ÷ n.
    """
    chance = np.minimum(matches.expected / cells.pairs, 1 - 1e-9)
    none = np.exp(np.bincount(cells.record, cells.pairs * np.log1p(-chance), cells.records))
    one = none * np.bincount(cells.record, cells.pairs * chance / (1 - chance), cells.records)
    with_none, with_one = ((each.sum() + 1) / (cells.records + 2) for each in (none, one))
    return float(np.clip(np.log(with_one / with_none**2 / matches.rate), 0, MAX_PAIRING))
