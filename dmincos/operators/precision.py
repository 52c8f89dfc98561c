"""The precision to which numbers were saved, as a sample of them shows.

Whole numbers, short binary fractions and a few short constants count as exact. Data counts as rounded where all the
sample fits some precision, and several different values, or one long one, need all of it.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

SAMPLED = 48  # values from the diagonal, and as many others

_EVIDENCE = 4  # different values that need all the digits
_FEWEST_DIGITS = 4  # fewer are taken for constants, unless a dense matrix has `_MUCH_EVIDENCE` of three
_MUCH_EVIDENCE = 16
_ALL_DIGITS = 15  # from here on, a value is as precise as float64
_SHORT_BITS = 20  # a binary fraction of up to so many bits, such as a pedigree's 3/16, is exact
_HALF_BITS, _SINGLE_BITS, _SINGLE_DIGITS = 11, 24, 7
_TELLING_DIGITS, _MANY_BITS = 6, 6  # one value with so many digits, or bits that are set, is evidence enough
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


def _needs_over(value: float, bits: int) -> bool:
    return not math.ldexp(math.frexp(value)[0], bits).is_integer()


def _binary_precision(fractions: list[float]) -> Precision | None:
    """Their precision, if they are float32 or float16."""
    if any(_needs_over(each, _SINGLE_BITS) for each in fractions):
        return None
    long = [each for each in fractions if _needs_over(each, _SHORT_BITS)]
    if len(long) >= _EVIDENCE or any(each.as_integer_ratio()[0].bit_count() >= _MANY_BITS for each in long):
        return _FLOAT32
    needs_all = sum(_needs_over(each, _HALF_BITS - 1) for each in fractions) >= _MUCH_EVIDENCE
    if needs_all and not any(_needs_over(each, _HALF_BITS) for each in fractions):
        return _of_the_data("is float16", relative=2.0**-10)
    return None


def _printed(value: float) -> tuple[str, int]:
    """The significant digits of its shortest form, and the power of ten of the last."""
    mantissa, _, exponent = repr(value).partition("e")
    whole, _, fraction = mantissa.partition(".")
    digits = (whole + fraction).rstrip("0")
    return digits.lstrip("0"), int(exponent or 0) + len(whole) - len(digits)


def _could_be_float32(value: float, place: int) -> bool:
    """Whether printing one, down to that power of ten, could have given this."""
    mantissa, exponent = math.frexp(value)
    distance = math.ldexp(abs(math.remainder(mantissa, 2.0**-_SINGLE_BITS)), exponent)
    return distance <= 10.0**place / 2 + 2 * math.ulp(value)


def _printed_precisions(fractions: list[float], *, is_dense: bool) -> tuple[Precision, ...]:
    """Their precisions, if they were printed; or else that of float64."""
    lengths, decimals, evidence = list[int](), list[int](), list[int]()
    longest, fits_float32 = 0, True
    for value in fractions:
        digits, place = _printed(value)
        fits_float32 = fits_float32 and _could_be_float32(value, place)
        if (longest := longest + (len(digits) >= _ALL_DIGITS)) >= _EVIDENCE and not fits_float32:
            return (FLOAT64,)
        lengths.append(len(digits))
        decimals.append(-place)
        is_constant = "000" in digits or "999" in digits or not _needs_over(value, _SHORT_BITS)  # as 4.000001 is
        evidence.append(0 if is_constant else _EVIDENCE if len(digits) >= _TELLING_DIGITS else 1)
    beyond_float32 = (bool(worth) and length > _SINGLE_DIGITS for worth, length in zip(evidence, lengths))
    found = [_FLOAT32] if fits_float32 and sum(beyond_float32) >= _EVIDENCE else []
    ways = [
        (decimals, _of_the_data(f"has {max(decimals)} decimals", absolute=10.0 ** -max(decimals))),
        (lengths, _of_the_data(f"has {max(lengths)} digits", relative=10.0 ** (1 - max(lengths)))),
    ]
    supports = [counts.count(max(counts)) for counts, _ in ways]
    for (counts, precision), support in zip(ways, supports):
        most = max(counts)
        needed = _EVIDENCE if most >= _FEWEST_DIGITS else _MUCH_EVIDENCE if most == 3 and is_dense else math.inf
        is_shown = sum(worth for worth, count in zip(evidence, counts) if count == most) >= needed
        if is_shown and 2 * support >= max(supports) and not longest:
            found.append(precision)
    return tuple(found)


def _precisions_of_wholes(values: set[float]) -> tuple[Precision, ...]:
    """Whole numbers were rounded if they have the same number of digits or bits, whatever their size."""
    if max(values, default=0) < 10**_TELLING_DIGITS:
        return ()
    spare_bits = (max(math.frexp(each)[1] - _SINGLE_BITS, 0) for each in values if _needs_over(each, _SHORT_BITS))
    if sum(spare_bits) >= _SPARE_BITS and not any(_needs_over(each, _SINGLE_BITS) for each in values):
        return (_FLOAT32,)
    numbers = list(map(_printed, values))
    most = max(len(digits) for digits, _ in numbers)
    places = [place for digits, place in numbers if len(digits) == most]
    is_cut = 2 * len(places) >= len(numbers) and np.count_nonzero(places) >= _EVIDENCE and min(places) < max(places)
    if is_cut and _FEWEST_DIGITS <= most < _ALL_DIGITS:
        return (_of_the_data(f"has {most} digits", relative=10.0 ** (1 - most)),)
    return ()


def precisions_of(sample: np.ndarray, *, is_dense: bool) -> tuple[Precision, ...]:
    """The ways in which these values may have been rounded: none, if they look exact."""
    values = set(abs(sample).tolist())  # for so few, Python is quicker than NumPy
    found: tuple[Precision, ...] = ()
    if fractions := [each for each in values if each % 1]:
        binary = _binary_precision(fractions)
        found = (binary,) if binary else _printed_precisions(fractions, is_dense=is_dense)
    return found if len(fractions) >= _EVIDENCE else found + _precisions_of_wholes(values)


def is_varied(sample: np.ndarray) -> bool:
    """Whether so few of these values repeat that their roundings will not all go one way."""
    return 2 * len(np.unique(sample)) >= max(len(sample), 2 * _MUCH_EVIDENCE)


def sample_of(values: np.ndarray) -> np.ndarray:
    """Some of an array's entries, from all over it."""
    return values.flat[:: values.size // SAMPLED | 1]


class Perturbation(NamedTuple):
    """How far the rounding of its data may have moved the eigenvalues of a matrix with a unit diagonal."""

    shift: float = 0.0  # twice the most that it should have, so that adding this to the diagonal undoes it
    words: str = ""
    is_float64: bool = False
    shares: Any = 1.0  # of the shift, for each unknown, where the data's columns differ in precision
