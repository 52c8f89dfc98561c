"""How far a mean over Gaussian draws can lie from its expectation. `risk` is the probability that a bound fails."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammainccinv, gammaincinv

_GROWTH = 1.25  # of the count of draws, from one look at them to the next


class Look(NamedTuple):
    """One of the counts of draws at which a bound may be taken.

    The counts are fixed before anything is drawn, and share the risk. So the draws may decide at which one to stop.
    """

    draws: int
    risk: float


def look(first: int, number: int, unit: int, risk: float) -> Look:
    """That look, counted from 0, of a sequence that starts with about `first` draws. Counts are multiples of `unit`."""
    units = max(math.ceil(first / unit * _GROWTH**number), math.ceil(first / unit) + number)
    return Look(unit * units, risk / (number + 1) / (number + 2))


def normal_norm_bound(n: int) -> float:
    """A bound on the root mean square of the norms of vectors of n normal numbers. It fails with a risk below 1e-21."""
    return math.sqrt(n) + 10


def chi_squared_range(draws: Any, risk: float) -> tuple[Any, Any]:
    """The range of a mean square of standard normal numbers."""
    half = draws / 2
    return gammaincinv(half, risk / 2) / half, gammainccinv(half, risk / 2) / half


def variance_spread(draws: Any, risk: float, deviation: float, *, has_pairs: bool) -> tuple[Any, Any]:
    """How far a variance can lie below the mean square of draws, and how far above, as multiples of that.

    The draws' own covariance has a relative error of `deviation`. With `has_pairs`, the second figure is wider. The
    geometric mean of two variances' errors then bounds that of cov(u, v) = (var(u + v) − var(u − v)) / 4.
    """
    least, most = chi_squared_range(draws, risk)
    least, most = least * (1 - deviation), most * (1 + deviation)
    return 1 - 1 / most, np.maximum(most - 1 if has_pairs else 0, 1 - least) / least


def trace_error(frobenius: float, spectral: float, probes: int, risk: float) -> float:
    """The most by which the mean of zᵀF·z differs from the trace of a symmetric F, given its norms.

    This is Laurent and Massart's inequality, in the form of Cortinovis and Kressner.
    """
    t_over_k = math.log(2 / risk) / probes
    return 2 * frobenius * math.sqrt(t_over_k) + 2 * spectral * t_over_k


def frobenius_bound(mean_square: float, spectral: float, probes: int, risk: float) -> float:
    """An upper bound on F's Frobenius norm, from the mean of ‖F·z‖², by the same inequality for F²."""
    margin = spectral * math.sqrt(math.log(1 / risk) / probes)
    return margin + math.sqrt(margin**2 + mean_square)
