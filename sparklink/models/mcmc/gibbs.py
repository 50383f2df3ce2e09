"""The Gibbs sampler that all record-level models share (fabl, section 3.1)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Self

import numpy as np
from pydantic import Field, NonNegativeInt, model_validator

from sparklink.compare.patterns import Layout
from sparklink.models.core.data import BlockFits, Pack, Posterior
from sparklink.models.core.link_choices import (
    LinkChoices,
    UniquePatterns,
    by_row,
    links_by_pattern,
    safe_exp,
    weight_table,
)
from sparklink.models.core.parameters import ParameterDraw, ParameterSampler
from sparklink.models.mcmc.diagnostics import LARGEST_R_HAT, Trace
from sparklink.models.mcmc.matching_prior import MatchingPrior
from sparklink.models.mcmc.moves import ActiveSet, Matching, Proposals, approximate_marginals
from sparklink.options import Options
from sparklink.segments import Array, sum_by

DOUBT = 0.007
"""A record is doubtful if its likeliest choice is short of certain by this, times the interval of full sweeps.

The interval grows with the pack, since the more records there are, the less any one moves the parameters.
"""
CHOICES_PER_ITERATION = 4000
"""A sweep of this many choices costs about what drawing the parameters does, so the interval balances the two."""
MIN_SWEEPS = 20
"""Those of all records that a chain keeps, at least, if it is long enough."""
INTERVALS = (2, 30)
LARGE_PACK, SURE, SURE_TURNS = 200_000, 1e-4, 8
"""Among this many choices, records with less doubt than this take part in only one full sweep of so many."""
DENSE = 30
"""With more choices than this for each doubtful record, most sweeps weigh only one proposal for each."""
PARAMETER_DRAWS = 300
"""Those of m and u that each chain keeps, at most, for their intervals."""
R_HAT_NOISE = 20
"""R-hat² is allowed this much more for each full sweep's share of the chain: by default R-hat may be 1.12 to 1.49."""


ITERATIONS, FEWEST_ITERATIONS, SHORTER_FROM = 1000, 250, 50_000
"""Past this many records a chain that starts from the pooled fit hardly moves, so it is shorter in proportion."""


