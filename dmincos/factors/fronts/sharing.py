"""Which thread works on each front, and where in the arena the square block for its rows below lies."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmincos.factors.supernodes import Supernodes
from dmincos.kernels.compiling import called, compiled, inlined
from dmincos.kernels.dense.addresses import at

_BATCH = 10**10  # operations, between which a call can be interrupted
_WORTH_SHARING = 15 * 10**5  # operations of one front
_WORTH_THREADS = 4 * 10**7  # and of all
_FREE_SCRATCH = 8 * 10**6  # numbers that threads may always add, since the interpreter takes several times as much


class Stint(NamedTuple):
    """One call of a kernel: runs of whole subtrees side by side, and above them fronts that all threads share."""

    runs: np.ndarray  # each one's first place in `Sharing.sequence`, its end, and its owner
    top: tuple[int, int]


class Sharing(NamedTuple):
    """The last owner has the top of the tree. The others have whole subtrees."""

    sequence: np.ndarray  # the supernodes, by owner
    place: np.ndarray
    child: np.ndarray
    sibling: np.ndarray


@inlined
def shape_of(nodes: Supernodes, s: int) -> tuple[int, int]:
    """Its columns, and its rows below them."""
    first, pointers = at(nodes.first, s), at(nodes.pointers, s)
    return first[1] - first[0], pointers[1] - pointers[0] - first[1] + first[0]


@inlined
def _work(nodes: Supernodes, s: int) -> int:
    """A supernode's work, in operations of a large product."""
    c, r = shape_of(nodes, s)
    return c * (c + r) * (c + r + 100) + 30 * r * r + 15_000


@inlined
def small_run(nodes: Supernodes, sequence: np.ndarray, start: int, stop: int, step: int) -> int:
    """Where, from `start` towards `stop`, the first front comes that is worth sharing."""
    while start != stop and _work(nodes, sequence[start]) < _WORTH_SHARING:
        start += step
    return start


@called
def _deal(parent: np.ndarray, below: np.ndarray, limit: int, owner: np.ndarray, loads: np.ndarray) -> None:
    """Give owners to the subtrees with at most that much work, the larger first. Small neighbours stay together."""
    for k in range(len(loads)):
        loads[k] = 0
    least, most, chosen, run = limit // 2, limit, 0, 0
    while most > 0:
        for s in range(len(parent)):
            if least < below[s] <= most and (parent[s] < 0 or below[parent[s]] > limit):
                if run > limit // 32:
                    chosen, run = 0, 0
                    for k in range(len(loads)):
                        chosen = k if loads[k] < loads[chosen] else chosen
                owner[s], loads[chosen], run = chosen, loads[chosen] + below[s], run + below[s]
        least, most = least // 3 if least > limit // 10 else 0, least


@inlined
def _best_limit(parent: np.ndarray, below: np.ndarray, total: int, owner: np.ndarray, loads: np.ndarray) -> int:
    """A high cut is hard to balance, and above a low one the threads keep reading each other's caches."""
    limit, best, shortest = total // len(loads) * 6 // 5, total, np.inf
    for _ in range(7):
        _deal(parent, below, limit, owner, loads)
        longest, top = 0, total
        for load in loads:
            longest, top = max(longest, load), top - load
        if longest + top * (0.4 + 0.6 / len(loads)) < shortest:
            best, shortest = limit, longest + top * (0.4 + 0.6 / len(loads))
        limit = limit * 2 // 3
    return best


