"""BᵀB for a sparse B, with every rounding carried along as in `compensated`, and an entry wherever it has a term."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from dmincos.kernels.compiling import compiled
from dmincos.kernels.csr_checks import Compressed, compressed
from dmincos.kernels.dense.addresses import at
from dmincos.kernels.simd import exact_fma, filled, lane_sum

_ONE = (0,)


@compiled
def _count(rows: Compressed, columns: Compressed, marks: np.ndarray, counts: np.ndarray) -> None:
    pointers, others, mark = at(rows[0], 0), at(rows[1], 0), at(marks, 0)
    for j in range(len(marks)):
        for k in range(columns[0][j], columns[0][j + 1]):
            count = 0
            for place in range(pointers[columns[1][k]], pointers[columns[1][k] + 1]):
                count, mark[others[place]] = count + (mark[others[place]] != j), j
            counts[j] += count


@compiled
def _fill(
    rows: Compressed, columns: Compressed, marks: np.ndarray, sums: np.ndarray, out: Compressed, lost: np.ndarray
) -> bool:
    """Fill in BᵀB, and return whether all was exact.

    Column j goes to the next free place of each row, so that rows come out sorted.

    `out[0]` starts as the pointers, and `lost` gets what each entry lacks of its carried sum.
    """
    pointers, others, values, cursors = at(rows[0], 0), at(rows[1], 0), at(rows[2], 0), at(out[0], 0)
    mark, met, high, low, is_exact = at(marks[0], 0), at(marks[1], 0), at(sums[0], 0), at(sums[1], 0), True
    for j in range(len(sums[0])):
        count = 0
        for k in range(columns[0][j], columns[0][j + 1]):
            factor = columns[2][k]
            for place in range(pointers[columns[1][k]], pointers[columns[1][k] + 1]):
                i, term = others[place], factor * values[place]
                met[count], count, mark[i] = i, count + (mark[i] != j), j
                total = high[i] + term
                share = total - high[i]
                of_sum = (high[i] - (total - share)) + (term - share)
                of_term = lane_sum(exact_fma(factor, values[place], filled(sums, -term, _ONE)))
                high[i], low[i], is_exact = (
                    total,
                    low[i] + (of_sum + of_term),
                    is_exact & (of_sum == 0) & (of_term == 0),
                )
        for k in range(count):
            i = met[k]
            place, total = cursors[i], high[i] + low[i]
            share = total - high[i]
            at(out[1], place)[0], at(out[2], place)[0] = j, total
            at(lost, place)[0] = abs((high[i] - (total - share)) + (low[i] - share))
            cursors[i], high[i], low[i] = place + 1, 0.0, 0.0
    return is_exact


def sparse_gram(tall: sp.csr_array) -> tuple[sp.csr_array, sp.csr_array | None]:
    """BᵀB; and the size of each entry's last rounding, unless there was no rounding at all."""
    n, turned = tall.shape[1], tall.tocsc()
    rows, columns = compressed(tall), compressed(turned)
    pointers = np.zeros(n + 1, np.int64)
    _count(rows, columns, np.full(n, -1), pointers[1:])
    pointers = pointers.cumsum()
    kind = np.int32 if max(size := int(pointers[-1]), n) < 2**31 else np.int64
    indices, values, lost = np.empty(size, kind), np.empty(size), np.empty(size)
    is_exact = _fill(rows, columns, np.full((2, n + 1), -1), np.zeros((2, n)), (pointers.copy(), indices, values), lost)
    gram = sp.csr_array((values, indices, pointers.astype(kind)), (n, n))
    return gram, None if is_exact else sp.csr_array((lost, gram.indices, gram.indptr), (n, n))
