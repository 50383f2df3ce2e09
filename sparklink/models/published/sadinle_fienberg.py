"""The generalised Fellegi-Sunter model for K files (Sadinle and Fienberg 2013).

Likelihood. A tuple has one record of each file, and a *partition* of these says which are one person. A
field's values partition them too, by which are equal. Tuples are independent, as are the fields given the partition:

    P(γ) = Σ_p s_p Π_f π_f(γ_f | p)

There are no priors. s and π are fitted by EM (section 5), and a tuple is declared to be of its likeliest partition as
far as the error levels allow (Theorem 1).

Shapes: P partitions, F fields, N distinct patterns of tuples.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Annotated

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from sparklink.compare import fields
from sparklink.compare.comparators.numbers import Staggered
from sparklink.compare.partitions import Partitions
from sparklink.errors import InputError, unknown
from sparklink.models.base import Links, ModelContext, ModelSpec, Requirements
from sparklink.models.core.em_loop import run_em
from sparklink.segments import Array, numbered

MAX_FILES = 5
"""Five files have 52 partitions, and six have 203, each with a table over all the others for every field."""
SMOOTHING = 1e-6
"""Added to every count, so that a partition which never occurs keeps a probability above 0."""
ERROR_LEVEL = 0.01
"""μ of any partition that the job gives none for."""
START_SHARE, START_SLIP = 0.4, 0.1
"""Where EM first starts: each merge makes a partition this much rarer than its files allow, and each agreement that
is lost makes a field's partition this much rarer. Restarts draw both at random."""

Level = Annotated[float, Field(gt=0, le=1)]


@dataclass(frozen=True)
class TupleCounts:
    partitions: Partitions
    patterns: Array
    """(N, 2F + 1) As `field_partitions` gives them."""
    tuples: Array
    settled: float
    """The tuples that blocking puts in the finest partition."""
    records: Sequence[int]


@dataclass(frozen=True)
class TupleFit:
    shares: Array
    """(P,) The paper's s."""
    agreement: Array
    """(F, P, P) The probability of a field's partition (last axis), given the tuple's."""
    posterior: Array
    """(N, P)"""
    objectives: list[float]
    converged: bool


class SadinleFienberg(ModelSpec):
    scores_tuples = True

    staggered: dict[str, Annotated[int, Field(ge=2, le=10)]] = Field(default_factory=dict)
    """Number or date fields, each of which becomes this many fields of overlapping bins."""
    error_levels: Level | dict[str, Level] = ERROR_LEVEL
    """μ, for every partition or by its name, such as ab/c."""
    fix_agreeing: bool = False
    """Take a tuple whose fields all have one partition to be of that partition (section 7)."""
    restarts: Annotated[int, Field(ge=1, le=100)] = 3
    iterations: PositiveInt = 500
    tolerance: PositiveFloat = 1e-4
    max_tuples: PositiveFloat = 2e9
    """Of those that blocking does not settle."""

    def requirements(self, links: Links) -> Requirements:
        self._refuse(links, "one-to-one")
        return Requirements()

    def check(self, context: ModelContext) -> None:
        for name in self.staggered:
            if context.fields[context.index(name)].inputs[0].is_text:
                raise ValueError(f"staggered takes fields that are compared as a number or a date, and {name!r} is not")

    def check_files(self, count: int, *, with_duplicates: bool, with_more: bool) -> None:
        if count > MAX_FILES:
            raise InputError(f"{self.name} takes at most {MAX_FILES} files, not {count}; the model mixture takes more")
        if with_duplicates or with_more:
            raise InputError(
                f"{self.name} takes no duplicates, known pairs, saved model or earlier result; mixture does"
            )
        names = Partitions(count).names()
        for name in self.error_levels if isinstance(self.error_levels, dict) else ():
            if name not in names:
                raise InputError(f"model.error_levels: {unknown('partition', name, names)}")

    def compared(self, given: Sequence[fields.Field]) -> list[fields.Field]:
        """The fields, with each staggered one in its several forms."""
        return [
            fields.Field(
                f"{field.name} (+{shift})", Staggered(compare="staggered", width=width, shift=shift), field.inputs[:1]
            )
            if (width := self.staggered.get(field.name))
            else field
            for field in given
            for shift in range(self.staggered.get(field.name, 1))
        ]

    def fit(self, counts: TupleCounts, rng: np.random.Generator) -> TupleFit:
        """The best of some runs of EM, from starting values in the order of section 5.1."""
        em = _Em(counts, self.fix_agreeing)
        runs = (em.run(*em.start(rng, plain=not k), self.iterations, self.tolerance) for k in range(self.restarts))
        return max(runs, key=lambda run: run.objectives[-1])

    def declare(self, counts: TupleCounts, posterior: Array) -> tuple[Array, Array]:
        """Each pattern's likeliest partition, and whether it is declared (Theorem 1).

        P(γ | not p) is the pattern's share of the tuples expected not to be p, which allows for blocking and
        missing values.
        """
        best, declared = posterior.argmax(axis=1), np.zeros(len(posterior), dtype=bool)
        levels = self.error_levels
        for p, name in enumerate(counts.partitions.names()):
            level = levels.get(name, ERROR_LEVEL) if isinstance(levels, dict) else levels
            wrong, own = counts.tuples * (1 - posterior[:, p]), np.flatnonzero(best == p)
            own = own[np.argsort(-posterior[own, p], kind="stable")]
            declared[own] = np.cumsum(wrong[own]) <= level * wrong.sum() + 1e-9
        return best, declared


