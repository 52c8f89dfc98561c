"""‖K·c‖² for a sparse c, by a forward pass along its one path to the root, with a running bound on its rounding.

Rounding that is added to a later row i is a change in cᵢ, which K magnifies by at most √Mᵢᵢ.
"""

from __future__ import annotations

import math

import numpy as np

from dmincos.factors.fronts.sharing import shape_of
from dmincos.factors.supernodes import Supernodes
from dmincos.kernels.compiling import compiled
from dmincos.kernels.csr_checks import Compressed
from dmincos.kernels.dense.addresses import at
from dmincos.kernels.teams import Member, join, step_of, takes_step
from dmincos.steps import ROUNDOFF

_ROWS_A_STEP = 64


@compiled
def _forms(
    nodes: Supernodes,
    values: np.ndarray,
    rows: Compressed,
    span: tuple[int, int],
    roots: np.ndarray,
    room: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the forms of a span of rows, and their errors, to `out`. `room` is three rows of zeros."""
    (pointers, positions, entries), x, sums, sizes = rows, at(room[0], 0), at(room[1], 0), at(room[2], 0)
    for row in range(span[0], span[1]):
        first, last, lowest = pointers[row], pointers[row + 1], len(roots)
        for k in range(first, last):
            lowest = min(lowest, positions[k])
        s, met, length = np.int64(nodes.of_column[lowest]), 0, 0
        while s >= 0:
            for k in range(first, last):
                met += nodes.of_column[positions[k]] == s
            c, r = shape_of(nodes, s)
            s, length = nodes.parent[s], length + c * (c + r)
        if met < last - first or length > len(values) // 4 + 10_000:
            continue
        for k in range(first, last):
            x[positions[k]] = entries[k]
        s, form, error = np.int64(nodes.of_column[lowest]), 0.0, 0.0
        while s >= 0:
            (c, r), places = shape_of(nodes, s), at(nodes.rows, nodes.pointers[s])
            for j in range(c):
                column, given = at(values, nodes.offsets[s] + j * (c + r)), x[places[j]]
                for i in range(j // 8 * 8, c + r if given else 0):
                    sums[i] += column[i] * given
                    sizes[i] += abs(column[i] * given)
            for i in range(c):
                form, error, x[places[i]] = form + sums[i] * sums[i], error + (c + 1) * sizes[i], 0.0
            for i in range(c, c + r):
                x[places[i]] += sums[i]
                error += ((c + 1) * sizes[i] + abs(x[places[i]])) * roots[places[i]]
            for i in range(c + r):
                sums[i] = sizes[i] = 0.0
            s = nodes.parent[s]
        out[0, row], out[1, row] = form, ROUNDOFF * (error + len(roots) * math.sqrt(form))


@compiled
def path_forms(
    nodes: Supernodes, values: np.ndarray, rows: Compressed, roots: np.ndarray, out: np.ndarray, member: Member
) -> None:
    """One thread's share of `Factor.path_forms`. `rows` and `roots`, the √Mᵢᵢ, are in the order of elimination.

    `out` gets the forms, and bounds on the errors of their square roots. A row is left alone if its entries do not lie
    on one path, or if that holds so much of the factor that a panel's solve is quicker.
    """
    count, room = out.shape[1], np.zeros((3, len(roots)))
    while takes_step(member, -(-count // _ROWS_A_STEP)):
        first = step_of(member) * _ROWS_A_STEP
        _forms(nodes, values, rows, (first, min(first + _ROWS_A_STEP, count)), roots, room, out)
    join(member)