class Sampling(Options):
    iterations: Annotated[int, Field(ge=1, le=1_000_000)] | None = None
    """Unless given, `ITERATIONS`; or fewer where a model asks `for_records`."""
    burn_in: NonNegativeInt | None = None
    """A tenth of the iterations, unless given."""
    chains: Annotated[int, Field(ge=1, le=64)] = 1
    draws: Annotated[int, Field(ge=0, le=10_000)] = 0
    """How many evenly thinned draws of the matching to store."""

    @model_validator(mode="after")
    def _something_is_kept(self) -> Self:
        if self.kept < 1:
            raise ValueError(f"burn_in ({self.burn_in}) must be less than iterations ({self.length})")
        if self.draws > self.kept * self.chains:
            raise ValueError(f"draws ({self.draws}) is more than the {self.kept * self.chains} left after burn-in")
        return self

    def for_records(self, records: int) -> "Sampling":
        if self.iterations or self.burn_in is not None:
            return self
        length = max(ITERATIONS * SHORTER_FROM // max(records, 1), FEWEST_ITERATIONS, 10 * self.draws)
        return self.model_copy(update={"iterations": min(length, ITERATIONS)})

    @property
    def length(self) -> int:
        return self.iterations or ITERATIONS

    @property
    def warm_up(self) -> int:
        return self.length // 10 if self.burn_in is None else self.burn_in

    @property
    def kept(self) -> int:
        return self.length - self.warm_up

    def stored(self, chain: int) -> set[int]:
        """The iterations of a chain whose matchings are stored."""
        chosen = (np.arange(1, self.draws + 1) * (self.kept * self.chains)) // max(self.draws, 1) - 1
        return set((chosen[chosen // self.kept == chain] % self.kept + self.warm_up).tolist())


@dataclass(frozen=True)
class Problem:
    """A pack, as one model sees it."""

    pack: Pack
    choices: LinkChoices
    unique: UniquePatterns
    prior: MatchingPrior


class Averages:
    """Running means of the parameters, and the trace by which convergence is judged."""

    def __init__(self, layout: Layout, blocks: int, block_of_group: Array, pairs: Array, sampling: Sampling) -> None:
        """`pairs` are each group's."""
        self._kept, self._pairs, self._thin = sampling.kept, pairs, -(-sampling.kept // PARAMETER_DRAWS)
        self.parameters = np.zeros((sampling.chains, -(-sampling.kept // self._thin), 2, layout.width))
        self._layout, self._blocks, self._block = layout, blocks, block_of_group
        self._trace = Trace(sampling.chains, sampling.kept, blocks, 2)
        self._sums, self._count = np.zeros((len(block_of_group), 2 * layout.width + 2)), 0

    def add(self, chain: int, draw: int, drawn: ParameterDraw, rate: Array, links: Array) -> None:
        """`rate` and `links` are each group's."""
        if draw % self._thin == 0:
            sums = (links + 1e-9) @ np.exp(drawn.log_m), self._pairs @ np.exp(drawn.log_u)
            self.parameters[chain, draw // self._thin] = sums
        if self._trace.wants(draw):
            m = np.exp(drawn.log_m)
            self._sums += np.column_stack([m, np.exp(drawn.log_u), rate, links])
            self._count += 1
            agreement = m[:, self._layout.starts].sum(axis=1)
            self._trace.add(chain, draw, *(sum_by(self._block, x, self._blocks) for x in (links, agreement)))

    def fits(self, interval: int = 1) -> BlockFits:
        """R-hat is allowed more noise where most records move only once in `interval` draws."""
        layout, blocks = self._layout, self._blocks
        sums = sum_by(self._block, self._sums / self._count, blocks)
        m, u = (layout.normalise(np.maximum(part, 1e-300)) for part in np.split(sums[:, :-2], 2, axis=1))
        rate = sums[:, -2] / np.bincount(self._block, minlength=blocks)
        r_hat, effective = self._trace.convergence()
        converged = ~(r_hat**2 > LARGEST_R_HAT**2 + R_HAT_NOISE * interval / self._kept) | self._trace.has_settled()
        return BlockFits(m, u, rate, sums[:, -1], converged, r_hat, effective)


def sample(
    problem: Problem,
    new_sampler: Callable[[], ParameterSampler],
    start_rate: float,
    sampling: Sampling,
    rng: np.random.Generator,
) -> Posterior:
    """Run the chains, and average each record's full conditional along them."""
    pack, choices = problem.pack, problem.choices
    prior = problem.prior
    pairs = np.bincount(prior.group, minlength=prior.groups) * 1.0 * pack.n_a[prior.block_of_group]
    averages = Averages(pack.layout, pack.blocks, prior.block_of_group, pairs, sampling)
    chains = [
        _Chain(problem, new_sampler(), _start_odds(problem, start_rate), rng).run(number, sampling, averages)
        for number in range(sampling.chains)
    ]
    probability, no_match = by_row(
        pack, choices, choices.shares(np.sum([chain.shares for chain in chains], axis=0) + 1e-300)
    )
    overlap = np.array([chain.overlap for chain in chains])
    draws = [draw for chain in chains for draw in chain.draws]
    fits = averages.fits(_interval(choices, sampling))
    return Posterior(probability, no_match, pack.log_ratio, overlap, fits, draws, averages.parameters)


def draw_parameters(
    problem: Problem, weights: ParameterSampler, links: Array, rng: np.random.Generator, *, burning_in: bool
) -> tuple[ParameterDraw, Array, Array]:
    """m and u, π, and the table of odds from which the records then draw their links.

    `links` are the (2, Q) named and unnamed links of each pattern. This is the mathematics of an iteration; `_Chain`
    only decides which records are redrawn when.
    """
    unique, all_links = problem.unique, links.sum(axis=0)
    drawn = weights.draw(all_links, rng, burning_in)  # Equations 7 and 10.
    log_odds, rate, free = problem.prior.draw(unique.by_group(all_links), rng, unique.by_group(links[1]))  # Equation 8.
    return drawn, rate, weight_table(drawn.log_ratio + log_odds[unique.group], free[unique.group])  # Equation 9.


def _interval(choices: LinkChoices, sampling: Sampling) -> int:
    """The iterations from one sweep of all records to the next."""
    return int(np.clip(min(len(choices.key) // CHOICES_PER_ITERATION, sampling.kept // MIN_SWEEPS), *INTERVALS))


def _start_odds(problem: Problem, rate: float) -> Array:
    """Each choice's odds under the pooled fit. Unnamed records are left for the chain to find."""
    pack, choices, prior = problem.pack, problem.choices, problem.prior
    records = np.bincount(prior.group, minlength=prior.groups)
    log_odds = prior.draw(min(rate, 0.9) * np.minimum(records, pack.n_a[prior.block_of_group]), None)[0]
    odds, named = (choices.key == 2 * len(problem.unique)) * 1.0, np.flatnonzero(choices.row >= 0)
    rows = choices.row[named]
    odds[named] = safe_exp(pack.log_ratio[rows] + log_odds[prior.group[pack.cells.b[rows]]]) * pack.free[rows]
    return odds


@dataclass(frozen=True)
class _Tiers:
    """The records by how often they are worth redrawing."""

    everyone: ActiveSet
    unsure: ActiveSet
    doubtful: ActiveSet
    rough: Array
    """The marginals of all choices that tell them apart."""

    @staticmethod
    def of(problem: Problem, odds: Array, interval: int) -> "_Tiers":
        choices, one_to_one = problem.choices, problem.prior.one_to_one
        rough = approximate_marginals(choices, odds, one_to_one)
        doubt = 1 - np.maximum.reduceat(rough, choices.starts)
        among = partial(ActiveSet.among, choices, odds=odds if one_to_one else None)
        doubtful = among(np.flatnonzero(doubt > DOUBT * interval))
        if len(choices.key) < LARGE_PACK:
            return _Tiers(everyone := among(np.arange(len(doubt))), everyone, doubtful, rough)
        return _Tiers(among(np.arange(len(doubt)), odds=None), among(np.flatnonzero(doubt > SURE)), doubtful, rough)

    @property
    def is_dense(self) -> bool:
        return len(self.doubtful.at) > DENSE * len(self.doubtful.records)


class _Chain:
    """Doubtful records are redrawn at every sweep, and the others at every few. Any such schedule is exact."""

    def __init__(self, problem: Problem, weights: ParameterSampler, odds: Array, rng: np.random.Generator) -> None:
        self._problem, self._weights, self._odds, self._rng = problem, weights, odds, rng
        self._matching = Matching(problem.choices, problem.prior.one_to_one, rng)
        self.shares = np.zeros(len(odds))
        self.overlap: list[float] = []
        self.draws: list[Array] = []

    def run(self, number: int, sampling: Sampling, averages: Averages) -> "_Chain":
        choices, unique = self._problem.choices, self._problem.unique
        matching, rng, stored = self._matching, self._rng, sampling.stored(number)
        interval = _interval(choices, sampling)
        stride = 1 + interval // 10  # Neighbouring conditionals are too alike to be worth averaging them all.
        tiers = _Tiers.of(self._problem, self._odds, interval)
        start = tiers.rough
        if number:  # Later chains start with some or most of the links missing, so that R-hat means something.
            dropped = (rng.random(len(choices.sizes)) < rng.random())[choices.record] & (choices.target > 0)
            start = choices.shares(np.where(dropped, 0, start) + 1e-300)
        matching.sweep(tiers.everyone, start)

        def chosen(records: Array | slice = slice(None)) -> Array:
            return links_by_pattern(choices.key[matching.state[records]], len(unique))

        links, proposals = chosen(), None
        for iteration in range(sampling.length):
            kept, is_midway = iteration - sampling.warm_up, iteration == sampling.warm_up // 2
            drawn, rate, table = draw_parameters(self._problem, self._weights, links, rng, burning_in=kept < 0)
            if kept < 0 and is_midway:
                tiers = _Tiers.of(self._problem, table[choices.key] * choices.factor, interval)
            doubtful, is_all = tiers.doubtful, iteration % (interval * SURE_TURNS) == 0 or iteration in stored
            if iteration % interval == 0 or is_midway or is_all or kept == 0:
                active = tiers.everyone if is_all or kept == 0 else tiers.unsure
                self._sweep(active, table[active.choices.key] * active.choices.factor, is_counted=kept >= 0)
                links, conflicts = chosen(), matching.conflicts()
                settled = links - chosen(doubtful.records)
                factor = doubtful.choices.factor * matching.open_to(doubtful.records, doubtful.choices.target)
                if tiers.is_dense and kept <= 0:  # They are fixed from then on, so that the chain is exact.
                    proposals = Proposals.of(doubtful, table)
            elif len(doubtful.records):
                if tiers.is_dense and proposals:
                    matching.try_proposals(proposals, table)
                else:
                    is_counted = kept >= 0 and kept % stride == 0
                    self._sweep(doubtful, table[doubtful.choices.key] * factor, is_counted=is_counted)
                links = settled + chosen(doubtful.records)
            if kept >= 0:
                averages.add(number, kept, drawn, rate, unique.by_group(links.sum(axis=0)))
                self.overlap.append(links.sum() - conflicts)
            if iteration in stored:
                rows = choices.row[matching.state]
                self.draws.append(rows[rows >= 0])
        return self

    def _sweep(self, active: ActiveSet, weights: Array, *, is_counted: bool) -> None:
        matching, shares = self._matching, active.choices.shares(weights)
        if is_counted:
            at = slice(None) if len(active.at) == len(self.shares) else active.at
            self.shares[at] += matching.conditionals(active, weights) if matching.one_to_one else shares
        matching.sweep(active, shares)
        if active.rivals.size:
            matching.displace(active, weights)