@dataclass(frozen=True)
class _State:
    """Parameters, after their E step."""

    shares: Array
    agreement: Array
    densities: list[Array]
    """For each field, the (P, any) probability of each distinct thing that is seen of it."""
    joint: Array
    """(P, N) Of a partition and a pattern."""
    total: Array
    objective: float


class _Em:
    """Section 5. A field with missing values could have several partitions, and is shared out among them."""

    def __init__(self, counts: TupleCounts, fix_agreeing: bool) -> None:
        self._counts, partitions = counts, counts.partitions
        agreeing, observed = np.split(counts.patterns[:, :-1].T, 2)
        self._fields = []
        for its_agreeing, its_observed in zip(agreeing, observed, strict=True):
            code, first = numbered(its_agreeing, its_observed)
            self._fields.append((code, partitions.compatible(its_agreeing[first], its_observed[first]) * 1.0))
        # Sharing a block is evidence too: each partition has a blocking pattern as often as the tuples that allow it.
        blocked = np.bincount(
            np.append(counts.patterns[:, -1], 0), np.append(counts.tuples, counts.settled), len(partitions)
        )
        chance = partitions.finer * blocked
        self._allowed = (chance / np.maximum(chance.sum(axis=1, keepdims=True), 1))[:, counts.patterns[:, -1]]
        if fix_agreeing:
            own, rows = partitions.closure[agreeing[0]], np.arange(len(counts.tuples))
            fixed = (agreeing == agreeing[0]).all(axis=0) & (observed == partitions.bits[-1]).all(axis=0)
            fixed &= (own > 0) & (self._allowed[own, rows] > 0)
            self._allowed[:, fixed] *= np.arange(len(partitions))[:, None] == own[fixed]

    def start(self, rng: np.random.Generator, plain: bool) -> tuple[Array, Array]:
        """A field agrees where the tuple's partition says, less often the more pairs that takes; else by chance."""
        counts, partitions = self._counts, self._counts.partitions
        most = np.array(
            [
                prod(float(min(counts.records[k] for k in part)) for part in partitions.parts(p))
                for p in range(len(partitions))
            ]
        )
        merges = partitions.files - 1 - partitions.labels.max(axis=1)
        shares = most / most[0] * (START_SHARE if plain else rng.uniform(0.1, 0.7)) ** merges
        broken, extra = (
            np.bitwise_and(x, ~y)
            for x, y in ((partitions.bits[:, None], partitions.bits), (partitions.bits, partitions.bits[:, None]))
        )
        lost = merges[:, None] - merges[partitions.closure[partitions.bits[:, None] & ~broken]]
        gained = merges - merges[partitions.closure[partitions.bits & ~extra]]
        agreement = []
        for code, compatible in self._fields:
            seen = np.bincount(code, counts.tuples) @ (compatible * (compatible.sum(axis=1, keepdims=True) == 1))
            chance = np.clip((seen @ partitions.together).mean() / max(seen.sum(), 1), 1e-4, 0.5)
            table = (START_SLIP if plain else rng.uniform(0.03, 0.3)) ** lost * chance**gained
            agreement.append(table / table.sum(axis=1, keepdims=True))
        return shares / shares.sum(), np.array(agreement)

    def run(self, shares: Array, agreement: Array, iterations: int, tolerance: float) -> TupleFit:
        objectives = []

        def expected(shares: Array, agreement: Array) -> _State:
            state = self._e_step(shares, agreement)
            objectives.append(state.objective)
            return state

        def change(before: _State, after: _State) -> float:
            return float(np.abs(after.agreement - before.agreement).max())

        start = expected(shares, agreement)
        found = run_em(start, lambda state: expected(*self._m_step(state)), change, max_iter=iterations, tol=tolerance)
        last = found.state
        return TupleFit(last.shares, last.agreement, (last.joint / last.total).T, objectives, bool(found.converged))

    def _e_step(self, shares: Array, agreement: Array) -> _State:
        densities = [table @ compatible.T for table, (_, compatible) in zip(agreement, self._fields, strict=True)]
        joint = shares[:, None] * self._allowed
        for density, (code, _) in zip(densities, self._fields, strict=True):
            joint *= density[:, code]
        total = np.maximum(joint.sum(axis=0), 1e-300)
        smoothing = SMOOTHING * (np.log(agreement).sum() + np.log(shares).sum())
        objective = self._counts.tuples @ np.log(total) + self._counts.settled * np.log(shares[0]) + smoothing
        return _State(shares, agreement, densities, joint, total, float(objective))

    def _m_step(self, state: _State) -> tuple[Array, Array]:
        """The shares s of the partitions, and the probabilities of each field's partitions within them."""
        expected, agreement = state.joint * (self._counts.tuples / state.total), np.empty_like(state.agreement)
        for f, (density, (code, compatible)) in enumerate(zip(state.densities, self._fields, strict=True)):
            by_code = np.array([np.bincount(code, row, len(compatible)) for row in expected])
            agreement[f] = state.agreement[f] * ((by_code / density) @ compatible) + SMOOTHING
        sizes = expected.sum(axis=1) + SMOOTHING
        sizes[0] += self._counts.settled
        return sizes / sizes.sum(), agreement / agreement.sum(axis=2, keepdims=True)
