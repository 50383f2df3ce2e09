"""The pooled fit of the default model: classes of non-matches from pairs inside each file, then of matches."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparklink.compare.patterns import Classes, Totals
from sparklink.models.duplicates import duplicate_classes, like_matches, same_person
from sparklink.models.em import fit_independent, guessed_m
from sparklink.models.latent_classes import PatternTable
from sparklink.models.match_classes import MatchFitter
from sparklink.models.pack import Fit, Pilot
from sparklink.segments import Array, position_in

U_PRIOR = 2.0
"""Imagined pairs in each class of non-matches, agreeing somewhat more than pairs do at large."""

ANCHOR = 20_000.0
"""The most that a class's pairs inside the files count for, when it is refitted on pairs across them."""

MOST_GROWTH = 3.0
"""A class may be this much commoner across the files than inside them. More, and it is swallowing matches."""

FEWEST_COPIES = 0.002


@dataclass(frozen=True)
class Inside:
    """The classes of pairs inside the files. They are non-matches, unless they are duplicates."""

    classes: Classes
    anchor: Array
    """(K, L) Its counts, as a prior for refitting it."""

    @staticmethod
    def of(within: Sequence[Pilot], u: Classes, n_a: float, most: int) -> "Inside":
        layout, split = within[0].layout, Totals.joined([pilot.totals for pilot in within])
        totals = split.pooled()
        table, prior = PatternTable.of(layout, totals.pattern), U_PRIOR * layout.normalise(np.sqrt(u.pooled))
        place = position_in(totals.pattern, split.pattern) + split.group * len(totals.count)
        halves = np.bincount(place, split.count, 2 * len(totals.count)).reshape(2, -1)
        # Patterns that could pass for matches are the ones whose u matters.
        interest = np.exp(
            np.minimum(table.split(Classes.single(guessed_m(layout)))[0] - table.split(u)[0] - np.log(n_a), 0) / 2
        )
        classes = table.grow(u, halves, prior, most, interest)
        pairs = classes.shares * totals.count.sum()
        counts = (table.split(classes)[1] * totals.count) @ table.indicators.T
        return Inside(classes, counts * np.minimum(ANCHOR / pairs, 1)[:, None] + prior)

    def copy_rates(self, within: Sequence[Pilot], copies: Array) -> tuple[float, float]:
        """The share of each file's records that stand out as having a duplicate of one of these classes."""
        rates = [0.0] * len(within)
        for k, pilot in enumerate(within):
            if copies.any() and len(pilot.cells):
                fitter = MatchFitter.of(pilot, self.classes.only(~copies))
                found = fitter.fit(self.classes.only(copies), 0.01, 50, fixed=True)
                has_one = np.bincount(fitter.cells.record, found.expected)
                rate, sure = has_one.sum() / len(pilot.n_a), has_one[has_one > 0.9].sum()
                rates[k] = float(rate) * bool(rate >= FEWEST_COPIES and sure > max(0.6 * has_one.sum(), 3))
        return rates[0], rates[-1]


def fit_mixture(
    cross: Pilot, within: Sequence[Pilot], personal: Array, pairwise: bool, most_m: int, most_u: int
) -> Fit:
    layout, plain = cross.layout, fit_independent(cross)
    if not any(len(pilot.totals.count) for pilot in within) or not len(cross.cells):
        return plain
    inside = Inside.of(within, plain.u, cross.n_a.max(), most_u)
    seen = _seen(cross)
    suspects = same_person(layout, inside.classes, seen, personal, cross.n_a.max())
    copies, rates, fit = np.zeros_like(suspects), (0.0, 0.0), None
    # The matches show which other classes are duplicates: people who moved, or who differ in a useless field.
    for _ in range(3):
        their_rates = inside.copy_rates(within, suspects) if (suspects != copies).any() else (0.0, 0.0)
        if any(their_rates):
            copies, rates = suspects, their_rates
        elif fit:
            break
        fit = _fit_across(cross, inside.classes.only(~copies), inside.anchor[~copies], pairwise, most_m)
        suspects = copies | like_matches(layout, inside.classes, fit.m, 0 if copies.any() else 0.75 * seen.sum())
    assert fit
    return replace(fit, copies=rates)


def fit_one_file(pilot: Pilot, personal: Array, told: bool, most_m: int, most_u: int) -> Fit:
    """Classes are fitted to all of a file's pairs, and then told apart. `told` is whether the job gave `personal`."""
    layout, plain = pilot.layout, fit_independent(pilot)
    if not len(pilot.cells):
        return plain
    classes, records = Inside.of([pilot], plain.u, pilot.n_a.max(), most_u + most_m).classes, pilot.n_a.max()
    copies = duplicate_classes(layout, classes, _seen(pilot), personal, told, records)
    u, start = classes.only(~copies), classes.only(copies).pooled if copies.any() else guessed_m(layout)
    fitter = MatchFitter.of(pilot, u, pairwise=True)
    matches = fitter.grow(fitter.fit(Classes.single(start), classes.shares[copies].sum() * records + 0.01, 100), most_m)
    return Fit(matches.m, u, min(matches.rate, 0.9999), float(matches.expected.sum()))


def _seen(pilot: Pilot) -> Array:
    """(F,) Whether any pair has the field."""
    return np.add.reduceat(pilot.totals.pooled().margins(pilot.layout)[0], pilot.layout.starts) > 0


def _fit_across(cross: Pilot, u: Classes, anchor: Array, pairwise: bool, most: int) -> Fit:
    """Adjust u to the pairs across the files that are not plainly matches, and then choose the classes of matches.

    m starts from a guess and not from the independent fit, which takes relatives for matches when these are few.
    """
    totals, fitter = cross.totals.pooled(), MatchFitter.of(cross, u, pairwise)
    matches = fitter.fit(Classes.single(guessed_m(cross.layout)), 0.1, 8)
    place = position_in(fitter.cells.kinds.pattern, totals.pattern)
    others = np.maximum(totals.count - np.append(fitter.cells.by_kind(matches.expected), 0)[place], 0)
    adjusted = PatternTable.of(cross.layout, totals.pattern).fit(u, others, anchor, 10, 1.0)[0]
    shares = np.minimum(adjusted.shares, MOST_GROWTH * u.shares)
    u = Classes(shares / shares.sum(), adjusted.levels)
    fitter = MatchFitter.of(cross, u, pairwise)
    matches = fitter.grow(fitter.fit(matches.m, matches.rate, 100), most)
    return Fit(matches.m, u, min(matches.rate, 0.9999), float(matches.expected.sum()))
