"""The conditionals of m and u, which are all that the record-level models differ in."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sparklink.models.core.dirichlet import log_dirichlet
from sparklink.models.core.link_choices import UniquePatterns
from sparklink.segments import Array, sum_by


@dataclass(frozen=True)
class ParameterDraw:
    log_ratio: Array
    """(Q,) log(m ÷ u) of each pattern, apart from what the choices' factors hold."""
    log_m: Array
    """(groups, L)"""
    log_u: Array


class ParameterSampler(Protocol):
    def draw(self, links: Array, rng: np.random.Generator, burning_in: bool) -> ParameterDraw:
        """Draw m and u, given the (Q,) links of each pattern."""


@dataclass(frozen=True)
class IndependentFields:
    """Independent fields with Dirichlet priors (fabl, equations 7 and 16)."""

    unique: UniquePatterns
    m_prior: Array
    """(L,) or (groups, L)"""
    u_prior: Array
    pairs: Array | None
    """(groups, L) The pack's pairs at each level; None if u is not a parameter, being in the choices' factors."""
    m_group: Array | None = None
    """(groups,) Groups of the same number share their m."""
    u_group: Array | None = None
    """Likewise for u, and then `pairs` has a row for each number."""

    def draw(self, links: Array, rng: np.random.Generator | None, burning_in: bool = False) -> ParameterDraw:
        """With no `rng`, the M step of EM."""
        layout, matched = self.unique.layout, self.unique.by_level(links)
        log_m = _to_groups(self.m_group, log_dirichlet(layout, self.m_prior + _shared(self.m_group, matched), rng))
        if self.pairs is None:
            return ParameterDraw(self.unique.log_product(log_m), log_m, np.zeros_like(log_m))
        unmatched = np.maximum(self.pairs - _shared(self.u_group, matched), 0)
        log_u = _to_groups(self.u_group, log_dirichlet(layout, self.u_prior + unmatched, rng))
        return ParameterDraw(self.unique.log_product(log_m - log_u), log_m, log_u)


def _shared(number: Array | None, counts: Array) -> Array:
    return counts if number is None else sum_by(number, counts, number.max() + 1)


def _to_groups(number: Array | None, values: Array) -> Array:
    return values if number is None else values[number]
