"""A mixture's classes in words."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

from sparklink.compare.patterns import Classes, Layout
from sparklink.errors import in_words
from sparklink.models.core.data import Fit
from sparklink.segments import Array


def beyond_chance(layout: Layout, classes: Classes, u: Classes) -> Array:
    """(K, F) Of the pairs that would not agree by chance, the share that agree."""
    return 1 - classes.levels[:, layout.lasts] / u.pooled[layout.lasts]


def non_matches_in_words(layout: Layout, names: Sequence[str], fit: Fit, n_a: float) -> list[str]:
    """Such as "non-matches that share last, house, street and zip: 1.9 per record"."""
    words = []
    for share, agreement in zip(fit.u.shares, beyond_chance(layout, fit.u, fit.u), strict=True):
        shared = list(compress(names, agreement > 0.5))
        some = list(compress(names, agreement > 0.15))
        how = (
            f"share {in_words(shared, 64)}"
            if shared
            else f"often share {in_words(some, 64)}"
            if some
            else "agree only by chance"
        )
        words.append(f"non-matches that {how}: {_per_record(share * n_a)}")
    return words


def matches_in_words(layout: Layout, names: Sequence[str], fit: Fit) -> list[str]:
    """Such as "matches that differ in house, street and zip: 20% of matches"."""
    words = []
    for share, levels, agreement in zip(fit.m.shares, fit.m.levels, beyond_chance(layout, fit.m, fit.u), strict=True):
        differ = list(compress(names, (agreement < 0.5) & (levels[layout.lasts] > 0.25)))
        vary = list(compress(names, levels[layout.starts] < 0.6))
        how = (
            f"differ in {in_words(differ, 64)}"
            if differ
            else f"often vary in {in_words(vary, 64)}"
            if vary
            else "mostly agree in every field"
        )
        words.append(f"matches that {how}: {_of_matches(share)}")
    return words


def merged_classes(classes: Sequence[dict[str, Any]]) -> list[str]:
    """A line for each description among model.json's classes. Those that read alike are added up."""
    sizes: dict[tuple[str, str], float] = {}
    for one in classes:
        label, _, figure = one["description"].rpartition(": ")
        size = one["share"] if one["kind"] == "match" else float(figure.split()[0].replace(",", ""))
        sizes[one["kind"], label] = sizes.get((one["kind"], label), 0.0) + size
    return [
        f"{label}: {_of_matches(size) if kind == 'match' else _per_record(size)}"
        for (kind, label), size in sorted(sizes.items(), key=lambda one: (one[0][0], -one[1]))
    ]


def _per_record(pairs: float) -> str:
    return f"{pairs:,.0f} per record" if pairs >= 10 else f"{pairs:.2g} per record"


def _of_matches(share: float) -> str:
    return f"{'<1%' if share <= 0.005 else '>99%' if 0.995 <= share < 1 - 1e-9 else f'{share:.0%}'} of matches"
