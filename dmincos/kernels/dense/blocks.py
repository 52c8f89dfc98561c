"""Products, Cholesky factors and triangles of column-major blocks, in place and without the overhead of a library.

A triangle L is held with the reciprocals of its diagonal.
"""

from __future__ import annotations

import math

from dmincos.kernels.compiling import inlined, linked
from dmincos.kernels.dense.addresses import HAS_MASKS, LANES, Address, at
from dmincos.kernels.dense.tiles import HEIGHT, WIDTH, divide_strip, multiply_tile, transpose_tile

Block = tuple[Address, int]  # with the distance between its columns
Turnable = tuple[Address, int, int]  # with that between its rows, and then its columns

# The rows and terms of the left factor that stay in cache while every column passes. A product may overwrite its
# factors only if it has no more terms than this, and is neither kept nor lower.
BAND, MOST_TERMS = 96, 384
_QUICKEST_TERMS = MOST_TERMS if HAS_MASKS else 96  # CPUs without AVX-512 have smaller caches


@linked
def _multiply(
    c: Address,
    c_stride: int,
    a: Address,
    a_stride: int,
    b: Address,
    b_down: int,
    b_across: int,
    rows: int,
    columns: int,
    terms: int,
    sign: float,
    is_kept: int,
    is_lower: int,
) -> None:
    keep = is_kept > 0
    most = _QUICKEST_TERMS if keep or is_lower or terms > MOST_TERMS else MOST_TERMS
    while terms > 0:
        top, depth = 0, min(terms, most)
        while top < rows:
            bottom = min(top + BAND, rows) if depth > 24 else rows
            for j in range(0, min(columns, bottom) if is_lower else columns, WIDTH):
                width, factors = min(WIDTH, columns - j), (at(b, j * b_across), b_down, b_across)
                for i in range(max(top, j) if is_lower else top, bottom, HEIGHT):
                    tile = min(HEIGHT, bottom - i), width, depth
                    multiply_tile((at(c, i + j * c_stride), c_stride), (at(a, i), a_stride), factors, tile, sign, keep)
            top = bottom
        a, b, terms, keep = at(a, depth * a_stride), at(b, depth * b_down), terms - depth, True


@inlined
def multiply(
    target: Block,
    left: Block,
    right: Turnable,
    shape: tuple[int, int, int],
    sign: float,
    keep: bool,
    is_lower: bool = False,
) -> None:
    """target = sign·left·right, plus its old value if `keep`. `shape` is its rows and columns, and the terms of a sum.

    If `is_lower`, most of the target above its diagonal is left alone.
    """
    _multiply(*(target + left + right + shape + (sign, keep, is_lower)))


@linked
def _divide_strip(block: Address, lower: Address, stride: int, rows: int, columns: int) -> None:
    divide_strip(block, lower, stride, rows, columns)


@linked
def trsm(block: Address, lower: Address, stride: int, rows: int, columns: int) -> None:
    """block = block·L⁻ᵀ."""
    for j in range(0, columns, WIDTH):
        width, strip = min(WIDTH, columns - j), at(block, j * stride)
        if j:
            multiply((strip, stride), (block, stride), (at(lower, j), stride, 1), (rows, width, j), -1.0, keep=True)
        _divide_strip(strip, at(lower, j * stride + j), stride, rows, width)


@linked
def cholesky(block: Address, stride: int, rows: int, columns: int) -> int:
    """Factor the top square, and divide the rows below it. Returns the place of a pivot that is not positive, or -1."""
    for first in range(0, columns, WIDTH):
        width, beside, corner = min(WIDTH, columns - first), at(block, first), at(block, first * stride + first)
        if first:
            multiply(
                (corner, stride), (beside, stride), (beside, stride, 1), (rows - first, width, first), -1.0, keep=True
            )
        for j in range(width):
            column = at(corner, j * stride)
            if not 0 < column[j] < math.inf:
                return first + j
            column[j] = scale = 1 / math.sqrt(column[j])
            for i in range(width - 1, j, -1):
                column[i] = number = column[i] * scale
                for k in range(width - 1, i - 1, -1):
                    corner[i * stride + k] -= number * column[k]
        _divide_strip(at(corner, width), corner, stride, rows - first - width, width)
    return -1


@linked
def invert(lower: Address, stride: int, size: int) -> None:
    """L = L⁻¹, from the last columns back. What lies above the diagonal must be zero, but for `cholesky`'s traces."""
    for first in range((size - 1) // WIDTH * WIDTH, -1, -WIDTH):
        width, corner = min(WIDTH, size - first), at(lower, first * stride + first)
        for j in range(width - 1, -1, -1):
            column = at(corner, j * stride)
            for i in range(width - 1, j, -1):
                total, corner[i * stride + j] = 0.0, 0.0
                for k in range(i, j, -1):
                    total += corner[k * stride + i] * column[k]
                column[i] = -total * column[j]
        rows = size - first - width
        if rows > 0:
            below, later = at(corner, width), at(corner, width * stride + width)
            for i in range((rows - 1) // HEIGHT * HEIGHT, -1, -HEIGHT):
                shape = min(HEIGHT, rows - i), width, min(i + HEIGHT, rows)
                multiply((at(below, i), stride), (at(later, i), stride), (below, 1, stride), shape, 1.0, keep=False)
            multiply((below, stride), (below, stride), (corner, 1, stride), (rows, width, width), -1.0, keep=False)


@inlined
def times_negated_triangle(block: Address, lower: Address, stride: int, rows: int, columns: int) -> None:
    """block = −block·T, for a lower triangle T with zeros above."""
    for j in range(0, columns, WIDTH):
        strip, shape = (at(block, j * stride), stride), (rows, min(WIDTH, columns - j), columns - j)
        multiply(strip, strip, (at(lower, j * stride + j), 1, stride), shape, -1.0, keep=False)


@linked
def transpose(to: Address, to_stride: int, start: Address, stride: int, rows: int, columns: int) -> None:
    """The rows and columns are the source's."""
    for j in range(0, columns, LANES):
        width = min(LANES, columns - j)
        for i in range(0, rows, LANES):
            shape = min(LANES, rows - i), width
            transpose_tile((at(to, j + i * to_stride), to_stride), (at(start, i + j * stride), stride), shape)


@inlined
def clear(start: Address, count: int) -> None:
    for k in range(count):
        start[k] = 0.0
