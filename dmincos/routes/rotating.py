"""The R of a QR factorisation, from B itself, for a BᵀB that float64 cannot hold well enough.

This is shifted Cholesky QR (Fukaya et al., 2020) without the Q. Each pass over the rows measures
G = (B·T)ᵀ(B·T), with B·T in about twice the precision, and T takes in the inverse of G's factor. Once G is well
conditioned, T·Tᵀ is (BᵀB)⁻¹ to nearly every digit, whatever the condition of B.
"""

from __future__ import annotations

import dataclasses
import logging
import math
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from dmincos.kernels import fitting
from dmincos.kernels.splitting import product_terms
from dmincos.methods.driver import Accuracy
from dmincos.operators import validation
from dmincos.operators.base import ROUNDOFF
from dmincos.routes.certificates import Certificate, limit_of_float64
from dmincos.routes.columns import checked_columns
from dmincos.routes.options import Options
from dmincos.routes.problem import Problem
from dmincos.routes.results import History
from dmincos.routes.route import Outcome, Route
from dmincos.schedules.design import Design

logger = logging.getLogger("dmincos")

_MOST_PASSES = 6
_RANK_LIMIT = 2e14  # ‖B⁺‖ for columns of unit length, from which the rounding of B's entries may hide a dependence
_SUM_ERROR = 300 * ROUNDOFF  # of an entry of G, which BLAS sums over a piece of the rows
_WIDEST = 8000
_QUICK = 1e9  # rows × n². Beyond this, a rank deficiency is first looked for with a few vectors


class Rotation(NamedTuple):
    measured: np.ndarray  # the T of the last pass
    upper: np.ndarray  # what that pass found that it must be multiplied by
    bound: float  # on the relative error of every quadratic form of T·Tᵀ
    passes: int
    x: np.ndarray
    squares: np.ndarray  # of the residuals
    dependence: str = ""

    def inverse(self) -> np.ndarray:
        t = self.measured @ self.upper
        return t @ t.T

    def forms(self, rows: Any) -> np.ndarray:
        """diag(C·T·Tᵀ·Cᵀ), or diag(T·Tᵀ) if there are no `rows` of C."""
        t = self.measured
        if rows is None:
            return np.square(t @ self.upper).sum(axis=1)
        tall, s = checked_columns(rows, "C", len(t), as_rows=True)[0].T, np.ldexp(1.0, np.frexp(abs(t).max(axis=1))[1])
        tall = validation.as_float(tall.compute() if validation.is_dask(tall) else tall, "C")
        pieces = (validation.to_dense(tall[first : first + 4096]) * s for first in range(0, tall.shape[0], 4096))
        # C·T cancels as B·T does, so it needs the same T and the same precision.
        images = (np.add(*product_terms(piece, t / s[:, None])) @ self.upper for piece in pieces)
        return np.concatenate([np.square(image).sum(axis=1) for image in images])

    def verdict(self, rtol: float) -> tuple[str, str]:
        if self.dependence:
            return "singular", self.dependence
        return ("converged", "") if self.bound <= rtol else ("stalled", limit_of_float64(self.bound, 0))


def _inverse_factor(gram: np.ndarray) -> tuple[np.ndarray, float]:
    """U with UᵀG·U = I, and ‖G⁻¹‖ for a unit diagonal; or else U for a shifted G, and infinity."""
    from scipy.linalg import LinAlgError, cholesky, solve_triangular

    root = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    scaled, eye = gram / root / root[:, None], np.eye(len(gram))
    for shift in (0, *(1e-15 * len(gram) * 100.0 ** np.arange(9))):
        try:
            upper = solve_triangular(cholesky(scaled + shift * eye), eye)
        except LinAlgError:
            continue
        if (norm := float(np.vdot(upper, upper))) < 1e15 or shift:
            return upper / root[:, None], math.inf if shift else norm
    raise AssertionError("a Gram matrix with a unit diagonal cannot be that far from definite")


def can_rotate(problem: Problem, options: Options) -> bool:
    if not problem.gram or options.factor is False or validation.is_linear_operator(problem.source):
        return False
    return problem.n <= _WIDEST and 100 * problem.n**2 < problem.runner.worker_memory()


