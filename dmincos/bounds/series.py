"""Polynomials in the scaled A, as Chebyshev series on an interval that holds its spectrum, with their errors."""

from __future__ import annotations

import bisect
import math

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.fft import dct, next_fast_len

from dmincos.steps import ROUNDOFF

Interval = tuple[float, float]

_OVERSAMPLING = 8  # points for each degree, at which a polynomial's largest value is sought


def chebyshev_points(interval: Interval, count: int) -> np.ndarray:
    """Chebyshev's points, from the top down. This form keeps the digits of those near a small lower end."""
    lower, upper = interval
    return lower + (upper - lower) * np.cos((np.arange(count) + 0.5) * math.pi / 2 / count) ** 2


def _values(coefficients: np.ndarray, count: int) -> np.ndarray:
    """The series at those points."""
    return (dct(coefficients, type=3, n=count) + coefficients[0]) / 2


def _largest(values: np.ndarray, degree: int) -> float:
    """A bound on a polynomial of that degree, from its values at the points (Ehlich and Zeller)."""
    return float(abs(values).max()) / math.cos(degree * math.pi / 2 / len(values))


def largest_value(series: Chebyshev) -> float:
    """A bound on the series's size over its interval."""
    return _largest(_values(series.coef, next_fast_len(_OVERSAMPLING * len(series))), series.degree())


def coefficient_norm(series: Chebyshev) -> float:
    """The sum of its coefficients' sizes, which its rounding is relative to."""
    return float(np.abs(series.coef).sum())


def decay(interval: Interval) -> float:
    """The rate at which the coefficients of 1/t, 1/√t and log t fall: by the factor exp(−rate) for each degree."""
    return 2 * math.atanh(math.sqrt(interval[0] / interval[1]))


def likely_degree(interval: Interval, error: float) -> float:
    """About the degree of `inverse_root` for that error."""
    return max(math.log(2 / error), 1) / decay(interval)


def _interpolated(values: np.ndarray) -> np.ndarray:
    """The coefficients of the series that has these values at the points."""
    coefficients = dct(values, type=2) / len(values)
    coefficients[0] /= 2
    return coefficients


def _deviation(coefficients: np.ndarray, interval: Interval, power: int) -> float:
    """A bound on |t·s(t)^power − 1|."""
    degree = power * (len(coefficients) - 1) + 1
    points = chebyshev_points(interval, next_fast_len(_OVERSAMPLING * degree))
    rounding = 8 * ROUNDOFF * math.log2(len(points)) * abs(coefficients).sum() * interval[1] ** (1 / power)
    return _largest(points * _values(coefficients, len(points)) ** power - 1, degree) + float(power * rounding)


def reciprocal(interval: Interval, error: float) -> tuple[Chebyshev, float]:
    """The shortest series s for which t·s(t) is within `error` of 1, and a bound on how near it is.

    Its residual 1 − t·s(t) is a multiple of one of Chebyshev's polynomials.
    """
    degree = math.ceil(math.acosh(1.03 / max(error, ROUNDOFF)) / (rate := decay(interval)))
    angles = (np.arange(count := next_fast_len(degree + 1)) + 0.5) * math.pi / count
    residuals = np.cos(degree * angles) * (-1) ** degree / math.cosh(degree * rate)
    coefficients = _interpolated((1 - residuals) / chebyshev_points(interval, count))[:degree]
    return Chebyshev(coefficients, interval), _deviation(coefficients, interval, 1)


def inverse_root(interval: Interval, error: float) -> tuple[Chebyshev, float]:
    """A short series s for which t·s(t)² is within `error` of 1, and a bound on how near it is.

    The bound exceeds `error` where rounding allows no better.
    """
    most = math.ceil(likely_degree(interval, max(error, ROUNDOFF) / 8 * (interval[0] / interval[1]) ** 0.25)) + 1
    whole = _interpolated(chebyshev_points(interval, next_fast_len(3 * most)) ** -0.5)
    length = 1 + bisect.bisect_left(
        range(most), -error, key=lambda degree: -_deviation(whole[: degree + 1], interval, 2)
    )
    return Chebyshev(whole[:length], interval), _deviation(whole[:length], interval, 2)


def logarithm(interval: Interval, error: float) -> tuple[Chebyshev, float]:
    """A series within `error` of log t, and a bound on how near it is. Its coefficients have a closed form."""
    ratio = math.exp(-(rate := decay(interval)))
    orders = np.arange(1, max(math.log(2 / error / (1 - ratio)) / rate, 0) + 2)
    tails = 2 * ratio**orders / orders / (1 - ratio)  # of the terms from each order on
    degree = int(np.argmax(tails <= error))
    constant = 2 * math.log((math.sqrt(interval[0]) + math.sqrt(interval[1])) / 2)
    coefficients = np.append(constant, -2 * (-ratio) ** orders[:degree] / orders[:degree])
    rounding = 8 * ROUNDOFF * (abs(constant) + 1 / (1 - ratio))
    return Chebyshev(coefficients, interval), float(tails[degree]) + rounding


def clenshaw_steps(series: Chebyshev) -> np.ndarray:
    """Rows (a, b, c) for the steps x⁺ = a·A·x + b·x − x⁻ + c·v, which lead from x = x⁻ = 0 to series(A)·v."""
    lower, upper = series.domain
    steps = np.empty((len(series), 3))
    steps[:, :2], steps[:, 2] = np.array([4, -2 * (upper + lower)]) / (upper - lower), series.coef[::-1]
    steps[-1, :2] /= 2
    return steps


def clenshaw_error(series: Chebyshev, noise: float) -> float:
    """A bound on the rounding of those steps, as a multiple of ‖v‖. `noise` is that of a product with A.

    An error in a step acts as one in its coefficient does, so none is magnified. The iterate of order k is a series
    of Chebyshev's polynomials of the second kind, and so at most Σ (j − k + 1)·|cⱼ| times ‖v‖.
    """
    (lower, upper), orders = series.domain, np.arange(len(series))
    each = (4 * noise + 48 * ROUNDOFF * upper) / (upper - lower)
    relative = each * len(series) ** 2  # by which the computed iterates may exceed the exact ones
    total = float(np.abs(series.coef) @ (each * orders * (orders + 1) / 2 + 2 * ROUNDOFF))
    return total / (1 - relative) if relative < 0.5 else math.inf
