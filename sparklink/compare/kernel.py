"""The compiled loops that count each record's patterns, in a sparse or dense block or from scored pairs.

A pattern gets a *slot* when it is first met. The loops allocate nothing: one that might run out of room
returns the number of records that it finished, and `Tally` empties the buffers and calls it again.
"""

from typing import NamedTuple

import numpy as np

from sparklink.hashing import scramble
from sparklink.jit import kernel
from sparklink.segments import Array

REMAINDER_UNITS = 2.0**24
"""Pruned odds are summed as integers, this many to the floor, so that the order of the sum does not matter."""

SLOTS, ACTIVE, LISTED, NAMED, TOTALS, GROUP = range(6)
"""Positions in `Slots.used`."""

VETO = -1
"""The shift of a pair that is not to be counted."""


class Rule(NamedTuple):
    """How patterns are coded, and which cells are kept. See `Layout` and `Sieve`."""

    sizes: Array
    starts: Array
    hashed: bool
    log_m: Array
    """(classes, L + 2) The levels, then 0 for a missing field, then the class's share."""
    log_u: Array
    prior_odds: float
    floor: float
    chance: Array
    """(L + 1,) Pooled u, where a rare value may have a lower one; else 0."""
    most_ids: int
    name_all_above: float
    salt: np.uint64


class Slots(NamedTuple):
    """The patterns met so far. Slot 0 is not used."""

    used: Array
    slot_of: Array
    pattern: Array
    levels: Array
    ratio: Array
    pairs: Array
    """The current record's pairs."""
    active: Array
    """The slots that the current record has."""
    total: Array
    """The current group's pairs."""
    listed: Array
    """The slots that the current group has."""
    first_row: Array
    """Where the current record's ids go."""
    room: Array
    """How many ids it may have there; 0 for a pruned cell."""
    filled: Array


class Records(NamedTuple):
    """Arrays over B's records: what is known of each, and what is counted for it."""

    number: Array
    group: Array
    n_a: Array
    seen: Array
    remainder: Array
    margins: Array
    """(records, L + 1), or no rows if margins are not wanted."""


class Output(NamedTuple):
    named: Array
    """(rows, 4) Record of B, record of A, pattern, and on a cell's first row its pairs."""
    rank: Array
    totals: Array
    """(rows, 3) Group, pattern and pairs."""


class Groups(NamedTuple):
    """A's records, grouped by their dense fields and by which of the other fields they lack."""

    starts: Array
    of_record: Array
    values: Array
    """(dense fields, groups) Each value's rank; the number of values if missing."""
    gaps: Array
    """(groups,) The set of sparse fields that is missing."""
    gap_sets: Array
    """(sets, sparse fields)"""
    pattern: Array
    slot: Array
    cell_slots: Array
    cell_pairs: Array
    row: Array
    """Scratch: what each value of one dense field, or each set of gaps, adds to the pattern."""


class Runs(NamedTuple):
    """The neighbour tables of the dense fields, then the sparse fields, then the vetoes, end to end."""

    dense: int
    sparse: int
    stride: Array
    size: Array
    values: Array
    """The number of A's values."""
    value_of: Array
    """(B's records, tables) The record's value, as an index of `starts`; -1 if missing."""
    starts: Array
    first: Array
    """A rank of values for a dense field, else an index of `postings`."""
    stop: Array
    level: Array
    postings: Array


@kernel
def count_block(
    done: int,
    rows: Array,
    new_key: Array,
    numbers_a: Array,
    groups: Groups,
    runs: Runs,
    shift: Array,
    touched: Array,
    touched_slot: Array,
    rule: Rule,
    slots: Slots,
    records: Records,
    output: Output,
) -> int:
    """Count all pairs of some records of B, `rows`, with A.

    One pass over the groups gives the counts as if no sparse field agreed; it serves each record until
    `new_key`. Only the records of A that a sparse field touches are then moved to their true pattern.
    """
    cells = 0
    for j in range(done, len(rows)):
        if not _has_room(len(numbers_a), slots, output):
            return j
        if new_key[j] or j == done:
            cells = _base_cells(j, groups, runs, rule, slots)
        for cell in range(cells):
            slots.active[cell] = groups.cell_slots[cell]
            slots.pairs[groups.cell_slots[cell]] = groups.cell_pairs[cell]
        active = cells
        moved = _touch(j, runs, shift, touched)
        for at in range(moved):
            i = touched[at]
            group = groups.of_record[i]
            slots.pairs[groups.slot[group]] -= 1
            slot = np.uint32(0)
            if shift[i] != VETO:
                pattern = groups.pattern[group] - shift[i]
                slot = np.uint32(0) if rule.hashed else slots.slot_of[np.uint64(pattern)]
                if slot == 0:
                    slot = _slot(pattern, rule, slots)
                slots.active[active] = slot
                active += slots.pairs[slot] == 0
                slots.pairs[slot] += 1
            touched_slot[at] = slot
        slots.used[ACTIVE] = active
        _sift(rows[j], rule, slots, records, output)

        key = scramble(rule.salt ^ np.uint64(records.number[rows[j]]))
        name_base = False
        for cell in range(cells):
            name_base |= slots.room[groups.cell_slots[cell]] > 0
        for group in range(len(groups.slot) if name_base else 0):
            if slots.room[groups.slot[group]]:
                for i in range(groups.starts[group], groups.starts[group + 1]):
                    if shift[i] == 0:
                        _name(groups.slot[group], key, numbers_a[i], slots, output)
        for at in range(moved):
            shift[touched[at]] = 0
            if slots.room[touched_slot[at]]:
                _name(touched_slot[at], key, numbers_a[touched[at]], slots, output)
    return len(rows)


