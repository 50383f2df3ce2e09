"""What the counts of a whole column say: which way it is spelled, and what the user should hear of it."""

from collections.abc import Iterator
from dataclasses import dataclass

from sparklink.errors import InputError, in_words
from sparklink.records.cleaning.columns import COUNTS
from sparklink.records.cleaning.fillers import FILLERS, suspicious
from sparklink.records.inputs import Input, of_file
from sparklink.segments import Array

CLEAR_MAJORITY = 20
"""A spelling holds if the values that only it can read are over this many times those that only the other can, so that
a few slips do not leave it open."""

_SETTING = {
    "date": "whether the day or the month comes first; set read.date_order to dmy or mdy",
    "number": "whether its decimal mark is a point or a comma; set read.decimal to point or comma",
}


@dataclass(frozen=True)
class Findings:
    where: str
    wanted: Input
    file: int
    counts: Array
    """(batches, any) As `Cleaned.counts`."""

    def __getitem__(self, name: str) -> int:
        return int(self.counts[:, COUNTS.index(name)].sum())

    def is_second(self, told: bool | None, usual: bool | None = None) -> bool:
        """Whether the second reading holds. `usual` is what the file's format suggests, if anything."""
        if told is not None:
            return told
        only_first, only_second = self["either"] - self["second"], self["either"] - self["first"]
        if not self["differ"] or max(only_first, only_second) > CLEAR_MAJORITY * min(only_first, only_second):
            return only_second > only_first
        if usual is not None and not (only_first or only_second):
            return usual
        raise InputError(f"{self.where}: its values do not show {_SETTING[self.wanted.kind]}")

    def warnings(self, is_second: bool) -> Iterator[str]:
        """Raises InputError if most values cannot be read."""
        kind, read, vague = self.wanted.kind, self["second" if is_second else "first"], self["too_vague"]
        if not self.wanted.is_text and (unread := self["given"] - read - vague):
            if unread > read + vague:
                raise InputError(
                    f"{self.where}: {unread:,} of {self['given']:,} values are not {kind}s;"
                    " list any markers under `missing`, or compare the column in another way"
                )
            yield f"{self.where}: {unread:,} values are not {kind}s, and count as missing."
        if vague:
            yield f"{self.where}: {vague:,} partial dates are vaguer than the widest level, and count as missing."
        if short := self["short_year"]:
            yield (
                f"{self.where}: {short:,} dates have two-digit years, read as the latest such year up to"
                f" {of_file(self.wanted.latest_years, self.file)}; set read.latest_year for another."
            )
        if not read:
            yield f"{self.where}: every value is missing, so it says nothing about any pair."
        fillers = self.counts[:, len(COUNTS) :].sum(axis=0)
        odd = suspicious(fillers, self["given"], self.counts[:, COUNTS.index("distinct")].max()).nonzero()[0]
        if len(odd) and not (read < self["given"] and fillers[odd].sum() <= self["given"] - read):
            listed = in_words([f"{FILLERS[k].upper()!r} ({fillers[k]:,} times)" for k in odd])
            yield (
                f"{self.where}: {listed} is suspiciously common. If it means not known, list it under `missing`, in the"
                " case that the file has."
            )
