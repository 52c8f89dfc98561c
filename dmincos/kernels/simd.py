"""One row of a panel as a Numba value: an LLVM vector, which LLVM maps to whatever the CPU has.

A panel is a C-ordered n × W array. Kernels learn W at compile time from the length of a tuple, ``lanes``.
"""

from __future__ import annotations

import operator
from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, overload, register_model

OFFSET_UNIT = 16
SQUARE = 8
_INT32 = ir.IntType(32)


def has_wide_registers() -> bool:
    """Whether the CPU has AVX-512.

    AVX-512 holds 256 doubles in registers, and other CPUs 64. A kernel that needs more runs several times slower.
    """
    return "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2]


class Row(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype = dtype
        self.width = width
        super().__init__(name=f"Row({dtype}, {width})")


def _vector(row: Row) -> ir.VectorType:
    return ir.VectorType(ir.FloatType() if row.dtype == types.float32 else ir.DoubleType(), row.width)


@register_model(Row)
class _RowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, row: Row) -> None:
        super().__init__(manager, row, _vector(row))


def _convert(context: Any, builder: Any, value: Any, source: Any, target: Row) -> Any:
    """Broadcast a scalar, or change a row's precision."""
    vector = _vector(target)
    if not isinstance(source, Row):
        scalar = context.cast(builder, value, source, target.dtype)
        first = builder.insert_element(vector(ir.Undefined), scalar, _INT32(0))
        return builder.shuffle_vector(first, first, ir.VectorType(_INT32, target.width)(None))
    if source == target:
        return value
    return (builder.fpext if target.dtype == types.float64 else builder.fptrunc)(value, vector)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, row: Row) -> Any:
    panel = context.make_array(signature.args[0])(context, builder, arguments[0])
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    start = builder.gep(panel.data, [builder.mul(index, index.type(row.width))])
    return builder.bitcast(start, _vector(row).as_pointer())


