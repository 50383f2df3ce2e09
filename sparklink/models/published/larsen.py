"""Larsen's three Bayesian models ("Record Linkage Modeling in Federal Statistical Databases", 2010).

Likelihood. In block s, a pair's fields are independent: Categorical(m_sf) for a match, and Categorical(u_sf) if not.
At each field's closest level, m ≥ u.

    variant          the matches                                     priors of m and u
    `pairs`          each pair alone, with λ ~ Beta     (3.1)        Dirichlet, and the same in all blocks
    `hierarchical`   the same, with a λ_s in each block (3.2, 3.3)   Dirichlet(e^τ·softmax θ), with normal θ and τ
    `one-to-one`     the beta prior on matchings        (3.4, 3.5)   the same

λ is truncated so that a block's expected matches are no more than the records of its smaller side. The numbers are the
paper's sections.
"""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, PositiveFloat
from scipy.special import betainc, betaincinv, logit

from sparklink.compare.patterns import Layout, Totals
from sparklink.models.base import Links, Model, ModelContext, Priors, Requirements, prior_counts
from sparklink.models.core.data import BlockFits, Fit, Pack, Posterior
from sparklink.models.core.link_choices import UniquePatterns, lay_out
from sparklink.models.core.parameters import ParameterDraw
from sparklink.models.fellegi_sunter.pairs import PairCounts, match_probability, starting_rate
from sparklink.models.mcmc import gibbs
from sparklink.models.mcmc.matching_prior import MatchingPrior
from sparklink.models.published.larsen_priors import Hyperparameters, Hyperprior, LevelPriors, OrderedLevels
from sparklink.options import Options
from sparklink.segments import Array

POOLED_DRAWS = 200
"""About this many draws of the variant `pairs` are kept, and each pack averages its probabilities over them."""
RATE_WEIGHT = 10.0
"""The pooled match rate counts for this many records in a block."""

_BINARY = Layout((2,))


class Spread(Options):
    """A normal hyperprior. θ is centred on `mean`, by field, or else on the pooled fit."""

    mean: dict[str, tuple[PositiveFloat, ...]] = Field(default_factory=dict)
    theta_sd: PositiveFloat = 0.3
    tau: Annotated[float, Field(ge=-5, le=25)] = 4.0
    tau_sd: PositiveFloat = 1.0

    def hyperprior(self, context: ModelContext, pooled: Array) -> Hyperprior:
        given = np.isin(context.layout.field_of, [context.index(name) for name in self.mean])
        centre = np.where(given, prior_counts(dict(self.mean), context), pooled)
        return Hyperprior.around(context.layout, centre, self.theta_sd, self.tau, self.tau_sd)


class Hyperpriors(Options):
    m: Spread = Spread()
    u: Spread = Spread(tau=6.0)
    match_rate: Spread = Spread()
    """Of the `hierarchical` variant. Its mean is the pooled share of the block's smaller side."""


@dataclass(frozen=True)
class PairDraws:
    """Thinned draws of the pair-level model's one set of parameters."""

    log_ratio: Array
    """(draws, L)"""
    log_odds: Array
    matches: Array
    """(chains, all draws)"""
    fit: BlockFits
    parameters: Array


