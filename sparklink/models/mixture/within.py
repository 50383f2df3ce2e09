"""The classes of the pairs inside a file, by EM on the counts of their patterns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparklink.compare.patterns import Classes, Layout, Totals
from sparklink.models.core.data import Pilot
from sparklink.models.core.em_loop import run_em
from sparklink.models.core.pilot_em import M_PRIOR_WEIGHT, initial_m
from sparklink.models.mixture.constraints import Constraints
from sparklink.models.mixture.pattern_table import CLEAR, GAIN_PER_LEVEL, PatternTable, Seed, with_class
from sparklink.segments import Array, position_in

U_PRIOR = 2.0
"""Imagined pairs in each class of non-matches, agreeing somewhat more than pairs do at large."""
MATCH_COST = 0.02
"""The log prior falls by this for each match. It settles pairs that chance explains as well, and moves no others."""
START_PER_RECORD = 0.1
"""Each record's duplicates, and its relatives, where EM starts."""
TRIAL_STEPS, STEPS, FINAL_STEPS = 6, 40, 150
"""Of EM: to choose among new classes, to fit the chosen one, and to fit them all at the end."""
REFUSALS = 2
"""The search for classes ends when this many have gained too little."""
TWIN_COST = 0.05
"""`MATCH_COST` for each pair of twins. It is the higher, since a wrong given name or date is commoner than a twin."""
MAX_TWINS = 0.1
"""The most pairs of twins, or of namesake parent and child, for each pair of relatives."""
MIN_TWINS = 0.01
"""For each record. A file whose relatives allow for fewer is not one of households."""
STRANGERS, DUPLICATES = 0, 1
"""The first two classes, whose distributions the others share."""


@dataclass(frozen=True)
class PairClasses:
    """Classes of both kinds, with their shares of all pairs."""

    classes: Classes
    is_match: Array
    """(K,)"""
    tied_to: Array
    """(K, F) The class whose distribution each class has in each field. That may be itself."""

    @property
    def m(self) -> Classes:
        return self.classes.only(self.is_match)

    @property
    def u(self) -> Classes:
        return self.classes.only(~self.is_match)

    @property
    def match_share(self) -> float:
        return float(self.classes.shares[self.is_match].sum())

    @property
    def is_twin(self) -> Array:
        """(K,) The classes of non-matches that are like matches in some field."""
        return ~self.is_match & self.is_match[self.tied_to].any(axis=1)

    def free_share(self, layout: Layout) -> float:
        """The levels that are fitted, in units of a class that shares none."""
        is_own = self.tied_to == np.arange(len(self.is_match))[:, None]
        return float((is_own @ np.array(layout.sizes)).sum() / layout.width)

    def plus(self, layout: Layout, levels: Array, share: float, is_match: bool, tied_to: Array) -> "PairClasses":
        """With one more class, which has `levels` in the fields where the (F,) `tied_to` is -1."""
        shared = self.classes.levels[tied_to[layout.field_of], np.arange(layout.width)]
        return PairClasses(
            with_class(self.classes, np.where(tied_to[layout.field_of] < 0, levels, shared), share),
            np.append(self.is_match, is_match),
            np.vstack([self.tied_to, np.where(tied_to < 0, len(self.is_match), tied_to)]),
        )


@dataclass(frozen=True)
class _Expected:
    """Classes, after their E step."""

    fitted: PairClasses
    membership: Array
    """(K, patterns)"""
    objective: float


def _tied(fields: Array, to: int) -> Array:
    return np.where(fields, to, -1)


