"""The innermost steps of dense work, each held in registers: a tile of a product, a triangular solve or a transpose.

Blocks are column-major, and are given as an address and the distance between their columns. Every shape has code of
its own, since most fronts are only a few tiles large.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from dmincos.kernels.dense.addresses import (
    LANES,
    VECTOR,
    broadcast,
    emit_fma,
    emit_load,
    emit_store,
    emit_stores_of_first,
    first_lanes,
    for_each_case,
)
from dmincos.kernels.simd import has_wide_registers, transposed_square

_VECTORS, WIDTH = (3, 8) if has_wide_registers() else (1, 6)
HEIGHT = _VECTORS * LANES
_INDEX = ir.IntType(64)
_ADDRESS = types.CPointer(types.float64)


def _entry(builder: Any, start: Any, row: int, column: int, stride: Any) -> Any:
    return builder.gep(start, [builder.add(_INDEX(row), builder.mul(_INDEX(column), stride))])


@intrinsic
def multiply_tile(typing: Any, target: Any, left: Any, right: Any, shape: Any, sign: Any, keep: Any) -> Any:
    """target = sign·left·right, plus its old value if `keep`. It may overlap them, since it is written last.

    `shape` is the rows, up to HEIGHT; the columns, up to WIDTH; and the terms. `right` has two distances: between its
    rows, and between its columns.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        (c, c_stride), (a, a_stride), (b, b_down, b_across), (rows, columns, terms) = (
            cgutils.unpack_tuple(builder, each) for each in arguments[:4]
        )
        whole, rest = builder.udiv(rows, _INDEX(LANES)), builder.urem(rows, _INDEX(LANES))
        tail, factor = first_lanes(builder, rest), broadcast(builder, arguments[4])

        def tile(case: int) -> None:
            (kind, last), totals = divmod(case, WIDTH), dict[Any, Any]()
            masks = [None] * (kind // 2) + [tail] * (kind % 2)
            for j in range(last + 1):
                totals |= {(i, j): cgutils.alloca_once_value(builder, VECTOR(None)) for i in range(len(masks))}
            with cgutils.for_range(builder, terms) as loop:
                column, row = (builder.gep(p, [builder.mul(loop.index, s)]) for p, s in ((a, a_stride), (b, b_down)))
                parts = [emit_load(builder, builder.gep(column, [_INDEX(LANES * i)]), m) for i, m in enumerate(masks)]
                for (i, j), total in totals.items():
                    number = broadcast(builder, builder.load(_entry(builder, row, 0, j, b_across)))
                    builder.store(emit_fma(builder, parts[i], number, builder.load(total)), total)
            places = {(i, j): _entry(builder, c, LANES * i, j, c_stride) for i, j in totals}
            with builder.if_else(arguments[5]) as branches:
                for branch, is_kept in zip(branches, (True, False)):
                    with branch:
                        for (i, j), total in totals.items():
                            old = emit_load(builder, places[i, j], masks[i]) if is_kept else VECTOR(None)
                            builder.store(emit_fma(builder, factor, builder.load(total), old), total)
            stores = [(masks[i], places[i, j], builder.load(total)) for (i, j), total in totals.items()]
            for _, place, value in (each for each in stores if not each[0]):
                emit_store(builder, place, value)
            if masks[-1]:
                emit_stores_of_first(builder, rest, [each[1:] for each in stores if each[0]])

        is_ragged = builder.zext(builder.icmp_unsigned("!=", rest, _INDEX(0)), _INDEX)
        kind = builder.add(builder.add(whole, whole), is_ragged)
        case = builder.add(builder.mul(kind, _INDEX(WIDTH)), builder.sub(columns, _INDEX(1)))
        for_each_case(builder, case, range(WIDTH, (2 * _VECTORS + 1) * WIDTH), tile)

    block, turnable = types.Tuple((_ADDRESS, types.int64)), types.Tuple((_ADDRESS, types.int64, types.int64))
    return types.void(block, block, turnable, types.UniTuple(types.int64, 3), types.float64, types.boolean), emit


@intrinsic
def divide_strip(typing: Any, block: Any, lower: Any, stride: Any, rows: Any, columns: Any) -> Any:
    """block = block·L⁻ᵀ by substitution, for up to WIDTH columns. L's diagonal is held as its reciprocals."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        x, triangle, step, height, width = arguments

        def strip(count: int) -> None:
            with cgutils.for_range_slice(builder, _INDEX(0), height, _INDEX(LANES)) as (first, _):
                left = builder.sub(height, first)
                is_last = builder.icmp_signed("<", left, _INDEX(LANES))
                mask = first_lanes(builder, used := builder.select(is_last, left, _INDEX(LANES)))
                places = [_entry(builder, builder.gep(x, [first]), 0, j, step) for j in range(count)]
                found = [emit_load(builder, place, mask) for place in places]
                for j in range(count):
                    column = (builder.load(_entry(builder, triangle, i, j, step)) for i in range(j, count))
                    found[j] = builder.fmul(found[j], broadcast(builder, next(column)))
                    for i, number in enumerate(column, j + 1):
                        found[i] = emit_fma(builder, broadcast(builder, builder.fneg(number)), found[j], found[i])
                emit_stores_of_first(builder, used, list(zip(places, found)))

        for_each_case(builder, width, range(1, WIDTH + 1), strip)

    return types.void(_ADDRESS, _ADDRESS, types.int64, types.int64, types.int64), emit


@intrinsic
def transpose_tile(typing: Any, target: Any, source: Any, shape: Any) -> Any:
    """target = sourceᵀ. `shape` is the source's, up to LANES each way. The two may be the same."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        (to, to_stride), (start, stride), (rows, columns) = (cgutils.unpack_tuple(builder, each) for each in arguments)

        def used(k: int, count: Any, lanes: Any) -> Any:
            return builder.select(builder.icmp_signed("<", _INDEX(k), count), lanes, _INDEX(0))

        masks = [first_lanes(builder, used(j, columns, rows)) for j in range(LANES)]
        square = [emit_load(builder, _entry(builder, start, 0, j, stride), mask) for j, mask in enumerate(masks)]
        for i, row in enumerate(transposed_square(builder, square)):
            emit_stores_of_first(builder, used(i, rows, columns), [(_entry(builder, to, 0, i, to_stride), row)])

    block = types.Tuple((_ADDRESS, types.int64))
    return types.void(block, block, types.UniTuple(types.int64, 2)), emit