@kernel
def count_pairs(
    done: int,
    rows: Array,
    starts: Array,
    numbers_a: Array,
    patterns: Array,
    pair_slot: Array,
    rule: Rule,
    slots: Slots,
    records: Records,
    output: Output,
) -> int:
    """Count pairs that were scored one by one; those of `rows[j]` begin at `starts[j]`."""
    for j in range(done, len(rows)):
        if not _has_room(starts[j + 1] - starts[j], slots, output):
            return j
        active = 0
        for pair in range(starts[j], starts[j + 1]):
            slot = np.uint32(0) if rule.hashed else slots.slot_of[patterns[pair]]
            if slot == 0:
                slot = _slot(patterns[pair], rule, slots)
            pair_slot[pair], slots.active[active] = slot, slot
            active += slots.pairs[slot] == 0
            slots.pairs[slot] += 1
        slots.used[ACTIVE] = active
        _sift(rows[j], rule, slots, records, output)
        key = scramble(rule.salt ^ np.uint64(records.number[rows[j]]))
        for pair in range(starts[j], starts[j + 1]):
            if slots.room[pair_slot[pair]]:
                _name(pair_slot[pair], key, numbers_a[pair], slots, output)
    return len(rows)


@kernel
def close_group(slots: Slots, output: Output) -> None:
    """Write out the current group's totals."""
    for at in range(slots.used[LISTED]):
        slot, row = slots.listed[at], slots.used[TOTALS] + at
        output.totals[row, 0] = slots.used[GROUP]
        output.totals[row, 1] = slots.pattern[slot]
        output.totals[row, 2] = slots.total[slot]
        slots.total[slot] = 0
    slots.used[TOTALS] += slots.used[LISTED]
    slots.used[LISTED] = 0


@kernel
def _has_room(pairs: int, slots: Slots, output: Output) -> bool:
    return bool(
        slots.used[SLOTS] + 2 * pairs + 2 < len(slots.pattern)
        and slots.used[NAMED] + pairs < len(output.named)
        and slots.used[TOTALS] + slots.used[LISTED] + pairs < len(output.totals)
    )


@kernel
def _slot(pattern: int, rule: Rule, slots: Slots) -> np.uint32:
    """Find or make the pattern's slot."""
    at, wrap = np.uint64(pattern), np.uint64(len(slots.slot_of) - 1)
    if rule.hashed:
        at = scramble(at) & wrap
        while slots.slot_of[at] and slots.pattern[slots.slot_of[at]] != pattern:
            at = (at + np.uint64(1)) & wrap
    if slots.slot_of[at] == 0:
        slots.used[SLOTS] += 1
        slot = slots.used[SLOTS]
        slots.slot_of[at], slots.pattern[slot] = slot, pattern
        for field in range(len(rule.sizes)):
            pattern, digit = divmod(pattern, rule.sizes[field] + 1)
            slots.levels[slot, field] = (
                rule.starts[field] + digit if digit < rule.sizes[field] else len(rule.chance) - 1
            )
        log_ratio = _log_density(rule.log_m, slots.levels[slot]) - _log_density(rule.log_u, slots.levels[slot])
        slots.ratio[slot] = np.exp(min(log_ratio, 300.0))
    return slots.slot_of[at]


@kernel
def _log_density(classes: Array, levels: Array) -> float:
    total = -np.inf
    for k in range(len(classes)):
        log_joint = classes[k, -1]
        for level in levels:
            log_joint += classes[k, level]
        total = np.logaddexp(total, log_joint)
    return total


