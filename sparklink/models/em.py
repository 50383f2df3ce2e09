"""Record-level EM: fabl's sampler with each draw replaced by its expectation."""

from dataclasses import dataclass, replace

import numpy as np

from sparklink.compare.patterns import Classes, Layout
from sparklink.models.choices import Kinds, by_row, links_by_kind, safe_exp, weight_table
from sparklink.models.gibbs import Problem
from sparklink.models.own_u import log_rarity
from sparklink.models.pack import BlockFits, Fit, Pilot, Posterior
from sparklink.models.weights import IndependentWeights
from sparklink.segments import Array, numbered, sum_by

OVERLAP_DRAWS = 400

M_GUESS_WEIGHT = 3.0
"""The pilot's prior on m is worth this many matches."""


def guessed_m(layout: Layout) -> Array:
    """(L,) Where the pilot starts: most matches agree closely on any one field."""
    sizes = np.array(layout.sizes)[layout.field_of]
    m = 0.15 / np.maximum(sizes - 2, 1)
    m[layout.starts], m[layout.lasts] = 0.75, 0.12
    return layout.normalise(m)


@dataclass(frozen=True)
class PilotCells:
    """A pilot's cells by their distinct patterns, ready for many E steps."""

    kinds: Kinds
    kind: Array
    record: Array
    factor: Array
    """Each cell's pairs over its record's n_A, times any constant part of its weight."""
    pairs: Array
    records: int
    pairwise: bool
    """Whether a record may have several matches. The rate is then its expected number of them."""

    @staticmethod
    def of(pilot: Pilot, pairwise: bool = False) -> "PilotCells":
        cells = pilot.cells.take(pilot.cells.firsts)
        kind, first = numbered(cells.pattern)
        kinds = Kinds(pilot.layout, np.zeros(len(first), np.int64), cells.pattern[first], 1)
        records = int(np.count_nonzero(pilot.n_a))
        return PilotCells(kinds, kind, cells.b, cells.pairs / pilot.n_a[cells.b], cells.pairs, records, pairwise)

    def expect(self, log_ratio: Array, rate: float) -> tuple[Array, float]:
        """Each cell's expected matches, and the log likelihood against there being none."""
        odds = safe_exp(log_ratio)[self.kind] * self.factor * rate
        if self.pairwise:
            odds /= self.pairs
            return self.pairs * odds / (1 + odds), float(self.pairs @ np.log1p(odds) - self.records * rate)
        total = 1 - rate + np.bincount(self.record, odds)
        return odds / total[self.record], float(np.log(total / (1 - rate)).sum() + self.records * np.log1p(-rate))

    def by_kind(self, expected: Array) -> Array:
        return sum_by(self.kind, expected, len(self.kinds))

    def rate(self, matches: float) -> float:
        return (matches + 1) / (self.records + 2)


def fit_independent(pilot: Pilot) -> Fit:
    """The pooled fit with independent fields."""
    cells, layout = PilotCells.of(pilot), pilot.layout
    guess, pairs = guessed_m(layout), pilot.totals.pooled().margins(layout)
    weights = IndependentWeights(cells.kinds, M_GUESS_WEIGHT * guess, np.full(layout.width, 0.5), pairs)
    links, rate = np.zeros(len(cells.kinds)), 0.3
    for _ in range(300):
        drawn = weights.draw(links, None)
        before, links = links, cells.by_kind(cells.expect(drawn.log_ratio, rate)[0])
        rate = cells.rate(links.sum())
        if np.abs(links - before).sum() < 1e-4 * (1 + links.sum()):
            break
    return Fit(Classes.single(np.exp(drawn.log_m)), Classes.single(np.exp(drawn.log_u)), rate, float(links.sum()))


