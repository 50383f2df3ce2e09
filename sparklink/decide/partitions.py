"""The probability that two records are in one entity, by a Gibbs sampler over partitions.

A pair whose evidence is above `ABSENT` is an *edge*. A partition is possible if edges connect each of its entities, and
no entity has two records of a duplicate-free file. Then

    log P(partition) = Σ over the entities of several records (β + Σ over their pairs of the evidence) + a constant,

where the evidence is the pair's log odds, or `ABSENT` if it is no edge. Those odds are of any two records, but where
most records have a duplicate, two that have no other are likelier than that to be each other's: β, the `pairing`, says
how much. Multiplying the likelihood ratios of all pairs, under a flat cost for each entity, would merge households.

A sweep redraws each node's entity, then that of each of some fixed blocks of nodes, so that whole groups can merge and
part, and then lets rivals change places. Random numbers go by the records' numbers, so a component's result does not
depend on which others share its task.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from sparklink import hashing
from sparklink.decide.clustering import ABSENT, Groups, cluster, components_of
from sparklink.decide.partition_moves import Graph, Moves, Scratch, State, sweep
from sparklink.segments import Array, bounds, is_first, numbered, or_by, owners, sum_by

SWEEPS = 256
"""Those that are kept. The standard error of a probability of a half is then about 0.03, and less toward certainty."""
BURN_IN = 32
"""Few, since the chain starts from the greedy clusters."""
BLOCK_CUTS = (2.0, 6.0)
"""Besides the greedy clusters, the blocks are what edges of at least this evidence connect: likely, and nearly sure."""
MIN_PROBABILITY = float(expit(ABSENT))
"""Of an edge."""
_LABELS_AT_ONCE = 1 << 21


def log_odds_alone(ends: Array, other_files: Array, probability: Array) -> Array:
    """Each pair's log odds were it to have no rivals, which the sampler will put back.

    `ends` are (2, pairs) records, and `other_files` the bit of the file at the other end of each. A duplicate-free file
    offers a record one match at most. With q the chance that it offers none, the odds p ÷ (1 − p) are multiplied by
    (1 − p) ÷ q, as in belief propagation.
    """
    probability = np.clip(probability, 1e-12, 1 - 1e-12)
    is_edge = probability > MIN_PROBABILITY
    choice, first = numbered(ends.ravel(), other_files.ravel())
    taken = sum_by(choice, np.tile(probability * is_edge, 2), len(first))[choice].reshape(ends.shape)
    none = np.maximum(1 - taken, (1 - probability) / SWEEPS)  # No chain can vouch for a smaller share.
    return logit(probability) + np.log((1 - probability) / none).sum(axis=0, where=is_edge & (other_files != 0))


@dataclass(frozen=True)
class Partitions:
    """What the sampler found."""

    together: sparse.csr_matrix
    """(nodes, nodes) Above the diagonal, the probability of being in one entity."""
    joined: Array
    """(nodes,) The probability of being in an entity with any other node."""
    draws: Array
    """(draws, nodes) Labels that are equal within an entity."""


def sample_partitions(
    groups: Groups,
    keys: Array,
    a: Array,
    b: Array,
    evidence: Array,
    *,
    pairing: float,
    draws: int,
    sweeps: int = SWEEPS,
) -> Partitions:
    """`a` and `b` index the groups, and may repeat a pair of them. `keys` are hashes, one for each group."""
    count, rows = len(keys), np.flatnonzero((a != b) & (evidence != ABSENT))
    low, high = np.minimum(a, b)[rows], np.maximum(a, b)[rows]
    edges = sparse.csr_matrix((evidence[rows] - ABSENT, (low, high)), (count, count)).tocoo()
    low, high, excess = edges.row, edges.col, edges.data
    component = components_of(count, low[excess > 0], high[excess > 0])
    members = np.bincount(component)[component]
    labels = np.tile(np.arange(count, dtype=np.int32), (draws, 1))

    # Two nodes alone need no sampler, and they are most of any file.
    alone = (members[low] == 2) & (excess > 0)
    x, y = low[alone], high[alone]
    prior = pairing * (1 - (groups.size[x] > 1) - (groups.size[y] > 1)) + ABSENT * groups.size[x] * groups.size[y]
    chance = np.where(groups.files[x] & groups.files[y], 0, expit(excess[alone] + prior))
    joined = sum_by(np.append(x, y), np.tile(chance, 2), count)
    for number, drawn in enumerate(labels):
        drawn[y] = np.where(hashing.uniform(keys[x], number) < chance, x, y)
    together = sparse.csr_matrix((chance, (x, y)), (count, count))

    if len(nodes := np.flatnonzero(members > 2)):
        nodes, place = nodes[np.argsort(component[nodes], kind="stable")], np.zeros(count, np.int64)
        place[nodes] = np.arange(len(nodes))  # By component, so that neighbours are near each other in memory.
        inside = (members[low] > 2) & (component[low] == component[high])
        some = Groups(groups.size[nodes], groups.files[nodes])
        sweeps = max(sweeps, draws)
        chain = _chain(some, keys[nodes], place[low[inside]], place[high[inside]], excess[inside], pairing, sweeps)
        found = _summarise(chain, len(nodes), sweeps, draws)
        joined[nodes], labels[:, nodes], pairs = found.joined, nodes[found.draws], found.together.tocoo()
        together += sparse.csr_matrix((pairs.data, (nodes[pairs.row], nodes[pairs.col])), (count, count))
    return Partitions(together, joined, labels)


def _chain(
    groups: Groups, keys: Array, a: Array, b: Array, excess: Array, pairing: float, sweeps: int
) -> Iterator[Array]:
    """The kept (sweeps, nodes) labels, a few sweeps at a time."""
    count = len(keys)
    both_ways = sparse.csr_matrix((np.tile(excess, 2), (np.append(a, b), np.append(b, a))), (count, count))
    starts, neighbour = (one.astype(np.int64) for one in (both_ways.indptr, both_ways.indices))
    graph = Graph(starts, neighbour, both_ways.data, groups.size, groups.files, float(pairing))
    evidence = excess + ABSENT * groups.size[a] * groups.size[b]
    start = cluster(groups, a, b, excess + ABSENT)
    blockings = [start, *(components_of(count, a[evidence > cut], b[evidence > cut]) for cut in BLOCK_CUTS)]
    moves, state, scratch = _moves(graph, keys, blockings), _state(groups, start), Scratch.of(count)
    step = max(_LABELS_AT_ONCE // count, 1)
    for first in range(-BURN_IN, sweeps, step):
        turns = np.arange(first, min(first + step, sweeps))
        labels = np.empty((len(turns), count), np.int32)
        sweep(graph, moves, state, scratch, hashing.mix(turns), labels)
        yield labels[turns >= 0]


def _state(groups: Groups, label: Array) -> State:
    count = len(label)
    nodes, unused = np.bincount(label, minlength=count), np.zeros(count + 1, np.int64)
    free = np.flatnonzero(nodes == 0)
    unused[: len(free)], unused[-1] = free, len(free)
    return State(label.copy(), nodes, sum_by(label, groups.size, count), or_by(label, groups.files, count), unused)


def _moves(graph: Graph, keys: Array, blockings: list[Array]) -> Moves:
    """Each node alone, each distinct block of several nodes in these labellings, and the rivals."""
    members, sizes, block_keys = [np.arange(len(keys))], [np.ones(len(keys), np.int64)], [keys]
    for label in blockings:
        block = numbered(label)[0]
        size = np.bincount(block)
        its_keys = sum_by(block, keys.view(np.int64), len(size)).view(np.uint64)  # The same for the same nodes.
        is_new, order = (size > 1) & ~np.isin(its_keys, np.concatenate(block_keys)), np.argsort(block, kind="stable")
        members.append(order[is_new[block[order]]])
        sizes.append(size[is_new])
        block_keys.append(its_keys[is_new])
    rivals = _rivals(graph)
    all_keys = np.concatenate([*block_keys, hashing.mix(keys[rivals[:, 0]], keys[rivals[:, 1]])])
    return Moves(bounds(np.concatenate(sizes)), np.concatenate(members), rivals, all_keys)


def _rivals(graph: Graph) -> Array:
    """(any, 2) Neighbours of one node that are of the same duplicate-free files, each with the next strongest."""
    edges = np.flatnonzero((graph.files[graph.neighbour] != 0) & (graph.excess > 0))
    node, other = owners(np.diff(graph.starts))[edges], graph.neighbour[edges]
    order = np.lexsort((other, graph.excess[edges], graph.size[other], graph.files[other], node))
    node, other = node[order], other[order]
    second = np.flatnonzero(~is_first(node, graph.files[other], graph.size[other]))
    return np.unique(np.sort(np.column_stack([other[second - 1], other[second]]), axis=1), axis=0)


def _summarise(chain: Iterator[Array], count: int, sweeps: int, draws: int) -> Partitions:
    together, joined = sparse.csr_matrix((count, count), dtype=np.int32), np.zeros(count)
    stored, kept, done = np.arange(draws) * sweeps // max(draws, 1), [np.zeros((0, count), np.int32)], 0
    for labels in filter(len, chain):
        entity = (labels + count * np.arange(len(labels), dtype=np.int32)[:, None]).T
        has_others = np.bincount(entity.ravel())[entity] > 1
        rows = np.ones(has_others.sum(), np.int32), entity[has_others], bounds(has_others.sum(axis=1))
        membership = sparse.csr_matrix(rows, (count, labels.size))
        together += sparse.triu(membership @ membership.T, 1, "csr")
        joined += has_others.sum(axis=1)
        kept.append(labels[np.isin(done + np.arange(len(labels)), stored)])
        done += len(labels)
    return Partitions(together / sweeps, joined / sweeps, np.concatenate(kept))
