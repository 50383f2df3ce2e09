"""Changes to the drafted fields, each tried on the anchors and kept only where more of those then agree."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from sparklink.compare.comparators.registry import parse_comparator
from sparklink.compare.fields import Field
from sparklink.errors import InputError
from sparklink.hashing import hash_values
from sparklink.records.inputs import Input
from sparklink.segments import Array
from sparklink.suggestion.anchors import Anchors, KeyField, Pairs, gain
from sparklink.suggestion.columns import SOME, Column, Sample
from sparklink.suggestion.drafts import Draft
from sparklink.suggestion.pairing import keeps_apart
from sparklink.suggestion.shapes import ages_and_years, joined_lines, with_gap_or_order

_CLEANINGS: dict[str, tuple[tuple[str, str], ...]] = {
    "name": (
        ("titles", r"[ .]"),
        ("brackets", r"[(\[]"),
        ("punctuation", r"[^\pL ]"),
        ("abbreviations", ""),
        ("street", " "),
        ("code", " "),
    ),
    "address": (("street", " "), ("brackets", r"[(\[]")),
    "long code": (("postcode", r"\D|\d{9}"), ("digits", r"\D"), ("phone", r"^\d{11}")),
    "category": (("code", r"[^\pL\pN]"), ("postcode", r"\D|\d{9}"), ("digits", r"\D")),
}
"""By what a field holds: the steps to try, each with what some value must have for it to matter."""
_LEAST_GAIN = {"street": SOME, "code": SOME, "postcode": 3 * SOME, "digits": 3 * SOME}
"""Steps that lose something also mend a few slips by chance, so they must account for this share of what agrees."""

_OF_ANOTHER = re.compile(r"(?i)spouse|partner|wife|husband|mother|father|parent|child|kin\b|emergency|guardian")
"""A relative's name or phone often is the one that another record has, but must not make the two agree."""
CROSSING = 0.25
"""Two fields become one if the values that cross between them are this share of those that agree in the second."""


def refine(drafts: list[Draft], spare: list[list[Column]], samples: Sequence[Sample]) -> list[Draft]:
    """`spare` are each file's columns that were paired with none."""
    anchors = Anchors([_key_field(draft) for draft in drafts])
    trials = _Trials(samples, anchors)
    if len(samples) == 2:
        drafts = ages_and_years(joined_lines(drafts, spare, samples, anchors), spare, samples, anchors)
    drafts = [trials.cleaned(with_gap_or_order(one, samples, anchors) if len(samples) > 1 else one) for one in drafts]
    swaps = list(trials.swaps(drafts))
    drafts = trials.with_further_columns(trials.merged(drafts, {one.name for pair in swaps for one in pair}), spare)
    others = {x.name: y for pair in reversed(swaps) for x, y in (pair, pair[::-1])}
    return [trials.with_rungs(draft, others.get(draft.name)) for draft in drafts]


def _key_field(draft: Draft) -> KeyField:
    steps = tuple(step for step in draft.clean if step != "titles")
    values = [column.cleaned(steps).values for column in draft.columns]
    return KeyField(draft.name, draft.role, [hash_values(one.clean) for one in values if one])


def _swapped(other: Draft) -> dict[str, Any]:
    parts = other.settings().get("part")
    return {"compare": "swapped", "other": other.origins(), "at_least": [0.88]} | (
        {"other_part": parts} if parts else {}
    )


def _may_hold_same(draft: Draft, column: Column) -> bool:
    kinds = {draft.holds, column.holds}
    is_like = len(kinds) == 1 or kinds == {"phone", "long code"}
    is_plain = column.origin == column.name and column.part == "whole" and not _OF_ANOTHER.search(column.name)
    return is_like and is_plain and column.holds in ("phone", "email", "long code", "name", "address", "date")


