"""Signs that a block's fit is not to be trusted."""

import numpy as np

from sparklink.compare.patterns import Layout
from sparklink.models.core.data import BlockFits
from sparklink.segments import Array

TROUBLES = ("did not converge", "classes swapped", "classes collapsed", "too many matches")


def are_too_many(matches: Array | float, most: Array | int) -> Array:
    """Whether the expected matches are more than the records can hold, by a margin that noise does not explain."""
    return np.asarray(matches > 1.2 * most + 5)


def troubles(layout: Layout, fits: BlockFits, expected: Array, most: Array) -> Array:
    """(K, troubles) `expected` is each block's matches under the pooled fit, and `most` what it can hold."""
    claims_matches = fits.matches >= 5
    agreement = (fits.u - fits.m)[:, layout.lasts].sum(axis=1)
    separation = (fits.m * np.log(np.maximum(fits.m, 1e-300) / np.maximum(fits.u, 1e-300))).sum(axis=1)
    swapped = claims_matches & (agreement < 0)
    lost = (expected >= 10) & (fits.matches < 0.1 * expected)
    collapsed = ~swapped & ((claims_matches & (separation < 1)) | lost)
    return np.column_stack([~fits.converged, swapped, collapsed, are_too_many(fits.matches, most)])