class Larsen(Model, gibbs.Sampling):
    variant: Literal["one-to-one", "hierarchical", "pairs"] = "one-to-one"
    """Sections 3.4, 3.2 and 3.1."""
    priors: Priors = Priors()
    """Those of `pairs`; and for `one-to-one` the match rate's, which is the pooled one unless given."""
    hyperpriors: Hyperpriors = Hyperpriors()

    def requirements(self, links: Links) -> Requirements:
        if self.variant == "one-to-one":
            self._refuse(links, "one-to-one")
            return Requirements(exclusive=True)
        return Requirements(pairwise=True, totals="patterns", pooled_totals=self.variant == "pairs")

    def check(self, context: ModelContext) -> None:
        super().check(context)
        self._level_priors(context, np.ones(context.layout.width), np.ones(context.layout.width))
        if self.draws and self.variant != "one-to-one":
            raise ValueError("draws of the matching need the variant one-to-one; the others draw only counts")
        if self.variant != "pairs" and (self.priors.m, self.priors.u) != (Priors().m, Priors().u):
            raise ValueError("priors.m and priors.u are for the variant pairs; the others take hyperpriors")
        if self.variant == "pairs" and self.hyperpriors.model_dump() != Hyperpriors().model_dump():
            raise ValueError("the variant pairs has no hyperpriors; it takes priors")
        if self.hyperpriors.match_rate.mean:
            raise ValueError("hyperpriors.match_rate takes no mean: it follows each block's size")

    def pool(self, context: ModelContext, fit: Fit, totals: Totals, rng: np.random.Generator) -> PairDraws | None:
        """Section 3.1: one m, u and λ for all blocks."""
        if self.variant != "pairs" or not len(totals.count):
            return None
        counts = PairCounts.of(context.layout, totals, 1)
        bound = np.minimum(min(context.n_a, context.n_b) / counts.by_group, 1)
        priors = prior_counts(self.priors.m, context), prior_counts(self.priors.u, context)
        chain = sample_pairs(counts, fit, priors, np.array(self.priors.rate_counts), bound / 2, bound, self, rng)
        return PairDraws(
            np.array(chain.log_ratios)[:, 0],
            np.array(chain.log_odds)[:, 0],
            chain.matches[..., 0],
            chain.fits,
            chain.parameters,
        )

    def infer(self, context: ModelContext, pack: Pack, fit: Fit, pooled: Any, rng: np.random.Generator) -> Posterior:
        if self.variant == "pairs":
            return _apply(pack, pooled)
        priors = self._level_priors(context, fit.m.pooled, fit.u.pooled)
        if self.variant == "hierarchical":
            return self._hierarchical(pack, fit, priors, rng)
        alpha, beta = 1 + RATE_WEIGHT * fit.match_rate, 1 + RATE_WEIGHT * (1 - fit.match_rate)
        if self.priors.match_rate:
            alpha, beta = self.priors.match_rate
        choices, unique = lay_out(pack, pack.block, pack.blocks)
        # Equations 8 and 9 are BRL's prior, so its sweep adds and drops links, and `displace` swaps them.
        problem = gibbs.Problem(
            pack, choices, unique, MatchingPrior(pack, pack.block, np.arange(pack.blocks), alpha, beta, True)
        )
        return gibbs.sample(
            problem,
            lambda: _BlockSampler(unique, pack.level_pairs, _levels(unique, fit, priors)),
            fit.match_rate,
            self,
            rng,
        )

    def _level_priors(self, context: ModelContext, m: Array, u: Array) -> tuple[Hyperprior, Hyperprior]:
        return self.hyperpriors.m.hyperprior(context, m), self.hyperpriors.u.hyperprior(context, u)

    def _hierarchical(
        self, pack: Pack, fit: Fit, priors: tuple[Hyperprior, Hyperprior], rng: np.random.Generator
    ) -> Posterior:
        counts, pattern_index = PairCounts.with_rows(pack)
        bound, spread = 1 / np.maximum(pack.n_a, pack.n_b), self.hyperpriors.match_rate
        given = self.priors.match_rate
        centre = np.clip(given[0] / sum(given) if given else fit.match_rate, 0.01, 0.95) * bound
        rate_prior = Hyperprior.around(
            _BINARY, np.column_stack([centre, 1 - centre]), spread.theta_sd, spread.tau, spread.tau_sd
        )
        chain = sample_pairs(
            counts, fit, priors, rate_prior, starting_rate(pack, fit.match_rate), bound, self, rng, 1 / pack.parts
        )
        probability = chain.probability[pattern_index]
        overlap = chain.matches.sum(axis=2)
        return Posterior(probability, 1 - probability, pack.log_ratio, overlap, chain.fits, [], chain.parameters)


def _levels(unique: UniquePatterns, fit: Fit, priors: LevelPriors) -> OrderedLevels:
    return OrderedLevels(unique.layout, priors, *(np.tile(one.pooled, (unique.groups, 1)) for one in (fit.m, fit.u)))


@dataclass(frozen=True)
class _BlockSampler:
    """Steps 4(b) to 4(d) of section 3.5."""

    unique: UniquePatterns
    pairs: Array
    levels: OrderedLevels

    def draw(self, links: Array, rng: np.random.Generator, burning_in: bool) -> ParameterDraw:
        matched, levels = self.unique.by_level(links), self.levels
        levels.draw(matched, np.maximum(self.pairs - matched, 0), rng, burning_in)
        return ParameterDraw(self.unique.log_product(levels.log_m - levels.log_u), levels.log_m, levels.log_u)


