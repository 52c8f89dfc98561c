"""A supernode's share of each pass of a solve, for a single column. Vectors run down the factor's columns."""

from __future__ import annotations

from typing import Any

from dmincos.kernels.compiling import inlined
from dmincos.kernels.dense.addresses import ALL_LANES, LANES, Address, Places, at, load_some, prefetch, store_some
from dmincos.kernels.simd import fma, lane_sum

_GROUP = 4  # columns that are read side by side
_NARROW = 8  # columns, up to which vectors do not repay gathering the rows


@inlined
def _fetch_ahead(column: Address, i: int, m: int) -> None:
    """The same rows of the next group."""
    for k in range(_GROUP, 2 * _GROUP):
        prefetch(at(column, k * m + i))


@inlined
def _group(block: Address, j: int, c: int, m: int) -> tuple[tuple[int, ...], tuple[Address, ...]]:
    """The columns from j on, and their addresses. The last is repeated where there are too few."""
    k, p, q = min(j + 1, c - 1), min(j + 2, c - 1), min(j + 3, c - 1)
    return (j, k, p, q), (at(block, j * m), at(block, k * m), at(block, p * m), at(block, q * m))


@inlined
def _factors(own: Address, columns: tuple[int, ...], flush: float) -> tuple[float, float, float, float]:
    j, k, p, q = columns
    a, b, d, e = own[j] + flush, own[k] * (k > j) + flush, own[p] * (p > k) + flush, own[q] * (q > p) + flush
    return a - flush, b - flush, d - flush, e - flush


@inlined
def _add_group(starts: Any, factors: Any, i: int, some: int, sums: Address) -> None:
    (first, second, third, fourth), (a, b, d, e) = starts, factors
    total = fma(a, load_some(at(first, i), some), load_some(at(sums, i), ALL_LANES))
    other = fma(d, load_some(at(third, i), some), b * load_some(at(second, i), some))
    store_some(at(sums, i), ALL_LANES, fma(e, load_some(at(fourth, i), some), total) + other)


@inlined
def _dot_group(starts: Any, i: int, some: int, gathered: Address, totals: Any) -> Any:
    row = load_some(at(gathered, i), some)
    return (
        fma(row, load_some(at(starts[0], i), some), totals[0]),
        fma(row, load_some(at(starts[1], i), some), totals[1]),
        fma(row, load_some(at(starts[2], i), some), totals[2]),
        fma(row, load_some(at(starts[3], i), some), totals[3]),
    )


@inlined
def forward(block: Address, rows: Places, c: int, m: int, flush: float, x: Address, sums: Address) -> None:
    """Pass one column forward through a supernode. `sums` has room for the rows, in whole vectors."""
    own = at(x, rows[0])
    if c <= _NARROW:
        j = (c - 1) // _GROUP * _GROUP
        while j >= 0:  # each group's own rows are overwritten only after their use
            columns, (first, second, third, fourth) = _group(block, j, c, m)
            (a, b, d, e), i = _factors(own, columns, flush), j
            own[j] = own[columns[1]] = own[columns[2]] = own[columns[3]] = 0.0
            while i < m:
                x[rows[i]] += (a * first[i] + b * second[i]) + (d * third[i] + e * fourth[i])
                i += 1
            j -= _GROUP
        return
    for i in range(0, m, LANES):
        store_some(at(sums, i), ALL_LANES, load_some(sums, 0))
    for j in range(0, c, _GROUP):
        columns, starts = _group(block, j, c, m)
        factors, i = _factors(own, columns, flush), j // LANES * LANES
        while i + LANES <= m:
            _fetch_ahead(starts[0], i, m)
            _add_group(starts, factors, i, ALL_LANES, sums)
            i += LANES
        if i < m:
            _add_group(starts, factors, i, (1 << (m - i)) - 1, sums)
    for j in range(c):
        own[j] = 0.0
    for i in range(m):
        x[rows[i]] += sums[i]


@inlined
def backward(block: Address, rows: Places, c: int, m: int, flush: float, x: Address, gathered: Address) -> None:
    own = at(x, rows[0])
    for i in range(m if c > _NARROW else 0):
        gathered[i] = x[rows[i]]
    for j in range(0, c, _GROUP):
        (_, k, p, q), (first, second, third, fourth) = _group(block, j, c, m)
        a = b = d = e = 0.0
        if c <= _NARROW:
            i = m - 1
            while i >= j:  # the rows that were found last are wanted last
                known = x[rows[i]]
                a, b, d, e = a + known * first[i], b + known * second[i], d + known * third[i], e + known * fourth[i]
                i -= 1
        else:
            zero, starts, i = load_some(gathered, 0), (first, second, third, fourth), j
            totals = zero, zero, zero, zero
            while i + LANES <= m:
                _fetch_ahead(first, i, m)
                totals, i = _dot_group(starts, i, ALL_LANES, gathered, totals), i + LANES
            totals = _dot_group(starts, i, (1 << (m - i)) - 1, gathered, totals)
            a, b, d, e = lane_sum(totals[0]), lane_sum(totals[1]), lane_sum(totals[2]), lane_sum(totals[3])
        own[j], own[k], own[p], own[q] = a + flush - flush, b + flush - flush, d + flush - flush, e + flush - flush
