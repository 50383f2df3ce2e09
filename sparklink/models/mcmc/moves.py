"""The state of a chain, and the vectorised moves that change it."""

from dataclasses import dataclass

import numpy as np

from sparklink.models.core.link_choices import LinkChoices, draw_by_sums, draw_in_segments
from sparklink.segments import Array, bounds, is_first, owners, ranges, ranks

SERIOUS_ODDS = 0.05
"""A rival with lower odds is left to the ordinary sweep."""

MOST_CLAIMS = 8
"""So is any but a record's strongest few, or on coarse fields the rivals would be millions."""

_NOBODY = -1


@dataclass(frozen=True)
class ActiveSet:
    """Some records that are redrawn together, while the others keep their links."""

    records: Array
    choices: LinkChoices
    at: Array
    """Where their choices stand among all records'."""
    rivals: Array
    """(2, any) Pairs of their choices that name the same record of A."""

    @staticmethod
    def among(choices: LinkChoices, records: Array, odds: Array | None) -> "ActiveSet":
        """`odds` are those of all choices, for finding rivals; None if links need not be one-to-one."""
        own, at = choices.of(records)
        return ActiveSet(records, own, at, np.zeros((2, 0), np.int64) if odds is None else _rivals(own, odds[at]))


def _rivals(choices: LinkChoices, odds: Array) -> Array:
    """Each serious claim on a record of A, paired with the next stronger one and with the strongest."""
    target = choices.target
    claims = np.flatnonzero((target > 0) & (odds > SERIOUS_ODDS))
    if np.bincount(choices.record[claims]).max(initial=0) > MOST_CLAIMS:
        claims = claims[np.lexsort((-odds[claims], choices.record[claims]))]
        claims = claims[ranks(choices.record[claims]) < MOST_CLAIMS]
    claims = claims[np.lexsort((-odds[claims], target[claims]))]
    first = is_first(target[claims])
    strongest = np.maximum.accumulate(np.arange(len(claims)) * first)
    later = np.flatnonzero(~first)
    third = later[later - strongest[later] > 1]
    return claims[np.array([np.concatenate([later, third]), np.concatenate([later - 1, strongest[third]])])]


@dataclass(frozen=True)
class Proposals:
    """Some records' choices with their shares under one table of odds, from which each can draw in log time."""

    active: ActiveSet
    table: Array
    cumulative: Array

    @staticmethod
    def of(active: ActiveSet, table: Array) -> "Proposals":
        choices = active.choices
        return Proposals(active, table, np.cumsum(choices.shares(table[choices.key] * choices.factor)))