class _Trials:
    def __init__(self, samples: Sequence[Sample], anchors: Anchors) -> None:
        self._samples, self._anchors = samples, anchors

    def _levels(self, draft: Draft, each: Sequence[Pairs]) -> tuple[Array, int]:
        """(2, pairs) As `Pairs.levels` gives them; and the last level."""
        field = Field.bind(draft.name, parse_comparator(draft.settings()), Input((draft.name,)))
        try:
            return np.hstack([pairs.levels(field, self._samples) for pairs in each]), len(field.labels) - 1
        except InputError:  # The run itself says what is wrong with a value.
            return np.ones((2, sum(len(pairs.first) for pairs in each))), 1

    def _equal(self, draft: Draft, each: Sequence[Pairs]) -> Array:
        return self._levels(draft, each)[0] == 0

    def _agreeing(self, draft: Draft, each: Sequence[Pairs]) -> Array:
        level, last = self._levels(draft, each)
        return level < last

    def cleaned(self, draft: Draft) -> Draft:
        if draft.role in ("thing_name", "description") or draft.comparison["compare"] in ("number", "relative"):
            return draft
        if not (draft.holds in _CLEANINGS and (each := self._anchors.without([draft.name]))):
            return draft
        equal = self._equal(draft, each)
        for step, sign in _CLEANINGS[draft.holds]:
            if step not in draft.clean and any(column.share(sign) for column in draft.columns):
                changed = replace(draft, clean=(*draft.clean, step))
                after = self._equal(changed, each)
                if gain(equal, after) > _LEAST_GAIN.get(step, 0) * after[0].sum() and keeps_apart(
                    draft.columns, changed.clean
                ):
                    draft, equal = changed, after
        return draft

    def swaps(self, drafts: Sequence[Draft]) -> Iterator[tuple[Draft, Draft]]:
        """Names that change places. Two given names are left alone, since the second may be a spouse's."""
        names = [one for one in drafts if one.role in ("given_name", "middle_name", "surname") and one.holds == "name"]
        for x, y in combinations(names, 2):
            is_own = not any(_OF_ANOTHER.search(column.name) for column in x.columns + y.columns)
            if is_own and not x.role == y.role == "given_name" and (each := self._anchors.without([x.name, y.name])):
                before = self._agreeing(x, each)
                if gain(before, before | self._agreeing(replace(x, comparison=_swapped(y)), each)):
                    yield x, y

    def merged(self, drafts: list[Draft], swapping: set[str]) -> list[Draft]:
        """With two fields as one where a value is now in the one and now in the other, as phones are."""
        drafts = list(drafts)
        for k, j in combinations(range(len(drafts)), 2):
            x, y = drafts[k], drafts[j]
            if x is y or {x.name, y.name} & swapping or {x.role, y.role} & {"given_name", "thing_name"}:
                continue
            if (
                not all(_may_hold_same(x, column) for column in x.columns + y.columns)
                or drafts.index(y) != j
                or drafts.index(x) != k
            ):
                continue
            if not (each := self._anchors.without([x.name, y.name])):
                continue
            both = x
            for file, column in enumerate(y.columns):
                both = _with_column(both, file, column)
            of_y = self._equal(y, each)
            crossing = gain(self._equal(x, each) | of_y, self._equal(both, each))
            if crossing and (x.holds in ("phone", "email") or crossing >= CROSSING * of_y[0].sum()):
                drafts[k] = drafts[j] = both
        return list(dict.fromkeys(drafts))

    def with_further_columns(self, drafts: list[Draft], spare: list[list[Column]]) -> list[Draft]:
        """With each spare column given to the field whose values it holds at times, such as a maiden name."""
        drafts = list(drafts)
        for file, column in ((file, column) for file, columns in enumerate(spare) for column in columns):
            if any(column.name in draft.reads(file) for draft in drafts):
                continue
            found = [(0, 0)]
            for k, draft in enumerate(drafts):
                own = draft.columns[file]
                if (
                    _may_hold_same(draft, column)
                    and _may_hold_same(draft, own)
                    and (each := self._anchors.without([draft.name]))
                ):
                    found.append(
                        (gain(self._equal(draft, each), self._equal(_with_column(draft, file, column), each)), k)
                    )
            best, k = max(found)
            drafts[k] = _with_column(drafts[k], file, column) if best else drafts[k]
        return drafts

    def with_rungs(self, draft: Draft, swaps_with: Draft | None) -> Draft:
        compare = draft.comparison["compare"]
        if compare == "date" and "gap" not in draft.comparison and (each := self._anchors.without([draft.name])):
            *near, far = draft.comparison["within"]
            rungs = [
                {"compare": "date", "within": near},
                {"compare": "day_month_swapped"},
                {"compare": "date", "within": [far]},
            ]
            before, swapped = (self._agreeing(replace(draft, comparison=rung), each) for rung in rungs[:2])
            if gain(before, before | swapped):
                return draft.saying(
                    "day and month change places at times", comparison={"compare": "ladder", "rungs": rungs}
                )
        if compare != "jaro_winkler" or draft.role not in ("given_name", "middle_name", "surname", "other"):
            return draft
        habits: dict[str, dict[str, Any]] = {}
        if each := self._anchors.without([draft.name]):
            before = self._agreeing(draft, each)
            for words, rung in _habits(draft):
                if gain(before, after := before | self._agreeing(replace(draft, comparison=rung), each)):
                    habits[words], before = rung, after
        if swaps_with:
            habits[f"swaps with {swaps_with.name}"] = _swapped(swaps_with) | {"both": False}
        ladder = {"compare": "ladder", "rungs": [draft.comparison, *habits.values()]}
        return draft.saying(f"the records show {', '.join(habits)}", comparison=ladder) if habits else draft


def _habits(draft: Draft) -> Iterator[tuple[str, dict[str, Any]]]:
    if draft.role in ("given_name", "middle_name"):
        yield "nicknames", {"compare": "nickname"}
    if any(column.share(r"^\pL\.?$") for column in draft.columns):
        yield "initials", {"compare": "initial"}
    if any(column.share(r"\pL[ -]\pL") for column in draft.columns):
        yield "double names", {"compare": "tokens", "over": "shorter", "at_least": [1]}


def _with_column(draft: Draft, file: int, column: Column) -> Draft:
    own = draft.columns[file]
    own = replace(own, markers=own.markers + column.markers, split=own.split + column.split)
    return replace(
        draft,
        columns=(*draft.columns[:file], own, *draft.columns[file + 1 :]),
        further=draft.further | {file: (*draft.further.get(file, ()), column.name)},
        clean=draft.clean or (("phone",) if column.holds == "phone" else ()),
    )
