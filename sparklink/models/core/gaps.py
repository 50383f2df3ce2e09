"""Which fields a pattern lacks."""

import numpy as np

from sparklink.compare.patterns import Layout
from sparklink.segments import Array


def gaps_of(layout: Layout, patterns: Array) -> Array:
    """The fields that are missing in each pattern, as bits."""
    return (layout.digits(patterns) == np.array(layout.sizes)) @ (1 << np.arange(len(layout.sizes)))
