"""The inner product of a supernodal solve: up to six rows of a panel, held in registers, from many others."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from dmincos.kernels.simd import has_wide_registers

HEIGHT = 6
_INDEX, _BYTES = ir.IntType(64), ir.IntType(8).as_pointer()


@intrinsic
def combine(
    typing: Any,
    lanes: Any,
    panel: Any,
    rows: Any,
    targets: Any,
    sources: Any,
    values: Any,
    at: Any,
    keep: Any,
    flush: Any,
) -> Any:
    """panel[rows[t]] = Σ values[at[0] + a·at[1] + b·at[2]]·panel[rows[s]], plus its old value if `keep`.

    t is the a-th of the range `targets`, which is at most HEIGHT long, and s the b-th of the range `sources`.
    The values at[3] on are prefetched, and at[4] further for each source.
    Adding and subtracting `flush` rounds a fading column to zero before it turns subnormal, and slow.
    """
    width = len(lanes)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        # Six rows of 32 lanes fill 24 of AVX-512's registers. Other CPUs take 8 lanes at a time.
        chunk = min(width, 32 if has_wide_registers() else 8)
        vector = ir.VectorType(ir.DoubleType(), chunk)
        fused = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{chunk}f64"
        )
        hints = ir.FunctionType(ir.VoidType(), [_BYTES, *[ir.IntType(32)] * 3])
        prefetch = cgutils.get_or_insert_function(builder.module, hints, "llvm.prefetch.p0")
        data, indices, numbers = (
            context.make_array(signature.args[k])(context, builder, arguments[k]).data for k in (1, 2, 5)
        )
        (first_target, last_target), (first_source, last_source), (start, across, along, ahead, pace) = (
            cgutils.unpack_tuple(builder, arguments[k]) for k in (3, 4, 6)
        )

        def spread(scalar: Any) -> Any:
            first = builder.insert_element(vector(ir.Undefined), scalar, ir.IntType(32)(0))
            return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), chunk)(None))

        def row(index: Any, lane: int) -> Any:
            number = builder.zext(builder.load(builder.gep(indices, [index])), _INDEX)
            entry = builder.add(builder.mul(number, _INDEX(width)), _INDEX(lane))
            return builder.bitcast(builder.gep(data, [entry]), vector.as_pointer())

        def strip(height: int, lane: int) -> None:
            totals = [cgutils.alloca_once_value(builder, spread(arguments[8])) for _ in range(height)]
            with cgutils.for_range(builder, builder.sub(last_source, first_source)) as loop:
                source = builder.load(row(builder.add(first_source, loop.index), lane), align=8)
                column = builder.gep(numbers, [builder.add(start, builder.mul(loop.index, along))])
                if not lane:
                    wanted = builder.bitcast(
                        builder.gep(column, [builder.add(ahead, builder.mul(loop.index, pace))]), _BYTES
                    )
                    builder.call(prefetch, [wanted, *map(ir.IntType(32), (0, 3, 1))])
                for a, total in enumerate(totals):
                    factor = spread(builder.load(builder.gep(column, [builder.mul(across, _INDEX(a))])))
                    builder.store(builder.call(fused, [factor, source, builder.load(total)]), total)
            for a, total in enumerate(totals):
                target = row(builder.add(first_target, _INDEX(a)), lane)
                with builder.if_then(arguments[7]):
                    builder.store(builder.fadd(builder.load(total), builder.load(target, align=8)), total)
                builder.store(builder.fsub(builder.load(total), spread(arguments[8])), target, align=8)

        after = builder.append_basic_block()
        switch = builder.switch(builder.sub(last_target, first_target), after)
        for height in range(1, HEIGHT + 1):
            switch.add_case(_INDEX(height), case := builder.append_basic_block())
            builder.position_at_end(case)
            for lane in range(0, width, chunk):
                strip(height, lane)
            builder.branch(after)
        builder.position_at_end(after)

    pair, steps = types.UniTuple(types.int64, 2), types.UniTuple(types.int64, 5)
    signature = types.void(lanes, panel, types.int32[::1], pair, pair, values, steps, types.boolean, types.float64)
    return signature, emit
