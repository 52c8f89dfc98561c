"""Quadratic forms cᵀZ·c for sparse rows c, from the entries of Z that they touch."""

from __future__ import annotations

import numpy as np

from dmincos.kernels.compiling import compiled
from dmincos.kernels.dense.addresses import at
from dmincos.kernels.survey import Compressed


@compiled
def sparse_forms(rows: Compressed, z: Compressed, is_lower: bool, roots: np.ndarray, out: np.ndarray) -> None:
    """`out` gets the forms, and each (Σ|cᵢ|·√Zᵢᵢ)², from the `roots` of Z's diagonal.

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
