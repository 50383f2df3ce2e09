"""The pooled fit of the default model: classes of non-matches from pairs inside each file, then of matches."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparklink.compare.patterns import Classes, Layout, Totals
from sparklink.models.em import fit_independent
from sparklink.models.latent_classes import PatternTable
from sparklink.models.match_classes import MatchFitter
from sparklink.models.pack import Fit, Pilot
from sparklink.segments import Array, position_in

U_PRIOR = 2.0
"""Imagined pairs in each class of non-matches, agreeing somewhat more than pairs do at large."""

ANCHOR = 20_000.0
"""The most that a class's pairs inside the files count for, when it is refitted on pairs across them."""

FEWEST_COPIES = 0.002


@dataclass(frozen=True)
class Inside:
    """The classes of pairs inside the files. They are non-matches, unless they are duplicates."""

    classes: Classes
    per_record: Array
    """(K,) Each class's pairs for one record."""
    anchor: Array
    """(K, L) Its counts, as a prior for refitting it."""

    @staticmethod
    def of(within: Sequence[Pilot], plain: Fit, n_a: float, most: int) -> "Inside":
        layout, split = within[0].layout, Totals.joined([pilot.totals for pilot in within])
        totals = split.pooled()
        table, prior = PatternTable.of(layout, totals.pattern), U_PRIOR * layout.normalise(np.sqrt(plain.u.pooled))
        place = position_in(totals.pattern, split.pattern) + split.group * len(totals.count)
        halves = np.bincount(place, split.count, 2 * len(totals.count)).reshape(2, -1)
        # Patterns that could pass for matches are the ones whose u matters.
        interest = np.exp(np.minimum(table.split(plain.m)[0] - table.split(plain.u)[0] - np.log(n_a), 0) / 2)
        classes = table.grow(plain.u, halves, prior, most, interest)
        pairs = classes.shares * totals.count.sum()
        counts = (table.split(classes)[1] * totals.count) @ table.indicators.T
        per_record = pairs / sum(len(pilot.n_a) for pilot in within)
        return Inside(classes, per_record, counts * np.minimum(ANCHOR / pairs, 1)[:, None] + prior)

    def like(self, layout: Layout, m: Classes) -> Array:
        """(K,) The classes that agree wherever some class of matches does."""
        chance = self.classes.pooled[layout.lasts]
        own, of_matches = (np.maximum(1 - one.levels[:, layout.lasts] / chance, 0) for one in (self.classes, m))
        telling = of_matches > 0.5
        alike = ((own[:, None] > 0.6 * of_matches) | ~telling).all(axis=2)
        alike &= (telling.sum(axis=1) >= 2) & (m.shares > 0.05)
        return alike.any(axis=1) & (self.classes.shares < self.classes.shares.max())

    def copy_rates(self, within: Sequence[Pilot], copies: Array) -> tuple[float, float]:
        """The share of each file's records that stand out as having a duplicate of one of these classes."""
        rates = [0.0] * len(within)
        for k, pilot in enumerate(within):
            if copies.any() and len(pilot.cells):
                fitter = MatchFitter.of(pilot, self.classes.only(~copies))
                found = fitter.fit(self.classes.only(copies), 0.01, 50, fixed=True)
                rate, sure = found.expected.sum() / len(pilot.n_a), found.expected[found.expected > 0.9].sum()
                rates[k] = float(rate) * bool(rate >= FEWEST_COPIES and sure > max(0.6 * found.expected.sum(), 3))
        return rates[0], rates[-1]


def fit_mixture(cross: Pilot, within: Sequence[Pilot], most_m: int, most_u: int) -> Fit:
    layout, plain = cross.layout, fit_independent(cross)
    if not any(len(pilot.totals.count) for pilot in within) or not len(cross.cells):
        return plain
    inside = Inside.of(within, plain, cross.n_a.max(), most_u)
    copies, rates, fit = np.zeros(len(inside.per_record), dtype=bool), (0.0, 0.0), None
    # Matches that moved may show up only once the first duplicates are out of u, and they reveal more of them.
    for _ in range(3):
        more = copies | inside.like(layout, (fit or plain).m)
        their_rates = inside.copy_rates(within, more) if (more != copies).any() else (0.0, 0.0)
        if any(their_rates):
            copies, rates = more, their_rates
        elif fit:
            break
        fit = _fit_across(cross, inside.classes.only(~copies), inside.anchor[~copies], plain, most_m)
    assert fit
    return replace(fit, copies=rates)


def _fit_across(cross: Pilot, u: Classes, anchor: Array, plain: Fit, most: int) -> Fit:
    """Adjust u to the pairs across the files that are not matches, and then choose the classes of matches."""
    totals, fitter = cross.totals.pooled(), MatchFitter.of(cross, u)
    matches = fitter.fit(plain.m, plain.match_rate, 40)
    matched = np.append(fitter.cells.by_kind(matches.expected), 0)[
        position_in(fitter.cells.kinds.pattern, totals.pattern)
    ]
    u = PatternTable.of(cross.layout, totals.pattern).fit(u, np.maximum(totals.count - matched, 0), anchor, 10, 1.0)[0]
    fitter = MatchFitter.of(cross, u)
    matches = fitter.grow(fitter.fit(matches.m, matches.rate, 100), most)
    return Fit(matches.m, u, matches.rate, float(matches.expected.sum()))
