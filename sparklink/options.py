"""The base of every section of a job file."""

from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, model_validator

from sparklink.errors import unknown

Share = Annotated[float, Field(gt=0, lt=1)]


class Options(BaseModel):
    """Immutable settings that refuse an unknown key by naming the nearest right one."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if isinstance(given, Mapping):
            for key in given:
                if key not in cls.model_fields:
                    raise ValueError(unknown("key", key, cls.model_fields))
        return given


Chosen = TypeVar("Chosen", bound=Options)


def choose(registry: Mapping[str, type[Chosen]], key: str, what: str, given: Any) -> Chosen:
    """Build the registered class that `given[key]` names. A bare name stands for its defaults."""
    if isinstance(given, Options):
        given = dict(given)
    if isinstance(given, str):
        given = {key: given}
    if not isinstance(given, Mapping) or key not in given:
        raise ValueError(f"needs the key {key!r}, naming a {what}: {', '.join(registry)}")
    if not isinstance(given[key], str) or given[key] not in registry:
        raise ValueError(unknown(what, given[key], registry))
    return registry[given[key]].model_validate(given)


def as_list(given: Any) -> Any:
    """Let a single value stand for a list of one."""
    return given if given is None or isinstance(given, list | tuple) else [given]


def as_texts(given: Any) -> Any:
    """Read a list of names or markers as text, since YAML takes 1850 or 1900-01-01 for something else."""
    if given is None:
        return None
    if any(item is None or isinstance(item, bool) for item in as_list(given)):
        raise ValueError("put NULL, yes, no, on, off, true and false in quotes, or YAML will not read them as text")
    return [item if isinstance(item, list | Mapping) else str(item) for item in as_list(given)]
