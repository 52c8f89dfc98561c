"""The error of a whole inverse, measured on Gaussian probes G, where the worst case of rounding is too much.

X·G is an approximate solution of A·Y = G. Refining it with extended-precision residuals shows its error, (X − A⁻¹)·G.
"""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import numpy as np

from dmincos.bounds.inverse import Certificate
from dmincos.bounds.probing import CONFIDENCE, FEW, MOST_CORRECTIONS, gaussian_probes, probed_norm, root_mean_square
from dmincos.bounds.refinement import Apply, Refinement
from dmincos.kernels.blas_threads import serial_blas
from dmincos.kernels.precise.splitting import product_error
from dmincos.operators.base import Operator
from dmincos.steps import ROUNDOFF

_SHARP_PROBES = 16
_NEARLY_EXACT = 1e-3
ROUGH = 2e-13  # a residual from which an inverse's error may be worth measuring
FULL_PRECISION = 1e-12  # no bound is sharpened beyond this, unless `rtol` asks for it


class Times(Protocol):
    def __call__(self, block: np.ndarray, *, is_precise: bool) -> np.ndarray:
        """X times the block."""


class _Error(NamedTuple):
    """The error of X·G: what refinement has shown of it, and a bound on the rest."""

    shown: float
    rest: float

    def is_sharp(self) -> bool:
        return self.rest < self.shown / 3


def sketched(
    found: Certificate, matrix: Operator, times: Times, terms: int, apply: Apply, rtol: float, seed: int
) -> Certificate:
    """The certificate, with the lesser of its own bound and the probes'. `times` sums up to `terms` terms in a row."""
    # A pass over X costs as much as finding a sparse one, whose error is mostly far below a residual that meets `rtol`.
    count = _SHARP_PROBES if matrix.is_dense or found.least_residual > rtol else FEW
    norms, largest, confidence = found.norms, float(matrix.s.max()), CONFIDENCE[count]
    norm = norms.sxs / (1 - found.unit_free) if found.unit_free < 0.5 else probed_norm(matrix, apply, seed)
    if not math.isfinite(norm * norms.xx):
        return found
    probes, floor = gaussian_probes(matrix.n, count, seed, 2), min(rtol, FULL_PRECISION) / 2
    length = confidence * root_mean_square(probes)
    allowed = rtol / 30
    if matrix.is_dense:  # worth a sharp bound. Unless X was refined, its error is seldom under 1e-3 of its residual
        allowed = min(allowed, max(1e-3 * found.least_residual * (found.least_residual <= rtol), floor / 10))
    is_precise = terms * ROUNDOFF * length > allowed
    summing = length * (product_error(terms, terms, 1) if is_precise else terms * ROUNDOFF) + 2 * confidence * ROUNDOFF

    with np.errstate(all="ignore"), serial_blas():  # in units that keep every square in range
        y = times(probes, is_precise=is_precise) / largest
        refined = Refinement(matrix, apply, probes / largest, y, allowed / norm)
        if not matrix.has_entries:  # its rounding follows our random offsets, so it shows in the correction itself
            refined.hidden[:] = 0

        def shown_so_far() -> _Error:
            change = (refined.x.high - y) + refined.x.low
            return _Error(root_mean_square(change), largest * norm * root_mean_square(refined.remainders))

        seen = _Error(0, math.inf)
        if matrix.is_dense and found.unit_free < _NEARLY_EXACT:  # A⁻¹r = X·r + A⁻¹E·r, which needs no further residual
            left = (found.unit_free + terms * ROUNDOFF) * refined.residuals + refined.hidden
            seen = _Error(root_mean_square(times(refined.r, is_precise=False)), largest * norm * root_mean_square(left))
        if not seen.is_sharp():
            refined.refine_until(lambda: shown_so_far().is_sharp(), MOST_CORRECTIONS)
            seen = shown_so_far()
    error = confidence * sum(seen) / norms.xx + summing
    bound = max(error / (1 - error), floor) if error < 1 else math.inf
    return found._replace(bound=min(found.bound, bound))
