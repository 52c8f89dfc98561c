"""SciPy's BLAS and LAPACK, by address: in place on parts of arrays, and without the GIL, unlike its wrappers."""

from __future__ import annotations

import ctypes
import functools
import struct
from typing import Any

import numpy as np

_SMALL_TRIANGLE = 64

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


@functools.cache
def address(name: str) -> int:
    from scipy.linalg import cython_blas, cython_lapack

    capsule = (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name]
    return _capsule_pointer(capsule, _capsule_name(capsule))


@functools.cache
def _routine(name: str, count: int) -> Any:
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(address(name))


def _call(name: str, *arguments: Any) -> int:
    """An array stands for its address and its leading dimension. Returns the last argument, which may be `info`.

    Whole numbers are held in 64 bits, which a library that expects 32 reads alike on a little-endian machine.
    """
    slots = (ctypes.c_int64 * len(arguments))()
    passed, first = list[int](), ctypes.addressof(slots)
    for k, argument in enumerate(arguments):
        if isinstance(argument, np.ndarray):
            height, width = argument.shape
            assert argument.dtype == np.float64 and (argument.strides[0] == 8 or height <= 1)
            passed.append(argument.ctypes.data)
            slots[k] = argument.strides[1] // 8 if width > 1 else height
        elif isinstance(argument, float):
            struct.pack_into("d", slots, 8 * k, argument)
        else:
            slots[k] = ord(argument) if isinstance(argument, str) else argument
        passed.append(first + 8 * k)
    _routine(name, len(passed))(*passed)
    return int(slots[-1])


def _oriented(matrix: np.ndarray) -> tuple[str, np.ndarray]:
    return ("N", matrix) if matrix.strides[0] == 8 and matrix.strides[1] >= 8 * len(matrix) else ("T", matrix.T)


def add_product(target: np.ndarray, sign: float, left: np.ndarray, right: np.ndarray, keep: bool = True) -> None:
    """target += sign·left·right, for a column-major target. Without `keep`, it is overwritten."""
    if target.size and left.size:
        (left_form, a), (right_form, b) = _oriented(left), _oriented(right)
        _call("dgemm", left_form, right_form, *target.shape, left.shape[1], float(sign), a, b, float(keep), target)


def subtract_square(target: np.ndarray, left: np.ndarray) -> None:
    """The lower triangle of target −= left·leftᵀ."""
    form, a = _oriented(left)
    _call("dsyrk", "L", form, *left.shape, -1.0, a, 1.0, target)


def cholesky(square: np.ndarray) -> int:
    """Factor the lower triangle in place. Returns the position of a pivot that is not positive, or else -1."""
    info = _call("dpotrf", "L", len(square), square, 0)
    is_usable = np.isfinite(square.diagonal())
    return info - 1 if info or is_usable.all() else int(is_usable.argmin())


@functools.lru_cache(maxsize=2)
def _above_diagonal(n: int) -> np.ndarray:
    return np.tri(n, k=-1, dtype=bool).T


def inverse_from(lower: np.ndarray) -> np.ndarray:
    """(L·Lᵀ)⁻¹ in a new column-major array, for a small L."""
    _call("dpotri", "L", len(lower), inverse := lower.copy(order="F"), 0)
    np.copyto(inverse, inverse.T, where=_above_diagonal(len(lower)))
    return inverse


def trsm(lower: np.ndarray, block: np.ndarray, side: str = "L", transposed: bool = False) -> None:
    """Apply the inverse of a lower triangle, or of its transpose, to the block's left or right side, in place."""
    if not block.size:
        return
    if len(lower) <= _SMALL_TRIANGLE or block.size < _SMALL_TRIANGLE**2 * 8:
        _call("dtrsm", side, "L", "T" if transposed else "N", "N", *block.shape, 1.0, lower, block)
        return
    # OpenBLAS's trsm runs at a quarter of gemm's speed, so it is left only small triangles.
    middle = len(lower) // 16 * 8
    halves = slice(0, middle), slice(middle, None)
    first, second = halves if (side == "L") != transposed else halves[::-1]
    corner = lower[middle:, :middle].T if transposed else lower[middle:, :middle]
    done, rest = (block[half] if side == "L" else block[:, half] for half in (first, second))
    trsm(lower[first, first], done, side, transposed)
    add_product(rest, -1, *((corner, done) if side == "L" else (done, corner)))
    trsm(lower[second, second], rest, side, transposed)
