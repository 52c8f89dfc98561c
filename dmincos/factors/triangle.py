"""A supernodal factor as the plain sparse triangle L, without the zeros that its supernodes store."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from dmincos.factors.elimination_tree import Tree
from dmincos.factors.layout import Layout
from dmincos.factors.supernodes import Supernodes, supernodes_of
from dmincos.kernels.compiling import compiled


@compiled
def _unpack(nodes: Supernodes, values: np.ndarray, columns: Supernodes, out: np.ndarray) -> None:
    """A supernode stores T = L_CC⁻¹ above W = −L_RC·T. So its columns of L solve L·T = [I; −W], from the last back."""
    place = np.empty(len(nodes.of_column), np.int64)
    for s in range(len(nodes.parent)):
        first, rows = nodes.first[s], nodes.rows[nodes.pointers[s] : nodes.pointers[s + 1]]
        c, m = nodes.first[s + 1] - first, len(rows)
        stored, lower = values[nodes.offsets[s] : nodes.offsets[s] + c * m].reshape((c, m)), np.zeros((c, m))
        for i in range(m):
            place[rows[i]] = i
        for j in range(c - 1, -1, -1):
            column = lower[j]
            column[j] = 1.0
            for i in range(c, m):
                column[i] = -stored[j, i]
            for k in range(j + 1, c):
                later, weight = lower[k], stored[j, k]
                for i in range(m):
                    column[i] -= weight * later[i]
            for k in range(columns.pointers[first + j], columns.pointers[first + j + 1]):
                out[k] = column[place[columns.rows[k]]] / stored[j, j]
            for i in range(m):
                column[i] /= stored[j, j]


def sparse_triangle(tree: Tree, layout: Layout, values: np.ndarray) -> sp.csc_array:
    """L, in the layout's order."""
    n, positions = len(layout.order), layout.position[tree.order]
    parent = np.empty(n, np.int64)
    parent[positions] = np.where(tree.parent < 0, -1, positions[tree.parent])
    columns = supernodes_of((layout.pointers, layout.columns), np.arange(n + 1), parent)  # of one column each
    _unpack(layout.nodes, values, columns, entries := np.empty(len(columns.rows)))
    pointers = columns.pointers.astype(np.int32) if len(entries) < 2**31 else columns.pointers
    return sp.csc_array((entries, columns.rows, pointers), (n, n))
