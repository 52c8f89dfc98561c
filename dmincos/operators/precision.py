"""The precision to which numbers were saved, as a sample of them shows.

Whole numbers, short binary fractions and a few short constants count as exact. Data counts as rounded where all the
sample fits some precision, and several different values, or one long one, need all of it.
"""

from __future__ import annotations

import math
import re
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

SAMPLED = 48  # values from the diagonal, and as many others

_EVIDENCE = 4  # different values that need all the digits
_FEWEST_DIGITS = 4  # fewer are taken for constants, unless a dense matrix has `_MUCH_EVIDENCE` of three
_MUCH_EVIDENCE = 16
_ALL_DIGITS = 15  # from here on, a value is as precise as float64
_SHORT_BITS = 20  # a binary fraction of up to so many bits, such as a pedigree's 3/16, is exact
_HALF_BITS = 11
_TELLING_DIGITS, _MANY_BITS = 6, 6  # one value with so many digits, or bits that are set, is evidence enough
_RUN = re.compile("000|999")  # which marks a constant, such as 4.000001 or 0.9999
_SPARE_BITS = 24  # zeros at the ends of large whole numbers, in all, that cannot be chance


class Precision(NamedTuple):
    """A value may be off by half of `relative` times itself, or by half of `absolute`: its last place's unit."""

    words: str
    relative: float = 0.0
    absolute: float = 0.0


FLOAT64 = Precision("working precision")  # which computing the entries may have spoilt


def _of_the_data(which: str, **unit: float) -> Precision:
    return Precision(f"the precision of the data, which {which}", **unit)


_FLOAT32 = _of_the_data("is float32", relative=2.0**-23)


def _need_over(values: np.ndarray, bits: int) -> np.ndarray:
    return np.frexp(values)[0] * 2.0**bits % 1 != 0


def _binary_precision(values: np.ndarray) -> Precision | None:
    """The precision of values that are not whole, if they were float32 or float16."""
    if _need_over(values, 24).any():
        return None
    long = values[_need_over(values, _SHORT_BITS)]
    if len(long) >= _EVIDENCE or any(each.as_integer_ratio()[0].bit_count() >= _MANY_BITS for each in long.tolist()):
        return _FLOAT32
    if not _need_over(values, _HALF_BITS).any() and _need_over(values, _HALF_BITS - 1).sum() >= _MUCH_EVIDENCE:
        return _of_the_data("is float16", relative=2.0**-10)
    return None


def _printed_precisions(values: np.ndarray, *, is_dense: bool) -> tuple[Precision, ...]:
    """The precisions of values that are not whole, if they were printed; or else that of float64."""
    with np.errstate(over="ignore"):
        from_float32 = abs(values - values.astype(np.float32)).tolist()
    digits, decimals, worth = list[int](), list[int](), list[int]()
    longest, fits_float32 = 0, True
    for value, distance in zip(values.tolist(), from_float32):
        _, figures, exponent = Decimal(text := repr(value)).as_tuple()
        fits_float32 = fits_float32 and distance <= 10.0 ** int(exponent) / 2 + 2 * math.ulp(value)
        if (longest := longest + (len(figures) >= _ALL_DIGITS)) >= _EVIDENCE and not fits_float32:
            return (FLOAT64,)
        digits.append(len(figures))
        decimals.append(-int(exponent))
        is_constant = _RUN.search(text.replace(".", "").lstrip("0").partition("e")[0])
        worth.append(0 if is_constant else _EVIDENCE if len(figures) >= _TELLING_DIGITS else 1)
    evidence = _need_over(values, _SHORT_BITS) * np.array(worth)
    found = [_FLOAT32] if fits_float32 and np.count_nonzero(evidence * np.greater(digits, 7)) >= _EVIDENCE else []
    if longest:
        return tuple(found)
    ways = [
        (decimals, _of_the_data(f"has {max(decimals)} decimals", absolute=10.0 ** -max(decimals))),
        (digits, _of_the_data(f"has {max(digits)} digits", relative=10.0 ** (1 - max(digits)))),
    ]
    shares = [np.mean(np.equal(counts, max(counts))) for counts, _ in ways]
    for (counts, precision), share in zip(ways, shares):
        most = max(counts)
        needed = _EVIDENCE if most >= _FEWEST_DIGITS else _MUCH_EVIDENCE if most == 3 and is_dense else math.inf
        if evidence[np.equal(counts, most)].sum() >= needed and share >= max(shares) / 2:
            found.append(precision)
    return tuple(found)


def _precisions_of_wholes(values: np.ndarray) -> tuple[Precision, ...]:
    """Whole numbers were rounded if they have the same number of digits or bits, whatever their size."""
    if values.max(initial=0) < 10**_TELLING_DIGITS:
        return ()
    spare_bits = np.frexp(values[_need_over(values, _SHORT_BITS)])[1] - 24
    if spare_bits.clip(0).sum() >= _SPARE_BITS and not _need_over(values, 24).any():
        return (_FLOAT32,)
    numbers = [Decimal(repr(value)).normalize().as_tuple() for value in values.tolist()]
    most = max(len(each.digits) for each in numbers)
    zeros = [int(each.exponent) for each in numbers if len(each.digits) == most]
    is_cut = 2 * len(zeros) >= len(numbers) and np.count_nonzero(zeros) >= _EVIDENCE and min(zeros) < max(zeros)
    if is_cut and _FEWEST_DIGITS <= most < _ALL_DIGITS:
        return (_of_the_data(f"has {most} digits", relative=10.0 ** (1 - most)),)
    return ()


def precisions_of(sample: np.ndarray, *, is_dense: bool) -> tuple[Precision, ...]:
    """The ways in which these values may have been rounded: none, if they look exact."""
    values = np.unique(abs(sample))
    fractions = values[values != np.rint(values)]
    found: tuple[Precision, ...] = ()
    if len(fractions):
        binary = _binary_precision(fractions)
        found = (binary,) if binary else _printed_precisions(fractions, is_dense=is_dense)
    return found if len(fractions) >= _EVIDENCE else found + _precisions_of_wholes(values)


def is_varied(sample: np.ndarray) -> bool:
    """Whether so few of these values repeat that their roundings will not all go one way."""
    return 2 * len(np.unique(sample)) >= max(len(sample), 2 * _MUCH_EVIDENCE)


def sample_of(values: np.ndarray) -> np.ndarray:
    """Some of an array's entries, from all over it."""
    return values.flat[:: values.size // SAMPLED | 1]


class Blur(NamedTuple):
    """How far the rounding of its data may have moved the eigenvalues of a matrix with a unit diagonal."""

    shift: float = 0.0  # twice the most that it should have, so that adding this to the diagonal undoes it
    words: str = ""
    is_float64: bool = False
    shares: Any = 1.0  # of the shift, for each unknown, where the data's columns differ in precision
