"""The caller's M, checked."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dmincos.errors import InputError
from dmincos.operators import validation
from dmincos.operators.base import bytes_in
from dmincos.problem.inputs import as_array, with_checked_entries
from dmincos.problem.posed import Problem
from dmincos.problem.requests import square_for

_KRYLOV_STEPS = 16  # in which a negative eigenvalue that matters shows itself
_CLEARLY = 1e-5  # of a product's size, beyond which rounding, even in float32, explains nothing
_NULL = 1e-15  # of the largest eigenvalue


def _not_definite() -> InputError:
    return InputError(
        "M is not positive definite. It must be near A's inverse; for a singular A, make it from A plus a small ridge"
    )


class GivenPreconditioner(NamedTuple):
    """`factor` times the caller's M, with its rows and columns divided by `s`."""

    matrix: Any
    s: Any = 1.0
    factor: float = 1.0

    def __call__(self, block: np.ndarray) -> np.ndarray:
        image = np.asarray(self.matrix @ (block / self.s), np.float64) * (self.factor / self.s)
        if (np.einsum("ij,ij->j", block, image) < -_CLEARLY * np.einsum("ij,ij->j", abs(block), abs(image))).any():
            raise _not_definite()
        return image

    def __sizeof__(self) -> int:
        return bytes_in(self.matrix)


def _require_definite(matrix: Any, s: np.ndarray) -> None:
    """Refuse an M that is plainly not symmetric, or not definite, on a small Krylov space of S⁻¹·M·S⁻¹."""
    basis, images = [np.random.default_rng(0).standard_normal(matrix.shape[0])], []
    for _ in range(min(_KRYLOV_STEPS, matrix.shape[0])):
        basis[-1] /= np.linalg.norm(basis[-1])
        image = np.array(matrix @ (basis[-1] / s)).reshape(-1, 1)
        images.append(validation.as_float(image, "M times a vector")[:, 0] / s)
        following = images[-1] / (abs(images[-1]).max() or 1)
        for vector in basis + basis:
            following = following - (vector @ following) * vector
        if np.linalg.norm(following) < _CLEARLY:
            break
        basis.append(following)
    forms = np.array([[vector @ image for image in images] for vector in basis[: len(images)]])
    if abs(forms - forms.T).max() > 100 * _CLEARLY * abs(forms).max():
        raise InputError("M is not symmetric: uᵀM·v differs from vᵀM·u. An incomplete LU factorisation is not, for one")
    values = np.linalg.eigvalsh(forms + forms.T)
    is_whole = len(basis) == len(images)  # the space is invariant, so these are eigenvalues of M itself
    if values[0] <= (_NULL if is_whole else -_CLEARLY) * values[-1]:
        raise _not_definite()


def checked_preconditioner(problem: Problem, given: Any) -> GivenPreconditioner:
    if hasattr(given, "logdet") or (callable(given) and not validation.is_linear_operator(given)):
        example = "lambda v: dmincos.solve(f, v).x" if hasattr(given, "logdet") else "function"
        raise InputError(f"M must be a matrix or a LinearOperator. Pass LinearOperator(A.shape, {example})")
    matrix, shape = as_array(given, "M"), (problem.n, problem.n)
    if tuple(matrix.shape) != shape:
        raise InputError(f"M must be a matrix or LinearOperator of shape {shape}, but its shape is {matrix.shape}")
    if not validation.is_linear_operator(matrix):
        matrix = with_checked_entries(matrix.compute() if validation.is_dask(matrix) else matrix, "M")
        if not (matrix := square_for(problem, given, matrix, "M")).diagonal().min() > 0:
            raise _not_definite()
    _require_definite(matrix, problem.matrix.at_hand.s)
    return GivenPreconditioner(matrix)
