"""Each model's prior once more, as a plain simulation. Parameters are (draws, levels of all fields)."""

import numpy as np
from scipy.special import softmax


def dirichlet(counts, sizes, draws, rng):
    gammas = np.maximum(rng.gamma(np.broadcast_to(counts, (*np.atleast_1d(draws), sum(sizes)))), 1e-100)
    return np.concatenate(
        [part / part.sum(-1, keepdims=True) for part in np.split(gammas, np.cumsum(sizes)[:-1], -1)], -1
    )


def hierarchical(centre, sizes, spread, draws, rng):
    counts = []
    for part in np.split(np.log(centre), np.cumsum(sizes)[:-1]):
        theta = part + rng.normal(0, spread["theta_sd"], (draws, len(part))) * (np.arange(len(part)) < len(part) - 1)
        counts.append(softmax(theta, axis=1) * np.exp(rng.normal(spread["tau"], spread["tau_sd"], (draws, 1))))
    return dirichlet(np.concatenate(counts, axis=1), sizes, draws, rng)


def ordered(m, u, sizes):
    """The draws in which m is at least u at each field's closest level."""
    closest = np.cumsum(sizes) - sizes
    kept = (m[:, closest] >= u[:, closest]).all(axis=1)
    return m[kept], u[kept]


def density(parameters, sizes, levels):
    """(draws, *pairs) The probability of each pair's levels. `parameters` may have an axis for B's records."""
    product = 1.0
    for field, (size, start) in enumerate(zip(sizes, np.cumsum(sizes) - sizes, strict=True)):
        table = np.concatenate([parameters[..., start : start + size], np.ones((*parameters.shape[:-1], 1))], axis=-1)
        rows = (np.arange(len(levels))[:, None],) if parameters.ndim == 3 else ()
        product = product * table[(slice(None), *rows, levels[..., field])]
    return product


def draw_levels(m, u, sizes, is_match, rng):
    """(blocks, n_b, n_a, fields) from (blocks, n_b, levels) parameters, with a tenth of the values missing."""
    chances = np.where(is_match[..., None], m[:, :, None], u[:, :, None])
    parts = np.split(chances, np.cumsum(sizes)[:-1], -1)
    levels = np.stack([(rng.random((*is_match.shape, 1)) > part.cumsum(-1)[..., :-1]).sum(-1) for part in parts], -1)
    return np.where(rng.random(levels.shape) < 0.1, sizes, levels)
