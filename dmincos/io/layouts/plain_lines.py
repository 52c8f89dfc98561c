"""One quick pass over lines of two keys and a value, as programs write them. It gives up on anything unusual."""

from __future__ import annotations

import functools
from fractions import Fraction
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy import uint64

from dmincos.kernels.compiling import compiled, inlined
from dmincos.kernels.dense.addresses import Bytes, at

_TAB, _NEWLINE, _RETURN, _SPACE, _QUOTE, _HASH, _PERCENT, _PLUS, _MINUS, _ZERO, _D, _E = b'\t\n\r "#%+-0de'
_MOST_POWER = 250  # of ten, up to which no partial product is subnormal
_KEY_DIGITS, _MOST_DIGITS = 9, 19  # that fit 32 bits, and 64
_DOUBT = 2.0**-98  # over the relative error of a product of two pairs of floats


@functools.cache
def _powers() -> np.ndarray:
    """Each power of ten, as the sum of two floats."""
    exact = (Fraction(10) ** k for k in range(-_MOST_POWER, _MOST_POWER + 1))
    return np.array([(float(each), float(each - Fraction(float(each)))) for each in exact])


@intrinsic
def _fma(typing: Any, left: Any, right: Any, addend: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * 3)
        return builder.call(builder.module.declare_intrinsic("llvm.fma", [ir.DoubleType()], kind), arguments)

    return types.float64(types.float64, types.float64, types.float64), emit


@inlined
def _digits(text: Bytes, p: int, value: Any) -> tuple[int, Any]:
    """Where they end, and the value with them appended."""
    while _ZERO <= text[p] <= _ZERO + 9:
        value, p = value * uint64(10) + uint64(text[p] - _ZERO), p + 1
    return p, value


@inlined
def _rounded(whole: Any, power: Bytes) -> float:
    """The nearest float to the product, which is taken in twice the precision; or NaN if that is too near a tie."""
    high = np.float64(whole)
    product = high * power[0]
    rest = _fma(high, power[0], -product) + (high * power[1] + np.float64(np.int64(whole - uint64(high))) * power[0])
    above = product + (rest + _DOUBT * product)
    return above if above == product + (rest - _DOUBT * product) else np.nan


@inlined
def _number(text: Bytes, p: int, mark: int, powers: Bytes) -> tuple[int, float]:
    """Where it ends, and its value or NaN."""
    is_negative, power = text[p] == _MINUS, 0
    first = p + (is_negative | (text[p] == _PLUS))
    p, whole = _digits(text, first, uint64(0))
    count = p - first
    if text[p] == mark:
        end, whole = _digits(text, p + 1, whole)
        count, power, p = count + end - p - 1, p + 1 - end, end
    while count > _MOST_DIGITS and (text[first] == _ZERO or text[first] == mark):
        count, first = count - (text[first] == _ZERO), first + 1
    if text[p] | 32 == _E or text[p] | 32 == _D:
        sign = text[p + 1]
        first = p + 1 + ((sign == _MINUS) | (sign == _PLUS))
        p, exponent = _digits(text, first, uint64(0))
        power += int(np.int64(exponent)) * (-1 if sign == _MINUS else 1)
        count *= 0 < p - first < 5
    if not 0 < count <= _MOST_DIGITS or abs(power) > _MOST_POWER:
        return p, np.nan
    return p, _rounded(whole, at(powers, 2 * (power + _MOST_POWER))) * (1.0 - 2.0 * is_negative)


@inlined
def _after_blanks(text: Bytes, p: int, delimiter: int) -> int:
    while text[p] == _SPACE or (text[p] == _TAB and delimiter == _SPACE):
        p += 1
    return p


@compiled
def _scan(
    data: np.ndarray, span: tuple[int, int], form: tuple[int, ...], powers: np.ndarray, found: tuple[np.ndarray, ...]
) -> int:
    """The number of lines, or -1. `found` gets their offsets, values, and keys as numbers or, if none fit, as spans."""
    (p, stop), (delimiter, mark, skipped, width), (offsets, values, wholes, spans) = span, form, found
    text, lines = at(data, 0), 0
    while p < stop:
        offsets[lines] = p = _after_blanks(text, p, delimiter)
        for cell in range(width - 1):
            is_quoted, key = text[p] == _QUOTE, 2 * lines + cell - skipped
            low = p + is_quoted
            p, whole = _digits(text, low, uint64(0))
            is_whole = (p - low <= _KEY_DIGITS) & ((text[low] != _ZERO) | (p == low + 1))
            while text[p] > _QUOTE and text[p] != delimiter:
                p, is_whole = p + 1, False
            if p == low or text[low] == _HASH or text[low] == _PERCENT or is_quoted != (text[p] == _QUOTE):
                return -1
            if 0 <= cell - skipped < 2 and len(wholes):
                if not is_whole:
                    return -1
                wholes[key] = whole
            elif 0 <= cell - skipped < 2:
                spans[key, 0], spans[key, 1] = low, p
            end = p + is_quoted
            p = _after_blanks(text, end, delimiter)
            if text[p] == delimiter:
                p = _after_blanks(text, p + 1, delimiter)
            elif delimiter != _SPACE or p == end:
                return -1
        p, value = _number(text, p, mark, at(powers, 0))
        p = _after_blanks(text, p, delimiter)
        p += text[p] == _RETURN
        if text[p] != _NEWLINE or value != value:
            return -1
        values[lines], lines, p = value, lines + 1, p + 1
    return lines


def scan(
    data: bytes, span: tuple[int, int], marks: str, skipped: int, width: int, keys_are_whole: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Each line's offset, keys and value. `marks` are the delimiter and the decimal mark."""
    most = (span[1] - span[0]) // (2 * width) + 1
    wholes = np.empty(2 * most * keys_are_whole, np.int32)
    found = np.empty(most, np.int64), np.empty(most), wholes, np.empty((2 * most - len(wholes), 2), np.int64)
    lines = _scan(np.frombuffer(data, np.uint8), span, (*map(ord, marks), skipped, width), _powers(), found)
    if lines < 0:
        return None
    return found[0][:lines].copy(), found[2 if keys_are_whole else 3][: 2 * lines].copy(), found[1][:lines].copy()


def prepare() -> None:
    scan(b"", (0, 0), ",.", 0, 3, keys_are_whole=True)
