"""A saved model, applied to new files. m and u stay as they were; only the share that has a match is learnt."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparklink.models.base import Links, Model, ModelContext, Requirements
from sparklink.models.core.data import Fit, Pack, Posterior
from sparklink.models.core.link_choices import lay_out
from sparklink.models.core.parameters import ParameterDraw
from sparklink.models.fellegi_sunter.pairs import independent_pairs
from sparklink.models.mcmc import gibbs
from sparklink.models.mcmc.matching_prior import MatchingPrior
from sparklink.segments import Array

HELD = 1e9
"""The records that a prior counts for, so that no pack can move it."""


class SavedModel(Model, gibbs.Sampling):
    original: Model

    @staticmethod
    def of(model: Model) -> "SavedModel":
        sampling = (
            {name: getattr(model, name) for name in gibbs.Sampling.model_fields}
            if isinstance(model, gibbs.Sampling)
            else {}
        )
        return model if isinstance(model, SavedModel) else SavedModel(name=model.name, original=model, **sampling)

    def requirements(self, links: Links) -> Requirements:
        return replace(self.original.requirements(links), level_counts=False, totals="none", pooled_totals=False)

    def field_traits(self, context: ModelContext) -> Array:
        return self.original.field_traits(context)

    def infer(self, context: ModelContext, pack: Pack, fit: Fit, pooled: Any, rng: np.random.Generator) -> Posterior:
        if self.requirements(context.links).pairwise:
            return independent_pairs(pack, fit, rng)
        # The saved rate counts for two records: enough for a block of one, and nothing beside a file.
        return self._sample(context, pack, fit, 0.5 + fit.match_rate, 1.5 - fit.match_rate, rng)

    def at_rates(
        self, context: ModelContext, pack: Pack, fit: Fit, rates: Array, rng: np.random.Generator
    ) -> Posterior:
        """With each block's match rate held too.

        This is for weights that have been changed from outside the model. Were the rate learnt from them, lower weights
        would lower it, and that would lower every pair again.
        """
        if self.requirements(context.links).pairwise:
            return independent_pairs(pack, fit, rng, held=float(rates[0]))
        return self._sample(context, pack, fit, HELD * rates + 1, HELD * (1 - rates) + 1, rng)

    def _sample(
        self,
        context: ModelContext,
        pack: Pack,
        fit: Fit,
        alpha: Array | float,
        beta: Array | float,
        rng: np.random.Generator,
    ) -> Posterior:
        choices, unique = lay_out(pack, pack.block, pack.blocks, pack.log_ratio)
        exclusive = self.requirements(context.links).exclusive
        prior = MatchingPrior(pack, pack.block, np.arange(pack.blocks), alpha, beta, exclusive)
        drawn = ParameterDraw(
            np.zeros(len(unique)), *(np.tile(np.log(one.pooled), (pack.blocks, 1)) for one in (fit.m, fit.u))
        )
        problem, sampling = gibbs.Problem(pack, choices, unique, prior), self.for_records(context.n_b)
        return gibbs.sample(problem, lambda: _Constant(drawn), fit.match_rate, sampling, rng)


@dataclass(frozen=True)
class _Constant:
    drawn: ParameterDraw

    def draw(self, links: Array, rng: np.random.Generator, burning_in: bool) -> ParameterDraw:
        return self.drawn
