"""MinCos on sparse columns, with small entries dropped. A and X are symmetric, so CSR rows serve as columns."""

from __future__ import annotations

import numpy as np

from dmincos.kernels.compiling import compiled, inlined

Csr = tuple[np.ndarray, np.ndarray, np.ndarray]
# A sparse vector under construction: dense values, the column that last wrote each, and the places written.
Scratch = tuple[np.ndarray, np.ndarray, np.ndarray]


@compiled
def _scratch(n: int) -> Scratch:
    return np.zeros(n), np.full(n, -1, np.int32), np.empty(n, np.uint32)


@inlined
def _add(into: Scratch, count: int, column: int, place: int, value: float) -> int:
    values, owners, places = into
    i = np.uint64(place)
    if owners[i] == column:
        values[i] += value
        return count
    owners[i], values[i], places[np.uint64(count)] = column, value, i
    return count + 1


@inlined
def _add_row(into: Scratch, count: int, column: int, matrix: Csr, row: int, factor: float) -> int:
    pointers, indices, values = matrix
    for k in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
        count = _add(into, count, column, indices[k], factor * values[k])
    return count


@inlined
def _multiply(into: Scratch, a: Csr, x: Csr, j: int, factor: float) -> int:
    count = 0
    for k in range(x[0][j], x[0][j + 1]):
        count = _add_row(into, count, j, a, x[1][k], factor * x[2][k])
    return count


@inlined
def _entry(vector: Scratch, column: int, place: int) -> float:
    return vector[0][place] if vector[1][place] == column else 0.0


@compiled
def measure(a: Csr, x: Csr, first: int, with_direction: bool) -> np.ndarray:
    """The sums of a step, with U = A·X and T = A·U.

    They are ‖I − U‖², trace U, ‖U‖² and, for the next step, ⟨U, T⟩, ‖T‖², trace T, ⟨A, T⟩.
    """
    u, t = _scratch(len(a[0]) - 1), _scratch(len(a[0]) - 1)
    ee = uv = uu = ut = tt = tv = at = 0.0
    for j in range(len(x[0]) - 1):
        u_count = _add(u, _multiply(u, a, x, j, 1.0), j, first + j, 0.0)
        t_count = 0
        for place in u[2][:u_count]:
            value = u[0][place]
            ee += (value - (place == first + j)) ** 2
            uu += value * value
            if with_direction:
                t_count = _add_row(t, t_count, j, a, place, value)
        uv += u[0][first + j]
        for place in t[2][:t_count]:
            tt += t[0][place] ** 2
            ut += t[0][place] * _entry(u, j, place)
        tv += _entry(t, j, first + j)
        for k in range(a[0][first + j], a[0][first + j + 1]):
            at += a[2][k] * _entry(t, j, a[1][k])
    return np.array([ee, uv, uu, ut, tt, tv, at])


@inlined
def _keep_largest(sizes: np.ndarray, places: np.ndarray, count: int, keep: int) -> None:
    """Move the `keep` largest of the first `count` sizes to the front, by Hoare's selection."""
    low, high = 0, count - 1
    while low < high and keep < count:
        pivot, i, j = sizes[(low + high) // 2], low, high
        while i <= j:
            while sizes[i] > pivot:
                i += 1
            while sizes[j] < pivot:
                j -= 1
            if i <= j:
                sizes[i], sizes[j], places[i], places[j] = sizes[j], sizes[i], places[j], places[i]
                i, j = i + 1, j - 1
        if keep <= j:
            high = j
        elif keep >= i:
            low = i
        else:
            return


@compiled
def step_and_drop(
    a: Csr, x: Csr, first: int, scale: float, length: float, pull: float, max_fill: int, drop_tol: float
) -> Csr:
    """scale·X + length·I − pull·A·X, keeping in each column the diagonal and at most `max_fill` other entries.

    Those are the largest of the entries above `drop_tol` times the mean size of the column's nonzeros.
    """
    n, width = len(a[0]) - 1, len(x[0]) - 1
    z, sizes = _scratch(n), np.empty(n)
    pointers = np.zeros(width + 1, np.int64)
    indices, values = np.empty(width * (max_fill + 1), np.int32), np.empty(width * (max_fill + 1))
    for j in range(width):
        count = _add_row(z, _multiply(z, a, x, j, -pull), j, x, j, scale)
        count = _add(z, count, j, first + j, length)
        total, nonzeros = 0.0, 0
        for place in z[2][:count]:
            total += abs(z[0][place])
            nonzeros += z[0][place] != 0
        threshold, kept = drop_tol * total / max(nonzeros, 1), 0
        for place in z[2][:count]:
            if abs(z[0][place]) > threshold and place != first + j:
                sizes[kept], z[2][kept] = abs(z[0][place]), place
                kept += 1
        _keep_largest(sizes, z[2], kept, max_fill)
        kept = min(kept, max_fill)
        z[2][kept] = first + j
        for k in range(kept + 1):
            indices[pointers[j] + k], values[pointers[j] + k] = z[2][k], z[0][z[2][k]]
        pointers[j + 1] = pointers[j] + kept + 1
    return pointers, indices[: pointers[-1]], values[: pointers[-1]]