@kernel
def _base_cells(j: int, groups: Groups, runs: Runs, rule: Rule, slots: Slots) -> int:
    """Give each group its pattern as if no sparse field agreed, and list the cells that they make."""
    row, pattern = groups.row, groups.pattern
    for gaps in range(len(groups.gap_sets)):
        row[gaps] = 0
        for table in range(runs.dense, runs.dense + runs.sparse):
            lacking = groups.gap_sets[gaps, table - runs.dense] or runs.value_of[j, table] < 0
            row[gaps] += (runs.size[table] - 1 + lacking) * runs.stride[table]
    for group in range(len(pattern)):
        pattern[group] = row[groups.gaps[group]]
    for table in range(runs.dense):
        value, stride, values = runs.value_of[j, table], runs.stride[table], groups.values[table]
        row[: runs.values[table]] = (runs.size[table] - (value >= 0)) * stride
        row[runs.values[table]] = runs.size[table] * stride
        for run in range(runs.starts[value], runs.starts[value + 1] if value >= 0 else 0):
            for rank in range(runs.first[run], runs.stop[run]):
                row[rank] = runs.level[run] * stride
        for group in range(len(pattern)):
            pattern[group] += row[values[group]]
    cells = 0
    for group in range(len(pattern)):
        slot = np.uint32(0) if rule.hashed else slots.slot_of[np.uint64(pattern[group])]
        if slot == 0:
            slot = _slot(pattern[group], rule, slots)
        groups.slot[group] = slot
        if slots.pairs[slot] == 0:
            groups.cell_slots[cells] = slot
            cells += 1
        slots.pairs[slot] += groups.starts[group + 1] - groups.starts[group]
    for cell in range(cells):
        groups.cell_pairs[cell] = slots.pairs[groups.cell_slots[cell]]
    return cells


@kernel
def _touch(j: int, runs: Runs, shift: Array, touched: Array) -> int:
    """List the records of A that a sparse field or a veto reaches, with the shift of each one's pattern."""
    moved = np.uint64(0)
    for table in range(runs.dense, len(runs.stride)):
        value, veto = runs.value_of[j, table], table >= runs.dense + runs.sparse
        for run in range(runs.starts[value], runs.starts[value + 1] if value >= 0 else 0):
            step = (runs.size[table] - 1 - runs.level[run]) * runs.stride[table]
            for at in range(runs.first[run], runs.stop[run]):
                i = runs.postings[at]
                touched[moved] = i
                moved += np.uint64(shift[i] == 0)
                shift[i] = VETO if veto else shift[i] + step
    return int(np.int64(moved))


@kernel
def _sift(row: int, rule: Rule, slots: Slots, records: Records, output: Output) -> None:
    """Add a record's cells to the totals and margins, make room for those it keeps, and pool the rest."""
    if records.group[row] != slots.used[GROUP]:
        close_group(slots, output)
        slots.used[GROUP] = records.group[row]
    active, with_margins = slots.active[: slots.used[ACTIVE]], len(records.margins) > 0
    if with_margins:
        for slot in active:
            for level in slots.levels[slot]:
                records.margins[row, level] += slots.pairs[slot]
    n_a, seen, remainder = records.n_a[row], 0, 0
    for slot in active:
        pairs = slots.pairs[slot]
        slots.pairs[slot], slots.room[slot] = 0, 0
        if pairs == 0:
            continue
        seen += pairs
        slots.listed[slots.used[LISTED]] = slot
        slots.used[LISTED] += slots.total[slot] == 0
        slots.total[slot] += pairs
        odds = best = slots.ratio[slot] * rule.prior_odds / n_a
        if with_margins and odds < rule.floor:
            # A chunk's margins are at most the whole's, so this never understates a rare value's odds.
            for level in slots.levels[slot]:
                if rule.chance[level] * n_a + 1 > records.margins[row, level]:
                    best *= (rule.chance[level] * n_a + 1) / records.margins[row, level]
        if best < rule.floor:
            remainder += pairs * int(odds / rule.floor * REMAINDER_UNITS)
            continue
        first, room = slots.used[NAMED], pairs if odds >= rule.name_all_above else min(pairs, rule.most_ids)
        slots.first_row[slot], slots.room[slot], slots.filled[slot] = first, room, 0
        slots.used[NAMED] += room
        for at in range(first, first + room):
            output.named[at, 0], output.named[at, 2] = records.number[row], slots.pattern[slot]
            output.named[at, 3] = pairs if at == first else 0
    records.seen[row] += seen
    records.remainder[row] += remainder


@kernel
def _name(slot: int, key: np.uint64, number_a: int, slots: Slots, output: Output) -> None:
    """Offer a record of A to a kept cell, which holds on to those of lowest rank (SEI)."""
    rank = scramble(key ^ np.uint64(number_a))
    first = slots.first_row[slot]
    at = first + slots.filled[slot]
    if slots.filled[slot] < slots.room[slot]:
        slots.filled[slot] += 1
    else:
        at = first
        for other in range(first + 1, first + slots.room[slot]):
            if output.rank[other] > output.rank[at]:
                at = other
        if rank > output.rank[at]:
            return
    output.rank[at], output.named[at, 1] = rank, number_a
