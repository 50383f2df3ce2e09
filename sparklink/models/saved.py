"""A saved model, applied to new files. m and u stay as they were; only the share that has a match is learnt."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparklink.models.base import Links, Model, Needs, Setting
from sparklink.models.core.data import Fit, Pack, Posterior
from sparklink.models.core.link_choices import lay_out
from sparklink.models.core.parameters import Draw
from sparklink.models.fellegi_sunter.pairs import independent_pairs
from sparklink.models.mcmc import gibbs
from sparklink.models.mcmc.matching_prior import LinkPrior
from sparklink.segments import Array


class Fixed(Model, gibbs.Sampling):
    original: Model

    @staticmethod
    def of(model: Model) -> "Fixed":
        sampling = (
            {name: getattr(model, name) for name in gibbs.Sampling.model_fields}
            if isinstance(model, gibbs.Sampling)
            else {}
        )
        return Fixed(name=model.name, original=model, **sampling)

    def needs(self, links: Links) -> Needs:
        return replace(self.original.needs(links), margins=False, totals="none", pooled_totals=False)

    def field_traits(self, setting: Setting) -> Array:
        return self.original.field_traits(setting)

    def infer(self, setting: Setting, pack: Pack, fit: Fit, pooled: Any, rng: np.random.Generator) -> Posterior:
        needs = self.needs(setting.links)
        if needs.pairwise:
            return independent_pairs(pack, fit, rng)
        choices, kinds = lay_out(pack, pack.block, pack.blocks, pack.log_ratio)
        # The saved rate counts for two records: enough for a block of one, and nothing beside a file.
        prior = LinkPrior(
            pack, pack.block, np.arange(pack.blocks), 0.5 + fit.match_rate, 1.5 - fit.match_rate, needs.exclusive
        )
        drawn = Draw(np.zeros(len(kinds)), *(np.tile(np.log(one.pooled), (pack.blocks, 1)) for one in (fit.m, fit.u)))
        return gibbs.sample(
            gibbs.Problem(pack, choices, kinds, prior), lambda: _Constant(drawn), fit.match_rate, self, rng
        )


@dataclass(frozen=True)
class _Constant:
    drawn: Draw

    def draw(self, links: Array, rng: np.random.Generator, burning_in: bool) -> Draw:
        return self.drawn
