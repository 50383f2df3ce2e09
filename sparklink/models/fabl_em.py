"""fabl by EM: its sampler, with each draw replaced by its expectation."""

import numpy as np

from sparklink.models.choices import by_row, links_by_kind, safe_exp, weight_table
from sparklink.models.gibbs import Problem
from sparklink.models.pack import BlockFits, Posterior, count_draws
from sparklink.models.weights import IndependentWeights
from sparklink.segments import Array, sum_by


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
        links = links_by_kind(choices.key, len(kinds), shares).sum(axis=0)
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
