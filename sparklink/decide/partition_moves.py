"""The partition sampler's sweeps. Each move depends on the one before, so this is a compiled loop."""

from typing import NamedTuple

import numpy as np

from sparklink.decide.clustering import ABSENT
from sparklink.hashing import scramble
from sparklink.jit import inlined, kernel, subroutine
from sparklink.segments import Array

_UNSEEN, _SEEN, _ADJACENT = 0, 1, 2
_LIFTED = _NEW = -1


class Graph(NamedTuple):
    """Nodes with their edges, as compressed rows."""

    starts: Array
    neighbour: Array
    excess: Array
    """Each edge's evidence above `ABSENT`. Only a positive one connects."""
    size: Array
    files: Array
    pairing: float
    """The log prior of each entity of several records."""


class Moves(NamedTuple):
    """Blocks of nodes that move together, and pairs of rivals that change places. Neither depends on the state."""

    starts: Array
    members: Array
    rivals: Array
    """(any, 2)"""
    keys: Array
    """A hash for each block, and then for each pair of rivals, from which its random numbers come."""


class State(NamedTuple):
    """A partition. `label` is by node, and the next three are by label."""

    label: Array
    nodes: Array
    size: Array
    files: Array
    unused: Array
    """A stack of labels, whose height is its last element."""


class Scratch(NamedTuple):
    mark: Array
    listed: Array
    entry: Array
    weight: Array

    @staticmethod
    def of(nodes: int) -> "Scratch":
        return Scratch(np.zeros(nodes, np.int8), np.zeros(nodes, np.int64), np.zeros(nodes, np.int64), np.zeros(nodes))


@kernel
def sweep(graph: Graph, moves: Moves, state: State, scratch: Scratch, luck: Array, labels: Array) -> None:
    """One sweep for each hash in `luck`, with the labels after it in that row of `labels`."""
    blocks = len(moves.starts) - 1
    for turn in range(len(luck)):
        for move in range(len(moves.keys)):
            uniform = (scramble(luck[turn] ^ moves.keys[move]) >> np.uint64(11)) / 2.0**53
            if move < blocks:
                _redraw(graph, state, scratch, moves.members[moves.starts[move] : moves.starts[move + 1]], uniform)
            else:
                _swap(graph, state, scratch, moves.rivals[move - blocks, 0], moves.rivals[move - blocks, 1], uniform)
        for node in range(len(state.label)):
            labels[turn, node] = state.label[node]


@inlined
def _redraw(graph: Graph, state: State, scratch: Scratch, block: Array, uniform: float) -> None:
    """If a block is in one entity, redraw that from the full conditional. It stays if it holds the rest together."""
    old, size, files = state.label[block[0]], 0, 0
    for node in block:
        if state.label[node] != old:
            return
        size, files = size + graph.size[node], files | graph.files[node]
    _place(state, block, _LIFTED)
    _count(state, old, -len(block), -size, files)
    new = _choose(graph, state, scratch, block, size, files, uniform)
    if new != old and state.nodes[old] > 1 and not _is_connected(graph, state, scratch, scratch.entry[old]):
        new = old
    if state.nodes[old] == 0:
        state.unused[state.unused[-1]] = old
        state.unused[-1] += 1
    if new == _NEW:
        state.unused[-1] -= 1
        new = state.unused[state.unused[-1]]
    _place(state, block, new)
    _count(state, new, len(block), size, files)


@inlined
def _choose(graph: Graph, state: State, scratch: Scratch, block: Array, size: int, files: int, uniform: float) -> int:
    """An entity that a lifted block is adjacent to, or `_NEW`. `scratch.entry` gets a node of each."""
    count = 0
    for node in block:
        for edge in range(graph.starts[node], graph.starts[node + 1]):
            label = state.label[graph.neighbour[edge]]
            if label == _LIFTED:
                continue
            if scratch.mark[label] == _UNSEEN:
                scratch.mark[label], scratch.entry[label], scratch.listed[count] = _SEEN, graph.neighbour[edge], label
                more_groups = 1 - (size > 1) - (state.size[label] > 1)
                scratch.weight[label] = ABSENT * size * state.size[label] + graph.pairing * more_groups
                count += 1
            scratch.weight[label] += graph.excess[edge]
            if graph.excess[edge] > 0:
                scratch.mark[label] = _ADJACENT
    top = 0.0
    for label in scratch.listed[:count]:
        if scratch.mark[label] != _ADJACENT or state.files[label] & files:
            scratch.weight[label] = -np.inf
        scratch.mark[label], top = _UNSEEN, max(top, scratch.weight[label])
    total = np.exp(-top)
    for label in scratch.listed[:count]:
        scratch.weight[label] = np.exp(scratch.weight[label] - top)
        total += scratch.weight[label]
    left = uniform * total
    for label in scratch.listed[:count]:
        left -= scratch.weight[label]
        if left < 0:
            return label
    return _NEW


@subroutine
def _swap(graph: Graph, state: State, scratch: Scratch, x: int, y: int, uniform: float) -> None:
    """Two nodes of the same size and files change entities, by Barker's rule."""
    of_x, of_y = state.label[x], state.label[y]
    if of_x == of_y:
        return
    gain = 0.0
    for node, rival in ((x, y), (y, x)):
        for edge in range(graph.starts[node], graph.starts[node + 1]):
            label = state.label[graph.neighbour[edge]]
            if label == state.label[node]:
                gain -= graph.excess[edge]
            elif label == state.label[rival] and graph.neighbour[edge] != rival:
                gain += graph.excess[edge]
    if uniform * (1 + np.exp(-gain)) < 1:
        state.label[x], state.label[y] = of_y, of_x
        if not (_is_connected(graph, state, scratch, x) and _is_connected(graph, state, scratch, y)):
            state.label[x], state.label[y] = of_x, of_y


@subroutine
def _is_connected(graph: Graph, state: State, scratch: Scratch, start: int) -> bool:
    """Whether a search from one node finds all of its entity."""
    label, found, done = state.label[start], 1, 0
    scratch.listed[0], scratch.mark[start] = start, _SEEN
    while done < found < state.nodes[label]:
        node = scratch.listed[done]
        done += 1
        for edge in range(graph.starts[node], graph.starts[node + 1]):
            other = graph.neighbour[edge]
            if graph.excess[edge] > 0 and state.label[other] == label and scratch.mark[other] == _UNSEEN:
                scratch.listed[found], scratch.mark[other] = other, _SEEN
                found += 1
    for node in scratch.listed[:found]:
        scratch.mark[node] = _UNSEEN
    return found == state.nodes[label]


@inlined
def _place(state: State, block: Array, label: int) -> None:
    for node in block:
        state.label[node] = label


@inlined
def _count(state: State, label: int, nodes: int, size: int, files: int) -> None:
    """Add a block to an entity's totals, or with negative numbers take it off."""
    state.nodes[label] += nodes
    state.size[label] += size
    state.files[label] ^= files
