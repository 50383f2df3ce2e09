"""The conditionals of m and u, which are all that the record-level models differ in."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sparklink.models.choices import Kinds
from sparklink.models.dirichlet import log_dirichlet
from sparklink.segments import Array, sum_by


@dataclass(frozen=True)
class Draw:
    log_ratio: Array
    """(Q,) log(m ÷ u) of each kind, apart from what the choices' factors hold."""
    log_m: Array
    """(groups, L)"""
    log_u: Array


class Weights(Protocol):
    def draw(self, links: Array, rng: np.random.Generator, burning_in: bool) -> Draw:
        """Draw m and u, given the (Q,) links of each kind."""


@dataclass(frozen=True)
class IndependentWeights:
    """Independent fields with Dirichlet priors (fabl, equations 7 and 16)."""

    kinds: Kinds
    m_prior: Array
    """(L,) or (groups, L)"""
    u_prior: Array
    pairs: Array | None
    """(groups, L) All pairs at each level; None if u is not a parameter, being in the choices' factors."""
    parts: Array
    """(groups,) The links in the whole block for each one in this pack."""
    m_group: Array | None = None
    """(groups,) Groups of the same number share their m."""

    def draw(self, links: Array, rng: np.random.Generator | None, burning_in: bool = False) -> Draw:
        """With no `rng`, the M step of EM."""
        layout, matched = self.kinds.layout, self.kinds.by_level(links)
        if self.m_group is None:
            log_m = log_dirichlet(layout, self.m_prior + matched, rng)
        else:
            shared = sum_by(self.m_group, matched, self.m_group.max() + 1)
            log_m = log_dirichlet(layout, self.m_prior + shared, rng)[self.m_group]
        if self.pairs is None:
            return Draw(self.kinds.log_product(log_m), log_m, np.zeros_like(log_m))
        log_u = log_dirichlet(layout, self.u_prior + np.maximum(self.pairs - matched * self.parts[:, None], 0), rng)
        return Draw(self.kinds.log_product(log_m - log_u), log_m, log_u)
