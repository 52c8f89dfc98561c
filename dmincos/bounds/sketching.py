"""The error of a whole inverse, measured on Gaussian probes G, where the worst case of rounding is too much.

X·G is an approximate solution of A·Y = G. Correcting it with precise residuals shows its error, (X − A⁻¹)·G.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from dmincos.bounds.inverse import Certificate
from dmincos.bounds.probing import CONFIDENCE, MOST_CORRECTIONS, gaussian_probes, probed_norm, root_mean_square
from dmincos.bounds.refining import Apply, Refinement
from dmincos.kernels.blas_threads import serial_blas
from dmincos.kernels.precise.splitting import product_error
from dmincos.operators.base import Operator
from dmincos.steps import ROUNDOFF

_PROBES = 16
ROUGH = 2e-13  # a residual from which an inverse's error may be worth measuring
FULL_PRECISION = 1e-12  # no bound is sharpened beyond this, unless `rtol` asks for it

Times = Callable[[np.ndarray, bool], np.ndarray]  # X times a block, precisely or not


def sketched(
    found: Certificate, matrix: Operator, times: Times, terms: int, apply: Apply, rtol: float, seed: int
) -> Certificate:
    """The certificate, with the lesser of its own bound and the probes'. `times` sums up to `terms` terms in a row."""
    norms, largest, confidence = found.norms, float(matrix.s.max()), CONFIDENCE[_PROBES]
    norm = norms.sxs / (1 - found.unit_free) if found.unit_free < 0.5 else probed_norm(matrix, apply, seed)
    if not math.isfinite(norm * norms.xx):
        return found
    probes, floor = gaussian_probes(matrix.n, _PROBES, seed, 2), min(rtol, FULL_PRECISION) / 2
    length = confidence * root_mean_square(probes)
    allowed = rtol / 30
    if matrix.is_dense:  # worth a sharp bound. Unless X was corrected, its error is seldom under 1e-3 of its residual
        allowed = min(allowed, max(1e-3 * found.least_residual * (found.least_residual <= rtol), floor / 10))
    is_precise = terms * ROUNDOFF * length > allowed
    summing = length * (product_error(terms, terms, 1) if is_precise else terms * ROUNDOFF) + 2 * confidence * ROUNDOFF

    with np.errstate(all="ignore"), serial_blas():  # in units that keep every square in range
        y = times(probes, is_precise) / largest
        refined = Refinement(matrix, apply, probes / largest, y, allowed / norm)
        if not matrix.has_entries:  # its rounding follows our random offsets, so it shows in the correction itself
            refined.hidden[:] = 0

        def parts() -> tuple[float, float]:
            change = (refined.x.high - y) + refined.x.low
            return root_mean_square(change), largest * norm * root_mean_square(refined.remainders)

        refined.correct_until(lambda: parts()[1] < parts()[0] / 3, MOST_CORRECTIONS)
    error = confidence * sum(parts()) / norms.xx + summing
    bound = max(error / (1 - error), floor) if error < 1 else math.inf
    return found._replace(bound=min(found.bound, bound))
