"""Addresses inside arrays, and vectors of eight numbers of which only some lanes touch memory.

A set of lanes is a whole number, with one bit for each. Nothing here checks a bound.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from dmincos.kernels.simd import Row, has_wide_registers

# Addresses of float64, int32 and uint8 numbers, which are indexed like arrays.
Address: TypeAlias = Any
Places: TypeAlias = Any
Bytes: TypeAlias = Any

LANES = 8
ALL_LANES = 2**LANES - 1
HAS_MASKS = has_wide_registers()  # else `store_some` is quick only for all lanes, and `load_spread` never
VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_MASK, _INT32 = ir.VectorType(ir.IntType(1), LANES), ir.IntType(32)


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [each.type for each in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def mask_of(builder: Any, lanes: Any) -> Any:
    return builder.bitcast(builder.trunc(lanes, ir.IntType(LANES)), _MASK)


def first_lanes(builder: Any, count: Any) -> Any:
    return mask_of(builder, builder.sub(builder.shl(count.type(1), count), count.type(1)))


def emit_load(builder: Any, address: Any, mask: Any = None) -> Any:
    address = builder.bitcast(address, VECTOR.as_pointer())
    if mask is None:
        return builder.load(address, align=8)
    return _call(builder, "llvm.masked.load.v8f64.p0", VECTOR, address, _INT32(8), mask, VECTOR(None))


def emit_store(builder: Any, address: Any, value: Any, mask: Any = None) -> None:
    address = builder.bitcast(address, VECTOR.as_pointer())
    if mask is None:
        builder.store(value, address, align=8)
    else:
        _call(builder, "llvm.masked.store.v8f64.p0", ir.VoidType(), value, address, _INT32(8), mask)


def for_each_case(builder: Any, number: Any, cases: Iterable[int], emit: Callable[[int], None]) -> None:
    after = builder.append_basic_block()
    switch = builder.switch(number, after)
    for case in cases:
        switch.add_case(number.type(case), block := builder.append_basic_block())
        builder.position_at_end(block)
        emit(case)
        builder.branch(after)
    builder.position_at_end(after)


def emit_stores_of_first(builder: Any, count: Any, stores: list[tuple[Any, Any]]) -> None:
    """That many lanes of each value, at its address. Without AVX-512, a masked store can cost as much as a tile."""

    def plainly(size: int) -> None:
        for address, value in stores:
            part = builder.shuffle_vector(value, value, ir.VectorType(_INT32, size)(list(range(size))))
            builder.store(part, builder.bitcast(address, part.type.as_pointer()), align=8)

    if not HAS_MASKS:
        for_each_case(builder, count, range(1, LANES + 1), plainly)
    for address, value in stores if HAS_MASKS else ():
        emit_store(builder, address, value, first_lanes(builder, count))


def emit_fma(builder: Any, left: Any, right: Any, addend: Any) -> Any:
    return _call(builder, "llvm.fmuladd.v8f64", VECTOR, left, right, addend)


def broadcast(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(VECTOR(ir.Undefined), scalar, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, LANES)(None))


@intrinsic
def at(typing: Any, start: Any, index: Any) -> Any:
    """The address of an array's entry, or of one so far on from another address."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        is_array = isinstance(start, types.Array)
        first = context.make_array(start)(context, builder, arguments[0]).data if is_array else arguments[0]
        return builder.gep(first, [arguments[1]])

    return types.CPointer(start.dtype)(start, types.int64), emit


@intrinsic
def load_some(typing: Any, address: Any, lanes: Any) -> Any:
    """The other lanes are zero."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit_load(builder, arguments[0], mask_of(builder, arguments[1]))

    return Row(types.float64, LANES)(address, types.int64), emit


@intrinsic
def load_spread(typing: Any, address: Any, lanes: Any) -> Any:
    """Consecutive numbers, one for each of those lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        mask = mask_of(builder, arguments[1])
        return _call(builder, "llvm.masked.expandload.v8f64", VECTOR, arguments[0], mask, VECTOR(None))

    return Row(types.float64, LANES)(address, types.int64), emit


@intrinsic
def store_some(typing: Any, address: Any, lanes: Any, row: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        emit_store(builder, arguments[0], arguments[2], mask_of(builder, arguments[1]))

    return types.void(address, types.int64, row), emit


@intrinsic
def lane_count(typing: Any, lanes: Any) -> Any:
    return types.int64(types.int64), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])


@intrinsic
def prefetch(typing: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        wanted = builder.bitcast(arguments[0], ir.IntType(8).as_pointer())
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), wanted, *map(_INT32, (0, 3, 1)))

    return types.void(address), emit
