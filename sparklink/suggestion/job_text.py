"""The suggested job, as a commented job file."""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa

from sparklink.errors import InputError, printable
from sparklink.records.formats.sources import Source
from sparklink.roles.inference import infer_roles, is_full_name
from sparklink.roles.vocabulary import Role
from sparklink.suggestion.columns import NUMBER, Column, describe
from sparklink.suggestion.pairing import pair_columns, with_shared_ids

SAMPLE = 100_000
MAX_FIELDS = 16
MAX_COLUMNS = 200
PHRASES = 0.3
"""Where this share of the values has several words, their order and spelling vary too much for Jaro-Winkler."""

_COMPARISONS: dict[str, tuple[str, dict[str, Any]]] = {
    "date": ("dates; the cuts are days", {"compare": "date", "within": [0, 1, 31, 366]}),
    "year": ("years", {"compare": "number", "within": [0, 1]}),
    "amount": ("measured numbers", {"compare": "relative", "within": [0, 0.01, 0.1]}),
    "category": ("categories or short codes", {"compare": "exact"}),
    "long code": ("long codes, which may have a slip", {"compare": "damerau_levenshtein", "at_least": [1, 0.8]}),
    "name": ("names", {"compare": "jaro_winkler", "at_least": [1, 0.94, 0.88]}),
    "address": ("a few words, by the rare ones that they share", {"compare": "text", "at_least": [1, 0.8, 0.6, 0.4]}),
    "long text": ("long texts, by their rare words", {"compare": "text", "at_least": [0.9, 0.7, 0.5, 0.3, 0.2]}),
}
_SIGNS = r"[(),;*|/]|\pL.* "
_THING_NAME = ("names of things, by their rare words and runs of letters", {"compare": "text"})


def suggest_job(sources: Sequence[Source]) -> str:
    for source in sources:
        if len(source.columns) > MAX_COLUMNS:
            raise InputError(f"{source.label} has over {MAX_COLUMNS} columns, too many to guess from; give a job file")
    heads = [source.head(SAMPLE) for source in sources]
    described = [[describe(name, head[name].combine_chunks()) for name in head.column_names] for head in heads]
    files = with_shared_ids(described)
    groups = _groups([[column for column in file if column.holds in _COMPARISONS] for file in files], heads)
    if not groups:
        lack = "hold the same thing in every file" if len(sources) > 1 else "tell its records apart"
        raise InputError(f"no column seems to {lack}; name the fields in a job file")
    groups = [part for group in groups for part in _by_parts(group, heads)]
    kept = sorted(range(len(groups)), key=lambda k: groups[k][0].chance)[:MAX_FIELDS]
    ids = [
        next((one.name for one in (*file, *before) if one.holds == "row id" and one.complete_and_unique), None)
        for file, before in zip(files, described, strict=True)
    ]

    lines = [f"# Suggested from the first {SAMPLE:,} records of each file, at most. Edit it freely."]
    lines.append(
        f"id: {_yaml(_one_or_each(ids))}" if all(ids) else "# Not every file has a row id, so rows are numbered from 0."
    )
    lines += ["fields:", *_fields([groups[k] for k in sorted(kept)])]
    left = _left_out(files, [groups[k] for k in kept], groups, ids if all(ids) else [None] * len(ids))
    notes = [f"#   {printable(column.name)} in {printable(sources[k].label)}: {why}" for k, column, why in left]
    return "\n".join([*lines, *(["# Left out:", *notes] if notes else [])]) + "\n"


def _groups(files: list[list[Column]], heads: Sequence[pa.Table]) -> list[list[Column]]:
    """Columns that are alike, one from each file."""
    groups = [[column] for column in files[0]]
    for k in range(1, len(files)):
        paired = pair_columns([group[0] for group in groups], files[k])
        # A full name in one file may be a first and a last name in the other.
        left = [group for x, group in enumerate(groups) if x not in paired]
        right = [column for y, column in enumerate(files[k]) if y not in paired.values()]
        left = [[part, *group[1:]] for group in left for part in (_parts(group[0], heads[0]) if k == 1 else group[:1])]
        right = [part for column in right for part in _parts(column, heads[k])]
        by_parts = pair_columns([group[0] for group in left], right)
        groups = [[*groups[x], files[k][y]] for x, y in sorted(paired.items())]
        groups += [[*left[x], right[y]] for x, y in sorted(by_parts.items()) if left[x][0].holds == right[y].holds]
    return groups


