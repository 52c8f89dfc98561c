"""Calls to BLAS and LAPACK from a kernel. Their addresses are arguments, so the kernel can be cached."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from dmincos.kernels.blas import address

POTRF, TRSM, TRTRI, TRMM, SYRK, GEMM, SYMM = range(7)
LOWER = LEFT = ord("L")
RIGHT, PLAIN, TRANSPOSED = map(ord, "RNT")


def routines() -> np.ndarray:
    return np.array(list(map(address, ("dpotrf", "dtrsm", "dtrtri", "dtrmm", "dsyrk", "dgemm", "dsymm"))), np.uint64)


@intrinsic
def at(typing: Any, array: Any, index: Any) -> Any:
    """The address of an entry."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(context.make_array(array)(context, builder, arguments[0]).data, [arguments[1]])

    return types.CPointer(array.dtype)(array, types.int64), emit


@intrinsic
def call(typing: Any, routine: Any, values: Any) -> Any:
    """Pass a tuple by reference, as `blas._call` does. Returns the last entry, a whole number that may be `info`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = zip(values, cgutils.unpack_tuple(builder, arguments[1]))
        slots = [
            each if isinstance(kind, types.CPointer) else cgutils.alloca_once_value(builder, each)
            for kind, each in given
        ]
        function = ir.FunctionType(ir.VoidType(), [slot.type for slot in slots])
        builder.call(builder.inttoptr(arguments[0], function.as_pointer()), slots)
        return builder.load(slots[-1])

    return types.int64(routine, values), emit
