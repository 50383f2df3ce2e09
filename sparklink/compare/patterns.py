"""Agreement patterns as single integers, and distributions over them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sparklink.segments import Array, bounds, numbered, owners, sum_by

MAX_PATTERNS = 2**63 - 1


@dataclass(frozen=True)
class Layout:
    """How patterns are coded, given each field's number of levels.

    A pattern is a mixed-radix number with one digit for each field: the level, from 0 for the closest
    agreement, or the number of levels if a value is missing. Parameters lay all fields' levels side by
    side, on an axis of length `width`, called L in shapes.
    """

    sizes: tuple[int, ...]

    @cached_property
    def space(self) -> int:
        """The number of possible patterns."""
        return math.prod(size + 1 for size in self.sizes)

    @cached_property
    def strides(self) -> Array:
        return np.cumprod([1, *(size + 1 for size in self.sizes[:-1])], dtype=np.int64)

    @cached_property
    def starts(self) -> Array:
        """(F,) Each field's closest level, on the axis of levels."""
        return bounds(np.array(self.sizes))[:-1]

    @cached_property
    def lasts(self) -> Array:
        """(F,) Each field's "else" level, on the axis of levels."""
        return self.starts + np.array(self.sizes) - 1

    @cached_property
    def field_of(self) -> Array:
        """(L,) The field of each level."""
        return owners(np.array(self.sizes))

    @property
    def width(self) -> int:
        return sum(self.sizes)

    @property
    def all_missing(self) -> int:
        """The pattern that says nothing."""
        return self.space - 1

    def digits(self, patterns: Array) -> Array:
        """(n, F) The level of each field, or its number of levels where it is missing."""
        return (patterns[:, None] // self.strides % (np.array(self.sizes) + 1)).astype(np.int16)

    def levels(self, patterns: Array) -> Array:
        """(n, F) Positions on the axis of levels, or `width` where the field is missing."""
        digits = self.digits(patterns)
        return np.where(digits == np.array(self.sizes), self.width, digits + self.starts)

    def indicators(self, patterns: Array, group: Array | None = None, groups: int = 1) -> sparse.csr_matrix:
        """(n, groups·L) One-hot levels, each row in the columns of its group (fabl, section 4.1)."""
        levels = self.levels(patterns)
        seen = levels < self.width
        if group is not None:
            levels = levels + group[:, None] * self.width
        parts = np.ones(seen.sum()), levels[seen], bounds(seen.sum(axis=1))
        return sparse.csr_matrix(parts, shape=(len(patterns), groups * self.width))

    def field_sums(self, values: Array) -> Array:
        """(..., L) For each level, the sum over all levels of its field."""
        return np.add.reduceat(values, self.starts, axis=-1)[..., self.field_of]

    def normalise(self, counts: Array) -> Array:
        """(..., L) Positive counts as probabilities within each field."""
        return counts / self.field_sums(counts)

    def by_field(self, values: Array) -> list[Array]:
        return np.split(values, self.starts[1:], axis=-1)


@dataclass(frozen=True)
class Totals:
    """The number of pairs with each pattern in each group of records, such as a block."""

    group: Array
    pattern: Array
    count: Array

    def merged(self) -> "Totals":
        """With one row for each group and pattern, in order."""
        number, first = numbered(self.group, self.pattern)
        order = np.lexsort((self.pattern[first], self.group[first]))
        count = sum_by(number, self.count, len(first))
        return Totals(self.group[first][order], self.pattern[first][order], count[order])

    def pooled(self) -> "Totals":
        """All groups as one."""
        return Totals(np.zeros_like(self.group), self.pattern, self.count).merged()

    def level_counts(self, layout: Layout, groups: int = 1) -> Array:
        """(groups, L) The pairs at each level."""
        return (layout.indicators(self.pattern, self.group, groups).T @ self.count).reshape(groups, layout.width)

    def one_field_at_a_time(self, layout: Layout) -> "Totals":
        """The same level counts in at most L rows for each group, as patterns in which a single field is seen."""
        parts = []
        for stride, size in zip(layout.strides, layout.sizes, strict=True):
            alone = layout.all_missing - (size - self.pattern // stride % (size + 1)) * stride
            parts.append(Totals(self.group, alone, self.count).merged())
        return Totals.joined(parts).merged()

    @staticmethod
    def joined(parts: "list[Totals]") -> "Totals":
        columns = ([getattr(part, name) for part in parts] for name in ("group", "pattern", "count"))
        return Totals(*(np.concatenate([np.zeros(0, np.int64), *column]) for column in columns))


@dataclass(frozen=True)
class Classes:
    """A distribution of patterns: a mixture of classes, in each of which the fields are independent."""

    shares: Array
    """(K,)"""
    levels: Array
    """(K, L) Each level's probability within its field."""

    @staticmethod
    def single(levels: Array) -> "Classes":
        return Classes(np.ones(1), levels.reshape(1, -1))

    @property
    def pooled(self) -> Array:
        """(L,) Each level's probability over all classes."""
        return self.shares @ self.levels

    def log_joint(self, indicators: sparse.csr_matrix) -> Array:
        """(n, K) The log probability of each class and pattern. Missing fields are left out."""
        return indicators @ np.log(self.levels).T + np.log(self.shares)

    def log_density(self, indicators: sparse.csr_matrix) -> Array:
        """(n,) The log probability of each pattern."""
        return split_density(self.log_joint(indicators))[0]

    def only(self, chosen: Array) -> "Classes":
        return Classes(self.shares[chosen] / self.shares[chosen].sum(), self.levels[chosen])


def split_density(log_joint: Array) -> tuple[Array, Array]:
    """From (n, K) log probabilities, each row's log sum and each class's share of it."""
    by_class = np.ascontiguousarray(log_joint.T)  # numpy reduces long rows much faster than short ones
    top = by_class.max(axis=0)
    scaled = np.exp(by_class - top)
    total = scaled.sum(axis=0)
    return top + np.log(total), (scaled / total).T
