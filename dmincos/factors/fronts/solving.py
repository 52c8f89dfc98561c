"""A block of the caller's columns, solved with a supernodal factor and measured, a panel at a time, in one kernel."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dmincos.factors.fronts import column
from dmincos.factors.fronts.sharing import Shares, shape_of
from dmincos.factors.passes import backward_at, forward_at
from dmincos.factors.supernodes import Supernodes
from dmincos.kernels.compiling import called, compiled, inlined
from dmincos.kernels.csr_checks import Compressed
from dmincos.kernels.dense.addresses import Address, at
from dmincos.kernels.panels import Lanes
from dmincos.kernels.simd import filled, fma, load, store
from dmincos.kernels.teams import Member, join, step_of, takes_step

Numbers = tuple[np.ndarray, float]  # the factor's values, and its `flush`
Solved = tuple[np.ndarray, np.ndarray, np.ndarray]  # a panel, each unknown's row of it, and x


class Paths(NamedTuple):
    """How threads share a solve.

    Subtrees pass forward side by side. Each owner adds to its own copies of those rows of the top that it reaches,
    which follow the panel's own n.
    """

    nodes: Supernodes
    sequence: np.ndarray
    edges: np.ndarray  # as in `Shares`
    rows: np.ndarray  # the supernodes', with those copies in place
    owned: np.ndarray  # the rows, by owner
    owned_edges: np.ndarray
    order: np.ndarray
    position: np.ndarray
    originals: np.ndarray  # the row of each copy
    copy_edges: np.ndarray  # where each owner's copies begin

    @property
    def height(self) -> int:
        """That of a panel."""
        return len(self.order) + len(self.originals)

    @classmethod
    def of(cls, nodes: Supernodes, shares: Shares, order: np.ndarray, position: np.ndarray) -> Paths:
        sequence, edges, rows = shares.sharing.sequence, shares.edges, nodes.rows
        owners = np.empty(len(sequence), np.int32)
        owners[sequence] = np.arange(len(edges) - 1).repeat(np.diff(edges))
        owned = np.argsort(of_row := owners.astype(np.int16)[nodes.of_column], kind="stable").astype(np.int32)
        top, owned_edges = len(edges) - 2, of_row[owned].searchsorted(np.arange(len(edges)))
        of_entry = owners.astype(np.int16).repeat(nodes.heights)
        reaching = np.flatnonzero((of_row == top).take(rows) & (of_entry < top))
        reaching = reaching[np.argsort(of_entry[reaching], kind="stable")]
        originals, copy_edges, copies = list[np.ndarray](), [0], np.empty(len(order), rows.dtype)
        rows = rows.copy() if len(reaching) else rows
        for entries in np.split(reaching, of_entry[reaching].searchsorted(np.arange(1, top))):
            originals.append(reached := np.flatnonzero(np.bincount(rows[entries])))
            copies[reached] = len(order) + copy_edges[-1] + np.arange(len(reached))
            rows[entries] = copies[rows[entries]]
            copy_edges.append(copy_edges[-1] + len(reached))
        own = owned, owned_edges, order, position, np.concatenate(originals), np.array(copy_edges)
        return cls(nodes, sequence, edges, rows, *own)


@inlined
def _found(lanes: Lanes, solved: Solved, row: int) -> Any:
    """A single column is read from x, which spares a look-up."""
    panel, position, x = solved
    return load(x, row, lanes) if len(lanes) == 1 else load(panel, at(position, row)[0], lanes)


@inlined
def _product(lanes: Lanes, matrix: Compressed, row: int, solved: Solved) -> Any:
    """A sparse row times the solution, in two sums, so that no addition waits for the last."""
    pointers, columns, values = at(matrix[0], row), at(matrix[1], 0), at(matrix[2], 0)
    even = odd = filled(solved[0], 0.0, lanes)
    k, last = np.int64(pointers[0]), pointers[1] - 1
    while k < last:
        even = fma(values[k], _found(lanes, solved, columns[k]), even)
        odd, k = fma(values[k + 1], _found(lanes, solved, columns[k + 1]), odd), k + 2
    return fma(values[last] if k == last else 0.0, _found(lanes, solved, columns[last]), even) + odd


@inlined
def _given(lanes: Lanes, sides: tuple[np.ndarray, np.ndarray, np.ndarray], row: int, k: int, count: int) -> Any:
    v, x, s = sides
    return load(v, row * count + k, lanes) * (1.0 if len(x) else 1 / at(s, row)[0])


@called
def _pass(
    lanes: Lanes, paths: Paths, numbers: Numbers, owner: int, is_forward: int, panel: np.ndarray, scratch: Address
) -> None:
    nodes, (values, flush), start, stop = paths.nodes, numbers, paths.edges[owner], paths.edges[owner + 1]
    for index in range(start, stop):
        s = at(paths.sequence, index if is_forward else start + stop - 1 - index)[0]
        if len(lanes) == 1:
            (c, r), block, p = shape_of(nodes, s), at(values, at(nodes.offsets, s)[0]), at(nodes.pointers, s)[0]
            if is_forward:
                column.forward(block, at(paths.rows, p), c, c + r, flush, at(panel, 0), scratch)
            else:
                column.backward(block, at(nodes.rows, p), c, c + r, flush, at(panel, 0), scratch)
        elif is_forward:
            forward_at(lanes, nodes, paths.rows, values, flush, s, panel)
        else:
            backward_at(lanes, nodes, values, flush, s, is_loaded=True, panel=panel)


@inlined
def _stage(
    lanes: Lanes, paths: Paths, numbers: Numbers, stage: int, owner: int, room: tuple[np.ndarray, np.ndarray]
) -> None:
    """One owner's share of a stage, on a panel whose rows of that owner have been filled."""
    (panel, scratch), n = room, len(paths.order)
    for i in range(paths.copy_edges[owner], paths.copy_edges[owner + 1]) if stage == 0 else range(0):
        store(panel, n + i, filled(panel, 0.0, lanes))
    for i in range(len(paths.originals) if stage == 1 else 0):
        row = paths.originals[i]
        store(panel, row, load(panel, row, lanes) + load(panel, n + i, lanes))
    _pass(lanes, paths, numbers, owner, int(stage < 2), panel, at(scratch, owner * scratch.shape[1]))


