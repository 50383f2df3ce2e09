"""The dual-system estimate of a population's size, from two lists and their overlap."""

import numpy as np

from sparklink.segments import Array

DRAWS = 4000


def population_draws(n_a: int, n_b: int, overlap: Array, rng: np.random.Generator) -> Array:
    """Draws of the size, with the doubt of both the linkage and the sampling.

    Each draw of the overlap gives Chapman's estimate and Seber's variance. The people on neither list are
    then drawn from a log-normal with that mean and variance, so that no draw is below the people seen.
    """
    both = np.minimum(np.resize(overlap, DRAWS), min(n_a, n_b))
    unseen = np.maximum((n_a - both) * (n_b - both) / (both + 1), 1e-9)
    variance = (n_a + 1.0) * (n_b + 1.0) * unseen / ((both + 1) * (both + 2))
    spread = np.sqrt(np.log1p(variance / unseen**2))
    return n_a + n_b - both + unseen * np.exp(spread * rng.standard_normal(DRAWS) - spread**2 / 2)