def possible_matches(pilot: Pilot, fit: Fit, pairwise: bool) -> tuple[Array, Array]:
    """A row of each of the pilot's cells that may hold a match, and the probability that it does."""
    cells, indicators = PilotCells.of(pilot, pairwise), pilot.layout.indicators(pilot.cells.pattern[pilot.cells.firsts])
    rarity = log_rarity(pilot.layout, fit.u, pilot.margins, cells.record, pilot.cells.pattern[pilot.cells.firsts])
    log_ratio = fit.m.log_density(indicators) - fit.u.log_density(indicators) + rarity
    each_alone = replace(cells, kind=np.arange(len(log_ratio)))
    probability = each_alone.expect(log_ratio, fit.match_rate)[0]
    return pilot.cells.firsts[probability > 0.01], probability[probability > 0.01]


def maximise(
    problem: Problem, weights: IndependentWeights, start_rate: float, iterations: int, tolerance: float
) -> tuple[Array, BlockFits, list[float]]:
    """Each choice's probability, each block's fit, and the objective after each step.

    The objective is the log likelihood plus each prior count times the log of its parameter.
    """
    pack, choices, kinds, prior = problem.pack, problem.choices, problem.kinds, problem.prior
    named = choices.row >= 0
    odds = (choices.key == 2 * len(kinds)) * (1 - start_rate)
    odds[named] = (safe_exp(pack.log_ratio) * start_rate / pack.n_a[pack.block[pack.cells.b]])[choices.row[named]]
    shares, objectives, before = choices.shares(odds), [], None
    records = np.bincount(prior.group[~pack.known], minlength=prior.groups)
    for _ in range(iterations):
        links = links_by_kind(choices.key, len(kinds), shares)
        drawn = weights.draw(links, None)
        log_odds, rate, _ = prior.draw(kinds.by_group(links), None)
        odds = weight_table(drawn.log_ratio + log_odds[kinds.group])[choices.key] * choices.factor
        shares = choices.shares(odds)
        of_levels = weights.m_prior * drawn.log_m + (weights.u_prior + weights.pairs) * drawn.log_u
        of_rate = prior.alpha * np.log(rate) + (prior.beta + records) * np.log1p(-rate)
        objectives.append(float(np.log(choices.totals(odds)).sum() + of_levels.sum() + of_rate.sum()))
        now = np.column_stack([np.exp(drawn.log_m), np.exp(drawn.log_u), rate])
        converged = np.zeros(len(now), bool) if before is None else np.abs(now - before).max(axis=1) < tolerance
        before = now
        if converged.all():
            break
    unknown = np.full(pack.blocks, np.nan)
    fits = BlockFits(np.exp(drawn.log_m), np.exp(drawn.log_u), rate, kinds.by_group(links), converged, unknown, unknown)
    return shares, fits, objectives


def at_fixed_parameters(
    problem: Problem, shares: Array, fits: BlockFits, draws: int, rng: np.random.Generator
) -> Posterior:
    """The posterior of the links, given each choice's probability."""
    pack, choices = problem.pack, problem.choices
    probability, no_match = by_row(pack, choices, shares)
    linked = np.where(pack.known, 1.0, 1 - shares[choices.starts])
    claimed = sum_by(choices.target, shares, choices.target.max() + 1)[1:]
    unclaimed = np.exp(sum_by(choices.target, np.log(np.maximum(1 - shares, 1e-300)), len(claimed) + 1))[1:]
    conflicts = (claimed - 1 + unclaimed).sum()
    overlap = count_draws(linked.sum() - conflicts, (linked * (1 - linked)).sum(), rng)
    stored = [choices.row[choices.draw(shares, rng)] for _ in range(draws)]
    return Posterior(probability, no_match, pack.log_ratio, overlap, fits, [rows[rows >= 0] for rows in stored])


def count_draws(mean: float, variance: float, rng: np.random.Generator) -> Array:
    """(1, draws) A normal approximation to a sum of independent indicators."""
    noise = rng.standard_normal(OVERLAP_DRAWS // 2) * np.sqrt(max(variance, 0))
    return np.maximum(mean + rng.permutation(np.concatenate([noise, -noise])), 0)[None, :]