@dataclass(frozen=True)
class WithinPairs:
    """The pairs inside one file, or inside each of two."""

    constraints: Constraints
    table: PatternTable
    halves: Array
    """(2, patterns) The counts for each half of the pilot's records."""
    records: float
    """Those that one record is paired with."""
    learns_twins: bool
    """Whether a class of non-matches may agree on some traits. Among duplicates it would take them, and few twins."""

    @staticmethod
    def of(pilots: Sequence[Pilot], constraints: Constraints, learns_twins: bool) -> "WithinPairs":
        by_half = Totals.joined([pilot.totals for pilot in pilots])
        patterns = by_half.pooled().pattern
        place = position_in(patterns, by_half.pattern) + by_half.group * len(patterns)
        halves = np.bincount(place, by_half.count, 2 * len(patterns)).reshape(2, -1)
        records = float(np.concatenate([pilot.n_a for pilot in pilots]).mean())
        return WithinPairs(constraints, PatternTable.of(constraints.layout, patterns), halves, records, learns_twins)

    @cached_property
    def counts(self) -> Array:
        return self.halves.sum(axis=0)

    @cached_property
    def chance(self) -> Array:
        """(L,) The levels of all pairs."""
        return self.constraints.layout.normalise(self.table.indicators @ self.counts + 0.5)

    @cached_property
    def u_prior(self) -> Array:
        return U_PRIOR * self.constraints.layout.normalise(np.sqrt(self.chance))

    def fit(self, max_matches: int, max_non_matches: int) -> PairClasses:
        """Add classes one at a time, up to these numbers.

        A record's pairs are not independent, so noise alone can pass any fixed bar. A class is therefore fitted to
        one half of the records, and must gain on the other too. One that shares most of its levels needs half the gain.
        """
        (counts, held_out), needed = self.halves, GAIN_PER_LEVEL * self.table.layout.width / 2
        best, likelihood = self.em(self._start(max_non_matches), counts, STEPS, tol=needed / 50)
        importance, refusals = self._importance(), 0
        while refusals < REFUSALS and (seeds := self.table.seeds(best.classes, counts, importance)):
            trials = [
                self.em(larger, counts, TRIAL_STEPS)
                for seed in seeds
                for larger in self._readings(best, seed, counts.sum())
                if larger.is_match.sum() <= max_matches and (~larger.is_match).sum() <= max_non_matches
            ]
            trials = [trial for trial in trials if self._is_clear(trial[0], counts)]
            if not trials:
                break
            larger, higher = self.em(max(trials, key=lambda trial: trial[1])[0], counts, STEPS, tol=needed / 50)
            confirmed = held_out @ (self.table.split(larger.classes)[0] - self.table.split(best.classes)[0])
            gain = higher - likelihood
            bar = needed * max(larger.free_share(self.table.layout) - best.free_share(self.table.layout), 0.5)
            if gain > bar and confirmed > max(bar, gain / 4) and self._is_clear(larger, counts):
                best, likelihood = larger, higher
            else:
                refusals, importance = refusals + 1, importance * seeds[-1].unlike
        best = self.em(best, self.counts, STEPS, tol=needed / 100)[0]
        return self.em(self._with_twins(best, max_non_matches), self.counts, FINAL_STEPS, tol=needed / 1000)[0]

    def em(self, start: PairClasses, counts: Array, max_iter: int, tol: float = 0.0) -> tuple[PairClasses, float]:
        """The classes, and their log likelihood less the cost of their matches and twins."""
        cost = MATCH_COST * start.is_match + TWIN_COST * start.is_twin

        def e_step(fitted: PairClasses) -> _Expected:
            density, membership = self.table.split(fitted.classes)
            return _Expected(fitted, membership, float(counts @ density - cost @ fitted.classes.shares * counts.sum()))

        def step(state: _Expected) -> _Expected:
            sizes, by_level = self.table.expected_counts(state.membership, counts)
            classes = Classes(self._shares(state.fitted, sizes / (1 + cost)), self._levels(state.fitted, by_level))
            return e_step(replace(state.fitted, classes=classes))

        def change(before: _Expected, after: _Expected) -> float:
            return abs(after.objective - before.objective)

        last = run_em(e_step(start), step, change, max_iter=max_iter, tol=tol).state
        return last.fitted, last.objective

    def _shares(self, fitted: PairClasses, sizes: Array) -> Array:
        """(K,) The M step for the shares, from each class's expected pairs."""
        if not self.learns_twins:
            sizes = self._independent(fitted, sizes)
        if fitted.is_twin.any():
            sizes[fitted.is_twin] = np.minimum(sizes[fitted.is_twin], MAX_TWINS * self._relatives(fitted) @ sizes)
        return sizes / sizes.sum()

    def _independent(self, fitted: PairClasses, sizes: Array) -> Array:
        """(K,) The likeliest sizes, if namesakes are as common among relatives as among strangers."""
        plain, sizes = ~fitted.is_match & ~fitted.is_twin, sizes.copy()
        owners, distinguishing = fitted.tied_to[plain], self.constraints.distinguishing
        in_traits, in_others = (
            owners[:, fields].max(axis=1, initial=0) for fields in (distinguishing, ~distinguishing)
        )
        by_traits, by_others = (np.bincount(owner, sizes[plain])[owner] for owner in (in_traits, in_others))
        sizes[plain] = by_traits * by_others / sizes[plain].sum()
        return sizes

    def _levels(self, fitted: PairClasses, counts: Array) -> Array:
        """(K, L) The M step: classes that share a distribution pool their counts for it."""
        layout = self.constraints.layout
        owner = fitted.tied_to[:, layout.field_of], np.arange(layout.width)
        pooled = np.where(fitted.is_match[:, None], M_PRIOR_WEIGHT * initial_m(layout), self.u_prior)
        np.add.at(pooled, owner, counts)
        levels = layout.normalise(pooled)
        levels[STRANGERS] = self.constraints.thinning_out(levels[STRANGERS])
        levels[DUPLICATES] = self.constraints.mostly_agreeing(levels[DUPLICATES])
        return levels[owner]

    def _start(self, max_non_matches: int) -> PairClasses:
        """Strangers, duplicates and relatives. A small file cannot prove that it has relatives, so they are assumed."""
        layout, distinguishing = self.constraints.layout, self.constraints.distinguishing
        agreeing, share = initial_m(layout), min(START_PER_RECORD / self.records, 0.01)
        strangers = Classes.single(self.constraints.thinning_out(self.chance))
        start = PairClasses(strangers, np.zeros(1, dtype=bool), np.full((1, len(layout.sizes)), STRANGERS))
        start = start.plus(layout, agreeing, share, is_match=True, tied_to=np.full(len(layout.sizes), -1))
        if max_non_matches > 1 and (~distinguishing).sum() > 1:
            start = start.plus(layout, agreeing, share, is_match=False, tied_to=_tied(distinguishing, STRANGERS))
        return start

    def _relatives(self, fitted: PairClasses) -> Array:
        """(K,) How far each class is one of relatives: non-matches that agree in the other fields as matches do."""
        layout, others = self.constraints.layout, ~self.constraints.distinguishing
        agreeing = (1 - fitted.classes.levels[:, layout.lasts[others]]).prod(axis=1)
        is_free = (fitted.tied_to[:, others] == np.arange(len(agreeing))[:, None]).all(axis=1)
        is_free[STRANGERS] = False
        return np.minimum(agreeing / agreeing[fitted.is_match].max(), 1) * (is_free & ~fitted.is_match)

    def _with_twins(self, fitted: PairClasses, max_non_matches: int) -> PairClasses:
        """With a class for each trait that has it at chance, and is otherwise like the commonest class of matches.

        Twins differ from duplicates with a wrong given name by their sex, and by never moving apart. Left free, such
        classes take more duplicates than twins, so all that they learn is their share, and that is capped.
        """
        by_trait, share = self.constraints.by_trait, float(MAX_TWINS * self._relatives(fitted) @ fitted.classes.shares)
        like = fitted.tied_to[np.argmax(fitted.classes.shares * fitted.is_match)]
        if self.learns_twins or len(by_trait) < 2 or share * self.records < MIN_TWINS:
            return fitted
        for trait in by_trait[: max_non_matches - (~fitted.is_match).sum()]:
            tied_to = np.where(trait, STRANGERS, like)
            fitted = fitted.plus(self.table.layout, self.chance, share / 2, is_match=False, tied_to=tied_to)
        return fitted

    def stands_out(self, fitted: PairClasses) -> Array:
        """(K,) Whether each class has a pair at least, and is sure of its own. A vaguer one patches a flaw in u."""
        membership = self.table.split(fitted.classes)[1]
        return membership**2 @ self.counts > CLEAR * np.maximum(membership @ self.counts, 1)

    def _is_clear(self, fitted: PairClasses, counts: Array) -> bool:
        """Whether the newest class, if it is of matches, is sure of its own pairs."""
        membership = self.table.split(fitted.classes)[1]
        own = membership[-1] * counts
        return not fitted.is_match[-1] or bool(own @ membership[fitted.is_match].sum(axis=0) > CLEAR * own.sum())

    def _importance(self) -> Array:
        """(patterns,) Those that could pass for matches are the ones whose u matters."""
        m, u = (self.table.split(Classes.single(levels))[0] for levels in (initial_m(self.table.layout), self.chance))
        return np.exp(np.minimum(m - u - np.log(self.records), 0) / 2)

    def _readings(self, fitted: PairClasses, seed: Seed, pairs: float) -> Iterator[PairClasses]:
        """With the seed as each kind of class that its pattern could be."""
        constraints, layout = self.constraints, self.constraints.layout
        differs = (constraints.by_trait & seed.differs).any(axis=1)
        share, by_trait = seed.pairs / pairs, constraints.by_trait
        if not seed.differs[constraints.distinguishing].all():
            yield fitted.plus(layout, seed.levels, share, True, _tied(constraints.distinguishing, DUPLICATES))
        if self.learns_twins:
            for trait in by_trait[differs] if differs.any() else by_trait:
                yield fitted.plus(layout, seed.levels, share, False, _tied(trait, STRANGERS))
            return
        # Strangers who share a given name share a sex too, so the fields of a trait may go together.
        namesakes = [own for own in by_trait if (own & ~seed.differs).sum() > 1 and not own.all()]
        for free in [~constraints.distinguishing, *namesakes]:
            if free.any():
                yield self._crossed(fitted.plus(layout, seed.levels, share, False, _tied(~free, STRANGERS)), free)

    def _crossed(self, fitted: PairClasses, free: Array) -> PairClasses:
        """With the newest class's `free` fields beside those of each class that is free on the other side."""
        newest, distinguishing = len(fitted.is_match) - 1, self.constraints.distinguishing
        own_side = distinguishing == distinguishing[free].any()
        partners = ~fitted.is_match & (fitted.tied_to[:, own_side] == STRANGERS).all(axis=1)
        for partner in np.flatnonzero(partners)[1:]:
            share = fitted.classes.shares[[newest, partner]].prod()
            tied_to = np.where(free, newest, fitted.tied_to[partner])
            fitted = fitted.plus(self.table.layout, self.chance, share, is_match=False, tied_to=tied_to)
        return fitted