@compiled
def fill(panel: np.ndarray, block: np.ndarray, position: np.ndarray) -> None:
    """Put the block's rows at those positions of a panel, with zeros beside them. NumPy would make two copies."""
    for i in range(len(position)):
        row = at(panel, position[i] * panel.shape[1])
        for j in range(block.shape[1]):
            row[j] = block[i, j]
        for j in range(block.shape[1], panel.shape[1]):
            row[j] = 0.0


@compiled
def substitute(
    lanes: Lanes, paths: Paths, numbers: Numbers, first: int, room: tuple[np.ndarray, np.ndarray], member: Member
) -> None:
    """One thread's share of the forward pass, if the `first` stage is 0, or of the backward one, if it is 2."""
    owners = len(paths.edges) - 2
    for stage in range(first, first + 2):
        while takes_step(member, 1 if 0 < stage < 3 else owners):
            _stage(lanes, paths, numbers, stage, owners if 0 < stage < 3 else step_of(member), room)
    join(member)


@compiled
def solve_block(
    lanes: Lanes,
    paths: Paths,
    numbers: Numbers,
    matrix: Compressed,
    sides: tuple[np.ndarray, np.ndarray, np.ndarray],
    room: tuple[np.ndarray, np.ndarray],
    sums: np.ndarray,
    member: Member,
) -> None:
    """One thread's share of solving for a block and measuring it.

    `sides` are v, x and S. Each row of v and x is cut into panels' widths; if x is empty, the columns are S⁻¹v.
    With one lane there must be one column, and an x.

    `room` is a panel, and a row of scratch for each owner. `sums` receives the `SolveSums`, cut likewise, of as many
    ranges of rows as there are owners of subtrees. No row of the matrix may be empty.
    """
    (v, x, s), panel, order, solved = sides, room[0], at(paths.order, 0), (room[0], paths.position, sides[1])
    n, owners, owned = len(s), len(paths.edges) - 2, at(paths.owned, 0)
    count, zero = 1 if len(lanes) == 1 else v.shape[1] // len(lanes), filled(panel, 0.0, lanes)
    for k in range(count):
        for stage in range(4):  # up the subtrees, up the top, down it, and down the subtrees
            while takes_step(member, 1 if 0 < stage < 3 else owners):
                owner = owners if 0 < stage < 3 else step_of(member)
                for i in range(paths.owned_edges[owner], paths.owned_edges[owner + 1] if stage < 2 else 0):
                    store(panel, owned[i], _given(lanes, sides, order[owned[i]], k, count))
                _stage(lanes, paths, numbers, stage, owner, room)
                if len(lanes) == 1 and stage > 1:
                    for i in range(paths.owned_edges[owner], paths.owned_edges[owner + 1]):
                        store(x, order[owned[i]], load(panel, owned[i], lanes))
        while takes_step(member, owners):
            vv = sv = ee = se = xx = sx = zero
            for i in range(step_of(member) * n // owners, (step_of(member) + 1) * n // owners):
                row = order[i] if len(lanes) > 8 else i  # a wide panel is best read in its own order
                given, found = _given(lanes, sides, row, k, count), _found(lanes, solved, row)
                e, square = given - _product(lanes, matrix, row, solved), at(s, row)[0] ** 2
                if len(x) and len(lanes) > 1:
                    store(x, row * count + k, found)
                of_v, of_e, of_x = given * given, e * e, found * found
                vv, ee, xx = vv + of_v, ee + of_e, xx + of_x
                sv, se, sx = fma(of_v, square, sv), fma(of_e, square, se), fma(of_x, 1 / square, sx)
            for field, total in enumerate((vv, sv, ee, se, xx, sx)):
                store(sums, (6 * step_of(member) + field) * count + k, total)
    join(member)
