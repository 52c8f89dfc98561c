"""Quadratic forms cᵀZ·c for sparse rows c, from the entries of Z that they touch."""

from __future__ import annotations

import numpy as np

from dmincos.kernels.compiling import compiled
from dmincos.kernels.csr_checks import Compressed
from dmincos.kernels.dense.addresses import at


@compiled
def list_pairs(rows: Compressed, by_column: Compressed, ends: np.ndarray, columns: np.ndarray) -> None:
    """Append j to row i for each j ≤ i that shares one of the sorted `rows` with i, or is i; and move its end on.

    With no `columns`, that only counts them.
    """
    pointers, unknowns, seen_with = at(rows[0], 0), at(rows[1], 0), np.full(len(ends), -1)
    for j in range(len(ends)):
        if len(columns):
            columns[ends[j]] = j
        ends[j] += 1
        for row in by_column[1][by_column[0][j] : by_column[0][j + 1]]:
            k = np.int64(pointers[row + 1]) - 1
            while unknowns[k] > j:
                i, k = np.int64(unknowns[k]), k - 1
                if seen_with[i] != j:
                    if len(columns):
                        columns[ends[i]] = j
                    seen_with[i] = j
                    ends[i] += 1


@compiled
def sparse_forms(rows: Compressed, z: Compressed, is_lower: bool, roots: np.ndarray, out: np.ndarray) -> None:
    """Write to `out` the forms, and each (Σ|cᵢ|·√Zᵢᵢ)², from the `roots` of Z's diagonal.

    Both matrices are sorted. Z stores every entry that is needed, or only those of its lower triangle.
    """
    (pointers, columns, values), (z_pointers, z_columns, z_values) = rows, z
    pointers, columns, values, z_columns = at(pointers, 0), at(columns, 0), at(values, 0), at(z_columns, 0)
    for row in range(out.shape[1]):
        form, size, first, last = 0.0, 0.0, pointers[row], pointers[row + 1]
        for a in range(first, last):
            i = np.int64(columns[a])
            place, end = np.int64(z_pointers[i]), np.int64(z_pointers[i + 1])
            total = z_values[end - 1] * values[a] / 2 if is_lower else 0.0
            for b in range(first, a if is_lower else last):
                count = end - place
                while count > 1:
                    half = count >> 1
                    place, count = place + half * (z_columns[place + half] <= columns[b]), count - half
                total += z_values[place] * values[b]
            form, size = form + values[a] * total, size + abs(values[a]) * roots[i]
        out[0, row], out[1, row] = 2 * form if is_lower else form, size * size