def rescue(problem: Problem, options: Options, start: np.ndarray | None = None) -> Rotation | None:
    """The rotation, if the problem allows one. `start` is BᵀW·y, from which a first x is found."""
    if not can_rotate(problem, options):
        return None
    logger.info("BᵀB is too ill-conditioned to be relied on; taking R from B itself")
    design, matrix, n = problem.design or Design.of(problem.source), problem.tiled or problem.operator, problem.n
    explicit = None if problem.why_too_large else problem.operator.formed(math.inf)
    gram = validation.to_dense(explicit.matrix) if explicit else np.diag(matrix.diagonal)
    t, root = _inverse_factor(gram)[0], np.sqrt(np.where(matrix.diagonal > 0, matrix.diagonal, 1))[:, None]
    x = np.zeros((n, design.y.shape[1])) if start is None else t @ (t.T @ start)
    if design.tall.shape[0] * n * n > _QUICK and (null := _null_vectors(problem, design, t, root)) is not None:
        return Rotation(t, np.eye(n), math.inf, 1, x, np.full(x.shape[1], np.nan), _dependence(problem, options, null))
    for passes in range(1, _MOST_PASSES + 1):
        z = np.hstack([t, x])
        (data,) = design.reduce(problem.runner, fitting.rotated, matrix.s, z)
        g, gradient = data[:n, :n] + design.ridge * t.T @ t, data[:n, n:] - design.ridge * t.T @ x
        upper, norm = _inverse_factor(g)
        change = upper @ (upper.T @ gradient)
        gain = np.einsum("ij,ij->j", change, 2 * data[:n, n:] - data[:n, :n] @ change)
        x, t, squares = x + t @ change, t @ upper, np.maximum(data.diagonal()[n:] - gain, 0)
        spread = float(np.linalg.norm(root * t))
        if spread > _RANK_LIMIT or matrix.defect or (passes > 2 and math.isinf(norm)):
            return Rotation(z[:, :n], upper, math.inf, passes, x, squares, _dependence(problem, options, root * t))
        # From the sums of G, the tails of the products, and the factoring.
        bound = _SUM_ERROR * math.sqrt(n) * norm / n + 2.0**-24 * ROUNDOFF * n * spread + 4 * n * ROUNDOFF
        is_settled = (abs(gain) <= 100 * squares).all() or passes > 2
        if norm < 300 * n and is_settled:
            break
    return Rotation(z[:, :n], upper, bound, passes, x, squares)


def _null_vectors(problem: Problem, design: Design, t: np.ndarray, root: np.ndarray) -> np.ndarray | None:
    """Scaled combinations that B itself takes to zero, if refining those that BᵀB suggests finds any."""
    v = t @ np.random.default_rng(0).standard_normal((len(t), 2))
    blank = dataclasses.replace(design, y=np.broadcast_to(0.0, (design.tall.shape[0], 2)), sizes=1.0)
    for _ in range(6):
        v /= np.linalg.norm(root * v, axis=0)
        gradient, squares = blank.reduce(problem.runner, fitting.misfit, (problem.tiled or problem.operator).s, v)
        if (squares + design.ridge * np.square(v).sum(axis=0) < _RANK_LIMIT**-2).all():
            return root * v * _RANK_LIMIT
        v += t @ (t.T @ (gradient - design.ridge * v))
    return None


def _dependence(problem: Problem, options: Options, scaled: np.ndarray) -> str:
    """T's longest columns are the combinations that B takes nearest to zero."""
    lengths = np.linalg.norm(scaled, axis=0)
    null = (scaled / lengths)[:, lengths >= min(lengths.max(), 1e12)]
    is_zero = (problem.tiled or problem.operator).diagonal == 0
    return problem.subject(options).dependence(1.0 * is_zero if is_zero.any() else abs(null).max(axis=1))


def rescued_inverse(problem: Problem, options: Options, route: Route) -> Outcome | None:
    """The whole of (BᵀB)⁻¹. Its residual is measured, but cannot be small, so the bound is the rotation's."""
    if not (rotation := rescue(problem, options)):
        return None
    status, cause = rotation.verdict(rtol := options.goal.residual)
    inverse = rotation.inverse()
    x = da.core.from_array(inverse, route.spread.chunks, name=False)
    measured = Certificate.of(route.spread.measure(x), route.spread, rtol)
    bound = rotation.bound * math.sqrt(problem.n)  # ‖T·D·Tᵀ‖ ≤ ‖D‖·trace
    if status == "converged" and not (bound <= rtol and measured.accuracy.merit <= options.goal.merit):
        status, cause = "stalled", limit_of_float64(bound, 0)
    history = History._of([Accuracy(math.sqrt(problem.n), 1.0), measured.accuracy], False)
    return Outcome(x, status, measured._replace(bound=bound), history, cause)