@compiled
def _share_out(nodes: Supernodes, out: np.ndarray, peaks: np.ndarray, loads: np.ndarray) -> None:
    """Give each supernode its owner, and a place for its block.

    Blocks are stacked by owner and by the parity of their depth, so a parent never covers its children.
    """
    owner, place, child, sibling, stack, work = out[0], out[1], out[2], out[3], out[4], out[5]
    below, size, parent, owners, total = out[6], out[7], nodes.parent, len(loads), np.int64(0)
    for s in range(len(parent)):
        work[s], size[s], child[s] = _work(nodes, s), shape_of(nodes, s)[1] ** 2, -1
        total, below[s] = total + work[s], below[s] + work[s]
        if parent[s] >= 0:
            below[parent[s]] += below[s]
    limit = total
    if owners > 1 and total > _WORTH_THREADS:
        limit = _best_limit(parent, below, total, owner, loads)
        _deal(parent, below, limit, owner, loads)
    for s in range(len(parent) - 1, -1, -1):
        above = parent[s]
        if below[s] > limit:
            owner[s] = owners
        elif above >= 0 and owner[above] < owners:
            owner[s] = owner[above]
        stack[s] = 2 * owner[s] + (1 - stack[above] % 2 if above >= 0 else 0)
        if above >= 0:
            sibling[s], child[above] = child[above], s
    for s in range(len(parent)):
        place[s] = peaks[0, stack[s]]
        peaks[0, stack[s]] += size[s]
        peaks[1, stack[s]] = max(peaks[1, stack[s]], peaks[0, stack[s]])
        c = child[s]
        while c >= 0:
            peaks[0, stack[c]] -= size[c] if owner[c] == owner[s] else 0
            c = sibling[c]


def _stints(edges: np.ndarray, work: np.ndarray) -> list[Stint]:
    """The stints that cover the supernodes in sequence."""
    owners = len(edges) - 2
    if work.sum() < _BATCH:
        runs = np.array([edges[:-2], edges[1:-1], range(owners)]).T.copy()
        return [Stint(runs, (int(edges[-2]), int(edges[-1])))]
    done = np.append(0, np.cumsum(work))

    def cuts(k: int, count: int) -> np.ndarray:
        return done.searchsorted(np.linspace(done[edges[k]], done[edges[k + 1]], count + 1))

    rounds, tops = (1 + int(share) // owners // _BATCH for share in np.diff(done[edges[[0, -2, -1]]]))
    ends, top = np.array([cuts(k, rounds) for k in range(owners)]), cuts(owners, tops).tolist()
    batches = [np.column_stack([ends[:, k], ends[:, k + 1], np.arange(owners)]) for k in range(rounds)]
    none = batches[0][:0]
    return [
        *(Stint(each, (0, 0)) for each in batches[:-1]),
        *(Stint(none if k else batches[-1], (top[k], top[k + 1])) for k in range(tops)),
    ]


class Shares(NamedTuple):
    sharing: Sharing
    edges: np.ndarray  # where each owner's supernodes begin in the sequence, and then its end
    stints: list[Stint]  # from the leaves up
    threads: int  # that are worth using
    arena_length: int
    largest: np.ndarray  # each owner's largest block of the factor

    @classmethod
    def of(cls, nodes: Supernodes, threads: int) -> Shares:
        """Each owner of subtrees needs scratch of its own. So where that adds up, there are fewer than threads."""
        shares = cls._among(nodes, owners := threads)
        if threads > 2:
            allowed = cls._among(nodes, 2).scratch(nodes) + max(int(nodes.widths @ nodes.heights) // 2, _FREE_SCRATCH)
            while shares.scratch(nodes) > allowed:
                shares = cls._among(nodes, owners := max(2, owners * 2 // 3))
        return shares._replace(threads=threads) if shares.threads > 1 else shares

    @classmethod
    def _among(cls, nodes: Supernodes, owners: int) -> Shares:
        out, peaks = np.zeros((8, len(nodes.parent)), np.int64), np.zeros((2, 2 * owners + 2), np.int64)
        _share_out(nodes, out, peaks, np.zeros(owners, np.int64))
        owner, place, child, sibling, stack, work = out[:6]
        sequence, largest = np.argsort(owner.astype(np.int16), kind="stable"), np.zeros(owners + 1, np.int64)
        np.maximum.at(largest, owner, nodes.widths * nodes.heights)
        sharing = Sharing(sequence, place + (np.cumsum(peaks[1]) - peaks[1])[stack], child.copy(), sibling.copy())
        edges, threads = owner[sequence].searchsorted(np.arange(owners + 2)), owners if owner.any() else 1
        return cls(sharing, edges, _stints(edges, work[sequence]), threads, int(peaks[1].sum()), largest)

    def scratch(self, nodes: Supernodes) -> int:
        """The numbers that selected inversion allocates beside the factor. Factoring needs only the arena of those."""
        return self.arena_length + 2 * int(self.largest.sum()) + len(self.largest) * len(nodes.of_column) * 3 // 2
