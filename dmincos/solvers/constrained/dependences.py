"""Null vectors of BᵀB, checked against B itself. BᵀB has only half of B's digits."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.kernels.arrays import squares
from dmincos.kernels.precise.fitting import weighted
from dmincos.operators.design import Design
from dmincos.operators.precision import Perturbation
from dmincos.runners.base import Runner
from dmincos.solvers.columns import ColumnSolver
from dmincos.solvers.constrained.arrow import Arrow
from dmincos.solvers.constrained.components import Components
from dmincos.solvers.constrained.packing import row_norms

_DEPENDENT = 1e-12  # the most that ‖B·v‖ may be for a null vector, with B's columns at unit length
_MOST_PASSES, _SETTLED = 8, 1e-14  # of refinement; and a change that needs no further one
_NOISE_MARGIN, _MOST_NOISE = 30, 1e-3  # for the entries of a null vector that should be zero


def _image_squares(tall: Any, y: np.ndarray, roots: np.ndarray | None, block: np.ndarray) -> tuple[np.ndarray]:
    return (squares(weighted(tall @ block, roots)),)


def _gram_product(tall: Any, y: np.ndarray, roots: np.ndarray | None, block: np.ndarray) -> tuple[np.ndarray]:
    return (tall.T @ weighted(weighted(tall @ block, roots), roots),)


def refined_on_rows(
    design: Design, runner: Runner, solver: ColumnSolver, shift: np.ndarray, v: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """The solution x of (BᵀB + diag(shift))·x = v, refined with residuals from B, for a BᵀB that was rounded."""
    s, last = solver.matrix.s[:, None], np.inf
    for _ in range(_MOST_PASSES):
        (image,) = design.reduce(runner, _gram_product, x)
        change = solver.applied(v - (shift[:, None] + design.ridge) * x - image)
        x, size = x + change, abs(change / s).max()
        if size < _SETTLED or size > last / 2:
            break
        last = size
    return x


def _at_unit_length(rows: sp.csr_array, s: np.ndarray) -> sp.csr_array:
    return sp.csr_array(rows / row_norms(sp.csr_array(rows / s))[:, None])


def without_noise(rows: sp.csr_array, s: np.ndarray, noise: float) -> sp.csr_array:
    """Null vectors without the unknowns that only noise puts in them, and which B therefore determines."""
    involvement = row_norms(sp.csr_array(_at_unit_length(rows, s).T)) / s
    rows = sp.csr_array(rows.multiply(involvement > min(_NOISE_MARGIN * noise, _MOST_NOISE)))
    rows.eliminate_zeros()
    return rows


def largest_image(
    design: Design,
    runner: Runner,
    rows: sp.csr_array,
    s: np.ndarray,
    components: Components,
    perturbation: Perturbation,
) -> tuple[float, np.ndarray | None]:
    """The largest ‖B·v‖ for these rows at unit length; and the sizes of the entries of one that is not null, if any."""
    rows, arrow = Arrow.of(rows, components.for_rows(rows))
    block = arrow.packed(_at_unit_length(rows, s))
    (images,) = design.reduce(runner, _image_squares, block)
    images, sizes = np.sqrt(images + design.ridge * squares(block)), abs(block / s[:, None])
    rounding = np.sqrt(np.broadcast_to(2 * perturbation.shift * perturbation.shares, len(s)) @ np.square(sizes))
    excess = images - (_DEPENDENT + rounding + 2 * design.distortion.columns)
    return float(images.max()), sizes[:, excess.argmax()] if excess.max() > 0 else None
