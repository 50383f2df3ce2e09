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


class SavedModel(Model, gibbs.Sampling):
    original: Model

    @staticmethod
    def of(model: Model) -> "SavedModel":
        sampling = (
            {name: getattr(model, name) for name in gibbs.Sampling.model_fields}
            if isinstance(model, gibbs.Sampling)
            else {}
        )
        return SavedModel(name=model.name, original=model, **sampling)

    def requirements(self, links: Links) -> Requirements:
        return replace(self.original.requirements(links), level_counts=False, totals="none", pooled_totals=False)

    def field_traits(self, context: ModelContext) -> Array:
        return self.original.field_traits(context)

    def infer(self, context: ModelContext, pack: Pack, fit: Fit, pooled: Any, rng: np.random.Generator) -> Posterior:
        requirements = self.requirements(context.links)
        if requirements.pairwise:
            return independent_pairs(pack, fit, rng)
        choices, unique = lay_out(pack, pack.block, pack.blocks, pack.log_ratio)
        # The saved rate counts for two records: enough for a block of one, and nothing beside a file.
        prior = MatchingPrior(
            pack, pack.block, np.arange(pack.blocks), 0.5 + fit.match_rate, 1.5 - fit.match_rate, requirements.exclusive
        )
        drawn = ParameterDraw(
            np.zeros(len(unique)), *(np.tile(np.log(one.pooled), (pack.blocks, 1)) for one in (fit.m, fit.u))
        )
        return gibbs.sample(
            gibbs.Problem(pack, choices, unique, prior), lambda: _Constant(drawn), fit.match_rate, self, rng
        )


@dataclass(frozen=True)
class _Constant:
    drawn: ParameterDraw

    def draw(self, links: Array, rng: np.random.Generator, burning_in: bool) -> ParameterDraw:
        return self.drawn
