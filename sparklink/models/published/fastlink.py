"""fastLink (Enamorado, Fifield and Imai 2019): Fellegi and Sunter's model by EM, with outside information.

Likelihood. Each pair is a match with probability λ, independently of the others, and its observed fields are then
independent:

    P(γ) = λ Π_f m_f(γ^f) + (1 − λ) Π_f u_f(γ^f)

With `log_linear`, u has all two-way interactions instead. A pair's match probability ξ is the first term's share of
that sum (equation 4).

Priors. There are none, unless `priors` gives a Beta for λ or a Dirichlet for the address field's m (section 2.3).
With `reweight`, an agreeing name's u is afterwards replaced by that of the record's own name.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Literal, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pydantic import BeforeValidator, Field, NonNegativeFloat, PositiveFloat, model_validator
from scipy.special import logit

from sparklink.compare.patterns import Totals
from sparklink.models.base import Links, Model, ModelContext, Requirements
from sparklink.models.core import record_specific_u
from sparklink.models.core.data import Fit, Pack, Posterior, count_draws
from sparklink.models.fellegi_sunter.em import PairFit, WeightedPrior, fit_pairs
from sparklink.models.fellegi_sunter.log_linear import MAX_CELLS
from sparklink.models.fellegi_sunter.pairs import PairCounts, match_probability, starting_rate
from sparklink.options import Options, Share, as_list
from sparklink.records.cleaning.columns import clean_listed
from sparklink.records.inputs import Input
from sparklink.segments import Array, numbered, sum_by


class Migration(Options):
    """Counts of people: those who stayed and who moved within the region, or the flow between two regions."""

    stayers: NonNegativeFloat = 0
    movers_within: NonNegativeFloat = 0
    flow: NonNegativeFloat = 0

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if bool(self.flow) == bool(self.stayers + self.movers_within):
            raise ValueError("give stayers and movers_within, or else flow")
        return self


class FastLinkPriors(Options):
    """Section 2.3. Each prior has the share `weight` in its estimate."""

    match_rate: Share | None = None
    """λ: the share of the compared pairs that are matches."""
    movers: Share | None = None
    """The share of matches that differ in the field `address`."""
    address: str | None = None
    migration: Migration | None = None
    weight: Share = 0.5

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.migration and (self.match_rate or self.movers):
            raise ValueError("migration counts take the place of match_rate and movers; give one or the other")
        if self.movers and not self.address:
            raise ValueError("movers needs `address`, the field that changes when someone moves")
        return self


def _by_field(given: Any) -> Any:
    given = given if isinstance(given, dict) else dict.fromkeys(as_list(given) or (), "files")
    return {name: {str(k): v for k, v in one.items()} if isinstance(one, dict) else one for name, one in given.items()}


class FastLink(Model):
    threshold = 0.85

    fitting: Literal["blocks", "pooled", "sample"] = "blocks"
    """Each block alone; all compared pairs together; or the pilot's sample of all pairs, applied to the whole."""
    iterations: Annotated[int, Field(ge=1, le=1_000_000)] = 5000
    tolerance: PositiveFloat = 1e-5
    priors: FastLinkPriors = FastLinkPriors()
    log_linear: bool = False
    reweight: Annotated[
        dict[str, Literal["files"] | Annotated[dict[str, PositiveFloat], Field(min_length=1)]],
        BeforeValidator(_by_field),
    ] = Field(default_factory=dict)
    """Fields whose agreement counts by how common the value is: in the files, or by a table of counts."""

    def requirements(self, links: Links) -> Requirements:
        own = bool(self.reweight)
        if self.fitting == "sample":
            return Requirements("file", own, own, pairwise=True, totals="none")
        return Requirements("block", own, own, pairwise=True, totals="patterns", pooled_totals=self.fitting == "pooled")

    @property
    def unsaved(self) -> list[str]:
        return [name for name in ("reweight", "log_linear") if getattr(self, name)]

    def check(self, context: ModelContext) -> None:
        for name in [*self.reweight, *filter(None, [self.priors.address])]:
            context.index(name)
        if self.log_linear and math.prod(context.layout.sizes) > MAX_CELLS:
            raise ValueError(f"log_linear takes at most {MAX_CELLS:,} combinations of levels; use fewer, or mixture")

    def covariates(self, context: ModelContext) -> Callable[[pa.Table], Array] | None:
        tables = [
            (context.fields[context.index(name)].inputs[0], one)
            for name, one in self.reweight.items()
            if one != "files"
        ]
        return partial(_table_ratios, tables) if tables else None

    def pool(self, context: ModelContext, fit: Fit, totals: Totals, rng: np.random.Generator) -> PairFit | None:
        if self.fitting == "blocks" or not len(totals.count):
            return None
        counts = PairCounts.of(context.layout, totals, 1)
        compared = counts.by_group if self.fitting == "pooled" else np.array([context.n_a * float(context.n_b)])
        rate = np.minimum(max(fit.match_rate, 0.01) * min(context.n_a, context.n_b) / compared, 0.5)
        return self._em(context, counts, fit, rate, compared, np.ones(1))

    def infer(self, context: ModelContext, pack: Pack, fit: Fit, pooled: Any, rng: np.random.Generator) -> Posterior:
        layout, cells, (counts, pattern_index) = pack.layout, pack.cells, PairCounts.with_rows(pack)
        if pooled is None:
            rate, share = starting_rate(pack, fit.match_rate), pack.n_b / context.n_b
            fitted = self._em(context, counts, fit, rate, counts.by_group, share)
            fits, table_of_pattern = fitted.fits, counts.unique.group
        else:
            fitted, table_of_pattern = pooled, np.zeros_like(counts.unique.group)
            fits = fitted.fits.for_blocks(np.zeros(pack.blocks))
        log_u = counts.unique.log_product(np.log(fits.u))
        for number, table in enumerate(fitted.interactions):
            log_u[table_of_pattern == number] = table.at(layout, counts.unique.pattern[table_of_pattern == number])
        log_ratio, prior = counts.unique.log_product(np.log(fits.m)) - log_u, logit(fits.match_rate)

        weight = log_ratio[pattern_index] + self._reweighting(context, pack, fits.u)
        log_odds = weight + prior[pack.block[cells.b]]
        probability = match_probability(log_odds)
        # The expected matches, the denominator of equation 6: the kept cells' and the pruned ones'.
        expected = sum_by(pack.block[cells.b], probability * cells.pairs, pack.blocks)
        pruned = sum_by(pack.block, pack.pruned_mass, pack.blocks) * np.exp(prior)
        if self.fitting != "sample":
            by_pattern = match_probability(log_ratio + prior[counts.unique.group])
            left = counts.pairs / pack.parts[counts.unique.group] - sum_by(
                pattern_index, cells.pairs * 1.0, len(by_pattern)
            )
            pruned = counts.unique.by_group(left * by_pattern)
        variance = (probability * (1 - probability)) @ cells.pairs + pruned.sum()
        overlap = count_draws((expected + pruned).sum(), variance, rng)
        return Posterior(
            probability, match_probability(-log_odds), weight, overlap, replace(fits, matches=expected + pruned)
        )

    def _em(
        self, context: ModelContext, counts: PairCounts, fit: Fit, rate: Array, compared: Array, share: Array
    ) -> PairFit:
        """`compared` is each group's pairs, and `share` its part of the people that migration counts speak of."""
        priors, mean, movers = self.priors, self.priors.match_rate, self.priors.movers
        rate_prior = WeightedPrior(mean, priors.weight) if mean else None
        if moves := priors.migration:
            people = moves.flow or moves.stayers + moves.movers_within
            rate_prior = WeightedPrior(np.clip(people * share / np.maximum(compared, 1), 1e-15, 0.5), priors.weight)
            movers = 1 - 1e-6 if moves.flow else moves.movers_within / people
        moved = (
            (context.index(priors.address), WeightedPrior(movers, priors.weight))
            if priors.address and movers is not None
            else None
        )
        m = np.tile(fit.m.pooled, (len(rate), 1))
        u = context.layout.normalise(counts.unique.by_level(counts.pairs) + fit.u.pooled)
        return fit_pairs(
            counts,
            m,
            u,
            rate,
            self.iterations,
            self.tolerance,
            rate_prior=rate_prior,
            movers=moved,
            log_linear=self.log_linear,
        )

    def _reweighting(self, context: ModelContext, pack: Pack, u: Array) -> Array:
        """Each row's change in log odds: where a name agrees, its own frequency takes the place of the average."""
        layout, record, change, tables = pack.layout, pack.cells.b, np.zeros(len(pack.cells)), iter(pack.covariates.T)
        for name, source in self.reweight.items():
            field = context.index(name)
            if source == "files":
                own = record_specific_u.shrunk_u(layout, pack.level_counts, u[pack.block])
                ratio = (u[pack.block] / own)[:, layout.starts[field]]
            else:
                ratio = next(tables)
            change += np.log(ratio)[record] * (layout.digits(pack.cells.pattern)[:, field] == 0)
        return change


def _table_ratios(tables: list[tuple[Input, dict[str, float]]], records: pa.Table) -> Array:
    """(records, tables) The chance that two people share a name, over the frequency of the record's own.

    A name that is not in the table is taken to be as rare as the rarest that is.
    """
    ratios = []
    for wanted, table in tables:
        names = clean_listed(list(table), wanted)
        name, first = numbered(names.to_numpy(zero_copy_only=False))
        frequency = sum_by(name, np.array(list(table.values())) / sum(table.values()), len(first))
        place = pc.index_in(wanted.of(records), names.take(first)).fill_null(-1).to_numpy()
        ratios.append((frequency @ frequency) / np.append(frequency, frequency.min())[place])
    return np.column_stack(ratios)