@intrinsic
def load(typing: Any, panel: Any, index: Any, lanes: Any) -> Any:
    """Row `index` of a panel. There is no bounds check."""
    row = Row(panel.dtype, len(lanes))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, row)
        return builder.load(address, align=row.dtype.bitwidth // 8)

    return (row(panel, index, lanes), emit) if panel.layout == "C" else None


@intrinsic
def load_entries(typing: Any, entries: Any, first: Any, lanes: Any) -> Any:
    """A row that may start at any entry."""
    row = Row(entries.dtype, len(lanes))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = _address(context, builder, signature, arguments, Row(row.dtype, 1))
        return builder.load(builder.bitcast(start, _vector(row).as_pointer()), align=row.dtype.bitwidth // 8)

    return (row(entries, first, lanes), emit) if entries.layout == "C" else None


@intrinsic
def load_offset(typing: Any, panel: Any, offset: Any, lanes: Any) -> Any:
    """Row ``offset / OFFSET_UNIT``. For the usual widths, the CPU's addressing then does the scaling for free."""
    row = Row(panel.dtype, len(lanes))
    row_bytes = row.width * row.dtype.bitwidth // 8

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(panel)(context, builder, arguments[0]).data
        index = context.cast(builder, arguments[1], offset, types.uintp)
        distance = builder.udiv(builder.mul(index, index.type(row_bytes)), index.type(OFFSET_UNIT))
        start = builder.gep(builder.bitcast(data, ir.IntType(8).as_pointer()), [distance])
        return builder.load(builder.bitcast(start, _vector(row).as_pointer()), align=row.dtype.bitwidth // 8)

    return (row(panel, offset, lanes), emit) if panel.layout == "C" else None


@intrinsic
def store(typing: Any, panel: Any, index: Any, value: Any) -> Any:
    """Write a row, in the panel's precision."""
    row = Row(panel.dtype, value.width)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, row)
        builder.store(_convert(context, builder, arguments[2], value, row), address, align=row.dtype.bitwidth // 8)

    return (types.void(panel, index, value), emit) if panel.layout == "C" else None


def transposed_square(builder: Any, square: list[Any]) -> list[Any]:
    mask = ir.VectorType(_INT32, SQUARE)
    for bit in (1, 2, 4):  # swap this bit of the row's number with that of the lane's
        low = mask([j + SQUARE - bit if j & bit else j for j in range(SQUARE)])
        high = mask([j + SQUARE if j & bit else j + bit for j in range(SQUARE)])
        pairs = ((square[a & ~bit], square[a | bit], high if a & bit else low) for a in range(SQUARE))
        square = [builder.shuffle_vector(*pair) for pair in pairs]
    return square


def _transposer(is_streaming: bool) -> Any:
    @intrinsic
    def transpose_square(typing: Any, source: Any, rows: Any, i: Any, target: Any, columns: Any, k: Any) -> Any:
        """target[columns[k + b], i + a] = source[rows[i + a], k + b] for a, b < SQUARE, by shuffles in registers."""

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            def array(number: int) -> Any:
                return context.make_array(signature.args[number])(context, builder, arguments[number])

            def addresses(matrix: Any, indices: Any, first: Any, start: Any) -> Iterator[Any]:
                for offset in range(SQUARE):
                    index = builder.load(builder.gep(indices.data, [builder.add(first, first.type(offset))]))
                    entry = builder.add(builder.mul(index, builder.extract_value(matrix.shape, 1)), start)
                    yield builder.bitcast(
                        builder.gep(matrix.data, [entry]), _vector(Row(types.float64, SQUARE)).as_pointer()
                    )

            square = [builder.load(at, align=8) for at in addresses(array(0), array(1), arguments[2], arguments[5])]
            square = transposed_square(builder, square)
            for row, at in zip(square, addresses(array(3), array(4), arguments[5], arguments[2])):
                stored = builder.store(row, at, align=64 if is_streaming else 8)
                if is_streaming:
                    stored.set_metadata("nontemporal", builder.module.add_metadata([_INT32(1)]))

        matrix, indices = types.float64[:, ::1], types.int64[::1]
        return types.void(matrix, indices, types.int64, matrix, indices, types.int64), emit

    return transpose_square


transpose_square = _transposer(is_streaming=False)
stream_square = _transposer(is_streaming=True)  # to whole cache lines, which it writes without first reading them


@intrinsic
def filled(typing: Any, panel: Any, value: Any, lanes: Any) -> Any:
    """A scalar, or a row of any precision, as a row in the precision of `panel`."""
    row = Row(panel.dtype, len(lanes))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _convert(context, builder, arguments[1], value, row)

    return row(panel, value, lanes), emit


def _multiply_add(instruction: str) -> Any:
    @intrinsic
    def multiply_add(typing: Any, left: Any, right: Any, addend: Any) -> Any:
        """left·right + addend in the addend's precision. Factors may be scalars."""

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            vector = _vector(addend)
            name = f"llvm.{instruction}.v{addend.width}f{addend.dtype.bitwidth}"
            function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(vector, [vector] * 3), name)
            rows = [_convert(context, builder, *pair, addend) for pair in zip(arguments, signature.args)]
            return builder.call(function, rows)

        return addend(left, right, addend), emit

    return multiply_add


fma = _multiply_add("fmuladd")  # fused where the CPU can
exact_fma = _multiply_add("fma")  # rounded once on any CPU


@intrinsic
def lane_sum(typing: Any, row: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _vector(row)
        name = f"llvm.vector.reduce.fadd.v{row.width}f{row.dtype.bitwidth}"
        kind = ir.FunctionType(vector.element, [vector.element, vector])
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(function, [vector.element(0), arguments[0]], fastmath=("reassoc",))

    return row.dtype(row), emit


def _define(python_operator: Any, instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        row = left if isinstance(left, Row) else right

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            rows = [_convert(context, builder, *pair, row) for pair in zip(arguments, signature.args)]
            return getattr(builder, instruction)(*rows)

        return row(left, right), emit

    @overload(python_operator, jit_options={"forceinline": True})
    def select(left, right):  # type: ignore[no-untyped-def]  # Numba compares annotations with the lambda's
        if isinstance(left, Row) or isinstance(right, Row):
            return lambda left, right: apply(left, right)
        return None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