@dataclass(frozen=True)
class PairChain:
    probability: Array
    """(Q,) The mean of equation 4."""
    matches: Array
    """(chains, draws, 1) Over all groups."""
    fits: BlockFits
    log_ratios: list[Array]
    """Thinned draws, kept only if there is one group."""
    log_odds: list[Array]
    parameters: Array
    """As in `Posterior`."""


def sample_pairs(
    counts: PairCounts,
    fit: Fit,
    priors: LevelPriors,
    rate_prior: Array | Hyperprior,
    start: Array,
    bound: Array,
    sampling: gibbs.Sampling,
    rng: np.random.Generator,
    share: Array | float = 1.0,
) -> PairChain:
    """Gibbs sampling for independent pairs (sections 3.1 and 3.3). The matches of a pattern are binomial."""
    unique, pairs, whole = counts.unique, counts.by_group, np.round(counts.pairs).astype(np.int64)
    averages = gibbs.Averages(unique.layout, unique.groups, np.arange(unique.groups), pairs * share, sampling)
    matches, probability = np.zeros((sampling.chains, sampling.kept, 1)), np.zeros(len(unique))
    log_ratios, log_odds, thin = [], [], max(sampling.kept * sampling.chains // POOLED_DRAWS, 1)
    for chain in range(sampling.chains):
        weights = _BlockSampler(unique, unique.by_level(counts.pairs), _levels(unique, fit, priors))
        hyper = Hyperparameters(_BINARY, rate_prior, unique.groups) if isinstance(rate_prior, Hyperprior) else None
        rate = start * (rng.uniform(0.1, 1.5) if chain else 1)
        log_ratio = unique.log_product(weights.levels.log_m - weights.levels.log_u)
        for kept in range(-sampling.warm_up, sampling.kept):
            links = rng.binomial(whole, match_probability(log_ratio + logit(rate)[unique.group])).astype(np.float64)
            found, drawn = unique.by_group(links), weights.draw(links, rng, kept < 0)
            alpha, beta = (hyper.counts if hyper else np.asarray(rate_prior)).T
            rate, log_ratio = _truncated_beta(alpha + found, beta + pairs - found, bound, rng), drawn.log_ratio
            if hyper:
                hyper.update(np.column_stack([np.log(rate), np.log1p(-rate)]), rng, kept < 0)
            if kept >= 0:
                probability += match_probability(log_ratio + logit(rate)[unique.group])
                matches[chain, kept] = (found * share).sum()
                averages.add(chain, kept, drawn, rate, found * share)
                if unique.groups == 1 and kept % thin == 0:
                    log_ratios.append(drawn.log_m - drawn.log_u)
                    log_odds.append(logit(rate))
    return PairChain(probability / matches.size, matches, averages.fits(), log_ratios, log_odds, averages.parameters)


def _truncated_beta(alpha: Array, beta: Array, bound: Array, rng: np.random.Generator) -> Array:
    """A plain draw where that falls within the bound, and else the inverse of the distribution function."""
    rate = rng.beta(alpha, beta)
    over = np.flatnonzero(rate > bound)
    below = betainc(alpha[over], beta[over], bound[over])
    inverse = betaincinv(alpha[over], beta[over], below * rng.random(len(over)))
    rate[over] = np.where((below > 1e-250) & (inverse <= bound[over]), inverse, bound[over])
    return np.clip(rate, 1e-200, 1 - 1e-12)


def _apply(pack: Pack, draws: PairDraws) -> Posterior:
    counts, pattern_index = PairCounts.with_rows(pack)
    indicators, by_pattern = pack.layout.indicators(counts.unique.pattern), np.zeros(len(counts.unique))
    for log_ratio, log_odds in zip(draws.log_ratio, draws.log_odds, strict=True):
        by_pattern += match_probability(indicators @ log_ratio + log_odds) / len(draws.log_odds)
    matches = counts.unique.by_group(counts.pairs * by_pattern) / pack.parts
    fits = draws.fit.for_blocks(matches)
    overlap = draws.matches * matches.sum() / max(draws.matches.mean(), 1e-300)
    probability = by_pattern[pattern_index]
    return Posterior(probability, 1 - probability, pack.log_ratio, overlap, fits, [], draws.parameters)