def _by_parts(group: list[Column], heads: Sequence[pa.Table]) -> list[list[Column]]:
    """A person's whole name as a given name and a surname, since relatives share only the second."""
    if not all(column.part == "whole" and column.values and is_full_name(column.values) for column in group):
        return [group]
    parts = [_parts(column, head) for column, head in zip(group, heads, strict=True)]
    return [list(part) for part in zip(*parts, strict=True)] if all(len(both) == 2 for both in parts) else [group]


def _parts(column: Column, head: pa.Table) -> list[Column]:
    if column.holds != "name" or column.share(r"\S[ ,]+\S") < 0.8:
        return [column]
    parts = [describe(column.name, head[column.name].combine_chunks(), part) for part in ("first", "last")]
    return [part for part in parts if part.holds == "name"] or [column]


def _fields(groups: list[list[Column]]) -> Iterator[str]:
    used: set[str] = set()
    roles = infer_roles([group[0].values for group in groups if group[0].values])
    for group, role in zip(groups, roles, strict=True):
        name = next((column.name for column in group if column.part == "whole"), f"{group[0].name} {group[0].part}")
        while name in used:
            name += "+"
        used.add(name)
        words, comparison = _comparison(group, role, of_things="thing_name" in roles)
        field = comparison | {"role": role}
        if any(column.name != name for column in group):
            field["columns"] = _one_or_each([column.name for column in group])
        if any(column.part != "whole" for column in group):
            field |= {"part": [column.part for column in group], "clean": ["titles"]}
        if field["compare"] in ("jaro_winkler", "text") and any(column.share(r"[\x{c0}-\x{24f}]") for column in group):
            field["clean"] = [*field.get("clean", []), "accents"]
        if markers := sorted({marker for column in group for marker in column.markers}):
            field["missing"], words = markers, f"{words}; the values under missing are too common to be real"
        yield f"  {_yaml(name)}: {_yaml(field)}  # {words}"


def _comparison(group: list[Column], role: Role, of_things: bool) -> tuple[str, dict[str, Any]]:
    kinds = {column.holds for column in group}
    # If the files disagree, the column is taken for text, which can always be compared.
    kind = next(
        (one for one in ("long text", "address", "name", "long code", "category") if one in kinds), group[0].holds
    )
    if "amount" in kinds and all(column.share(NUMBER) > 0.95 for column in group):
        return _COMPARISONS["amount"]
    is_phrase = any(column.share(r"\S \S") > PHRASES for column in group)
    if role == "thing_name" and (is_phrase or kind == "long text"):
        return _THING_NAME
    if kind == "name" and role in ("other", "description") and is_phrase:
        return _COMPARISONS["address"]
    # Pages, classes and the like are written in many ways, with signs between and around their parts.
    if of_things and kind in ("name", "long code", "category") and any(one.share(_SIGNS) > PHRASES for one in group):
        return _COMPARISONS["address"]
    return _COMPARISONS[kind]


def _left_out(
    files: list[list[Column]], kept: list[list[Column]], paired: list[list[Column]], ids: Sequence[str | None]
) -> Iterator[tuple[int, Column, str]]:
    for k, file in enumerate(files):
        for column in file:
            if column.name == ids[k] or any(group[k].name == column.name for group in kept):
                continue
            why = {"nothing": column.why_not, "row id": "it numbers the rows, and says nothing of the person"}
            unpaired = not any(group[k].name == column.name for group in paired)
            yield (
                k,
                column,
                why.get(
                    column.holds,
                    "no column of the other files is like it" if unpaired else f"{MAX_FIELDS} others say more",
                ),
            )


def _one_or_each(names: Sequence[str | None]) -> Any:
    return names[0] if len(set(names)) == 1 else list(names)


def _yaml(value: Any) -> str:
    """On one line, with text in quotes unless YAML is sure to read it back as that text."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_yaml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_yaml, value))}]"
    if isinstance(value, str) and re.fullmatch(r"(?!(?i:null|yes|no|on|off|true|false)$)[A-Za-z_]\w*", value):
        return value
    return json.dumps(value, ensure_ascii=not str(value).isprintable())
