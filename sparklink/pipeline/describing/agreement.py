"""Counts of pairs by their patterns, to be asked which fields they agree on."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparklink.errors import in_words
from sparklink.roles.vocabulary import Role
from sparklink.segments import Array
from sparklink.spec.passes import Pass


@dataclass(frozen=True)
class Agreement:
    """Sets of fields are (F,) Booleans, and the properties of the patterns are (patterns, F)."""

    one: Pass
    patterns: Array

    @cached_property
    def level(self) -> Array:
        return self.one.layout.digits(self.patterns)

    @cached_property
    def present(self) -> Array:
        return self.level < np.array(self.one.layout.sizes)

    @cached_property
    def agrees(self) -> Array:
        """At any level but the last."""
        return self.level < np.array(self.one.layout.sizes) - 1

    @cached_property
    def differs(self) -> Array:
        return self.present & ~self.agrees

    @cached_property
    def distinguishing(self) -> Array:
        return self.one.method.field_traits(self.one.setting) >= 0

    def with_role(self, roles: Collection[Role]) -> Array:
        return np.array([field.role in roles for field in self.one.fields])

    def named(self, fields: Array) -> str:
        return in_words([repr(self.one.fields[k].name) for k in np.flatnonzero(fields)])