class Matching:
    """Each record's current choice. If `one_to_one`, no record of A is ever chosen twice."""

    def __init__(self, choices: LinkChoices, one_to_one: bool, rng: np.random.Generator) -> None:
        self.choices, self.one_to_one, self._rng = choices, one_to_one, rng
        self.state = choices.starts.copy()
        self._holder = np.full(choices.target.max(initial=0) + 1, _NOBODY)
        self._first = np.zeros(len(self._holder), np.int64)
        self._turn = np.full(len(self.state) + 1, _NOBODY)
        self._move(np.arange(len(self.state)), self.state)

    def open_to(self, records: Array, targets: Array) -> Array:
        """Whether each target is free of all records but these."""
        moving = np.zeros(len(self.state) + 1, dtype=bool)
        moving[records], moving[_NOBODY] = True, True
        return moving[self._holder[targets]]

    def conditionals(self, active: ActiveSet, weights: Array) -> Array:
        """Each active record's full conditional under one-to-one links: nothing for a record that another holds."""
        holder = self._holder[active.choices.target]
        return active.choices.shares(
            weights * ((holder == _NOBODY) | (holder == active.records[active.choices.record]))
        )

    def sweep(self, active: ActiveSet, shares: Array) -> None:
        """Every active record proposes from `shares`; in a random order, each gets its proposal if that is free."""
        self._grant(active, active.at[active.choices.draw(shares, self._rng)])

    def try_proposals(self, proposals: Proposals, table: Array) -> None:
        """A sweep whose cost does not grow with the choices: Metropolis-Hastings, proposing by an older table."""
        active, now = proposals.active, self.state[proposals.active.records]
        proposal = active.at[draw_by_sums(proposals.cumulative, active.choices.starts, active.choices.sizes, self._rng)]
        change = np.log(np.maximum(table, 1e-300)) - np.log(np.maximum(proposals.table, 1e-300))
        old, new = change[self.choices.key[now]], change[self.choices.key[proposal]]
        self._grant(active, np.where(self._rng.standard_exponential(len(now)) > old - new, proposal, now))

    def _grant(self, active: ActiveSet, proposal: Array) -> None:
        if not self.one_to_one:
            self.state[active.records] = proposal
            return
        changing = self._rng.permutation(np.flatnonzero(proposal != self.state[active.records]))
        records, proposal = active.records[changing], proposal[changing]
        granted = self._in_turn(records, self.choices.target[proposal])
        self._move(records[granted], proposal[granted])

    def displace(self, active: ActiveSet, weights: Array) -> None:
        """Let rivals take each other's link: Larsen's replace and swap moves (appendix B.3) in one.

        Where one of two rivals holds their common target x, the other takes it, and the loser redraws
        among its other choices, less those that bystanders hold. With T a record's weight on those, the
        Hastings ratio is the winner's w(x) ÷ T over the loser's. It stands if the new choice is free at its turn.
        """
        choices = active.choices
        rivals = self._disjoint(active)
        holds = self.state[active.records[choices.record[rivals]]] == active.at[rivals]
        rivals = np.where(holds[0], rivals, rivals[::-1])[:, holds[0] | holds[1]]
        count = rivals.shape[1]
        if not count:
            return
        records = choices.record[rivals.ravel()]  # The losers, then the winners.
        sizes = choices.sizes[records]
        at, owner = ranges(choices.starts[records], sizes), owners(sizes)
        others = weights[at] * (at != rivals.ravel()[owner]) * self.open_to(active.records[records], choices.target[at])
        total = np.bincount(owner, others)
        starts = bounds(sizes)
        losers = slice(0, starts[count])
        redrawn = at[draw_in_segments(others[losers] / total[owner[losers]], starts[:count], sizes[:count], self._rng)]
        claim = weights[rivals.ravel()] / total
        going = np.flatnonzero(self._rng.random(count) * claim[:count] < claim[count:])
        going = going[self._in_turn(active.records[records[count + going]], choices.target[redrawn[going]])]
        moved = active.records[records[np.concatenate([going, count + going])]]
        self._move(moved, active.at[np.concatenate([redrawn[going], rivals[1, going]])])

    def conflicts(self) -> int:
        """The links that name a record of A which another link names too."""
        if self.one_to_one:
            return 0
        return int(np.maximum(np.bincount(self.choices.target[self.state])[1:] - 1, 0).sum())

    def _disjoint(self, active: ActiveSet) -> Array:
        """Random pairs of rivals, in random order, with no record twice. The state has no say in them."""
        rivals = active.rivals[:, self._rng.permutation(active.rivals.shape[1])]
        records, number = active.choices.record[rivals], np.arange(rivals.shape[1])
        last = np.empty(len(active.records), np.int64)
        last[records.T.ravel()] = np.repeat(number, 2)
        return rivals[:, (last[records[0]] == number) & (last[records[1]] == number)]

    def _in_turn(self, records: Array, wanted: Array) -> Array:
        """Which moves succeed if made in order, each giving up its record's target for a wanted one.

        A move depends only on earlier ones, so iterating over those that collide reaches the sequential result.
        """
        holder = self._holder[wanted]
        granted = (wanted == 0) | (holder == records)
        self._turn[records] = np.where(holder == records, _NOBODY, np.arange(len(records)))
        leaves = self._turn[holder]
        self._turn[records] = _NOBODY
        vacant = holder == _NOBODY
        hopeful = np.flatnonzero(~granted & (vacant | ((leaves != _NOBODY) & (leaves < np.arange(len(records))))))
        wanted, vacant, leaves = wanted[hopeful], vacant[hopeful], leaves[hopeful]
        while len(hopeful):
            free = vacant | granted[leaves]
            self._first[wanted[free][::-1]] = hopeful[free][::-1]
            wins = free & (self._first[wanted] == hopeful)
            if (wins == granted[hopeful]).all():
                break
            granted[hopeful] = wins
        return granted

    def _move(self, records: Array, chosen: Array) -> None:
        if self.one_to_one:
            self._holder[self.choices.target[self.state[records]]] = _NOBODY
            self._holder[self.choices.target[chosen]] = records
            self._holder[0] = _NOBODY
        self.state[records] = chosen


def approximate_marginals(choices: LinkChoices, weights: Array, one_to_one: bool, rounds: int = 6) -> Array:
    """Rough marginals of all choices, by belief propagation. They only steer where a chain starts and looks."""
    if not one_to_one:
        return choices.shares(weights)
    weights = np.minimum(weights, 1e13)  # So that a sum less one of its terms keeps some digits.
    free = np.ones(len(weights))
    for _ in range(rounds):
        claim = messages(choices.record, weights, free) * (choices.target > 0)
        free = 1 / (1 + np.maximum(np.bincount(choices.target, claim)[choices.target] - claim, 0))
    return choices.shares(weights * free)


def messages(record: Array, weights: Array, free: Array | float = 1.0, others: Array | float = 0.0) -> Array:
    """Each choice's weight over that of its record's other choices, and of `others` besides."""
    open_weights = weights * free
    return weights / np.maximum(np.bincount(record, open_weights)[record] - open_weights + others, 1e-2)
