"""The precision to which numbers were saved, as a sample of them shows.

Whole numbers, short binary fractions and a few short constants count as exact. Data counts as rounded where all the
sample fits some precision, and several different values need all of it.
"""

from __future__ import annotations

from decimal import Decimal
from typing import NamedTuple

import numpy as np

SAMPLED = 48  # values from the diagonal, and as many others

_EVIDENCE = 4  # different values that need all the digits
_FEWEST_DIGITS = 4  # fewer are taken for constants, unless a dense matrix has `_MUCH_EVIDENCE` of three
_MUCH_EVIDENCE = 16
_ALL_DIGITS = 15  # from here on, a value is as precise as float64
_SHORT_BITS = 20  # a binary fraction of up to so many bits, such as a pedigree's 3/16, is exact
_HALF_BITS = 11
_SPARE = 100  # how far a whole number's last digit or bit must be above 1, to show that it was rounded


class Precision(NamedTuple):
    """A value may be off by half of `relative` times itself, or by half of `absolute`: its last place's unit."""

    words: str
    relative: float = 0.0
    absolute: float = 0.0


FLOAT64 = Precision("working precision")  # which computing the entries may have spoilt


def _of_the_data(which: str, **unit: float) -> Precision:
    return Precision(f"the precision of the data, which {which}", **unit)


def _need_over(values: np.ndarray, bits: int) -> np.ndarray:
    return np.frexp(values)[0] * 2.0**bits % 1 != 0


def _binary_precision(values: np.ndarray) -> Precision | None:
    if not _need_over(values, 24).any():
        if np.count_nonzero(_need_over(values, _SHORT_BITS)) >= _EVIDENCE:
            return _of_the_data("is float32", relative=2.0**-23)
        if not _need_over(values, _HALF_BITS).any() and _need_over(values, _HALF_BITS - 1).sum() >= _MUCH_EVIDENCE:
            return _of_the_data("is float16", relative=2.0**-10)
    return None


def _precision_of_wholes(values: np.ndarray) -> tuple[Precision, ...]:
    """Whole numbers were rounded if they are much larger than their last digit or bit, as stiffnesses often are."""
    if values.max(initial=0) < 10**_FEWEST_DIGITS * _SPARE:
        return ()
    if (
        _need_over(values[values >= 2.0**24 * _SPARE], _SHORT_BITS).sum() >= _EVIDENCE
        and not _need_over(values, 24).any()
    ):
        return (_of_the_data("is float32", relative=2.0**-23),)
    digits = np.array([len(Decimal(repr(value)).normalize().as_tuple().digits) for value in values.tolist()])
    need_all = digits[values >= 10.0 ** ((most := int(digits.max())) - 1) * _SPARE] == most
    if _FEWEST_DIGITS <= most < _ALL_DIGITS and need_all.sum() >= max(_EVIDENCE, len(need_all) / 2):
        return (_of_the_data(f"has {most} digits", relative=10.0 ** (1 - most)),)
    return ()


def precisions_of(sample: np.ndarray, *, is_dense: bool) -> tuple[Precision, ...]:
    """The ways in which these values may have been rounded: none, if they look exact."""
    values = np.unique(abs(sample[sample != np.rint(sample)]))
    if len(values) < _EVIDENCE:
        return _precision_of_wholes(np.unique(abs(sample)))
    if binary := _binary_precision(values):
        return (binary,)
    digits, decimals, longest = list[int](), list[int](), 0
    for value in values.tolist():
        _, figures, exponent = Decimal(repr(value)).as_tuple()
        if (longest := longest + (len(figures) >= _ALL_DIGITS)) >= _EVIDENCE:
            return (FLOAT64,)
        digits.append(len(figures))
        decimals.append(-int(exponent))
    is_inexact = _need_over(values, _SHORT_BITS)

    def were_cut(counts: list[int]) -> bool:
        evidence = int(np.count_nonzero(is_inexact & np.equal(counts, most := max(counts))))
        if most == _FEWEST_DIGITS - 1 and is_dense:
            return evidence >= _MUCH_EVIDENCE
        return most >= _FEWEST_DIGITS and evidence >= _EVIDENCE and not longest

    found = []
    if were_cut(decimals):
        found.append(_of_the_data(f"has {max(decimals)} decimals", absolute=10.0 ** -max(decimals)))
    if were_cut(digits):
        found.append(_of_the_data(f"has {max(digits)} digits", relative=10.0 ** (1 - max(digits))))
    return tuple(found)


def sample_of(values: np.ndarray) -> np.ndarray:
    """Some of an array's entries, from all over it."""
    return values.flat[:: values.size // SAMPLED | 1]


class Blur(NamedTuple):
    """How far the rounding of its data may have moved the eigenvalues of a matrix with a unit diagonal."""

    shift: float = 0.0  # twice the most that it should have, so that adding this to the diagonal undoes it
    words: str = ""
    is_float64: bool = False
