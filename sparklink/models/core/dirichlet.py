"""Dirichlet distributions for all fields at once, in logs, so that no probability underflows."""

import numpy as np

from sparklink.compare.patterns import Layout
from sparklink.segments import Array


def log_gamma_draw(shape: Array, rng: np.random.Generator) -> Array:
    """Logs of Gamma draws. A small shape would give 0, so it is raised by 1 and scaled by U^(1/shape)."""
    small = shape < 0.2
    if not small.any():
        return np.log(np.maximum(rng.standard_gamma(shape), 1e-300))
    logs = np.log(np.maximum(rng.standard_gamma(shape + small), 1e-300))
    logs[small] -= rng.standard_exponential(np.count_nonzero(small)) / shape[small]
    return logs


def log_normalise(layout: Layout, logs: Array) -> Array:
    """(..., L) Logs shifted so that each field's probabilities sum to 1."""
    logs = logs - np.maximum.reduceat(logs, layout.starts, axis=-1)[..., layout.field_of]
    return logs - np.log(np.add.reduceat(np.exp(logs), layout.starts, axis=-1))[..., layout.field_of]


def log_dirichlet(layout: Layout, counts: Array, rng: np.random.Generator | None) -> Array:
    """(..., L) The log of a draw for each field; with no `rng`, of the mean."""
    if rng is not None and counts.min(initial=1) < 0.2:
        return log_normalise(layout, log_gamma_draw(counts, rng))
    return np.log(layout.normalise(counts if rng is None else np.maximum(rng.standard_gamma(counts), 1e-300)))
