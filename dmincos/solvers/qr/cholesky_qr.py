"""R⁻¹ for a dense R, by shifted Cholesky QR (Fukaya et al., 2020) without the Q.

Each pass over the rows measures
G = (B·T)ᵀ(B·T), with B·T in about twice the precision, and T takes in the inverse of G's factor. Once G is well
conditioned, T·Tᵀ is (BᵀB)⁻¹ to nearly every digit, whatever the condition of B.
"""

from __future__ import annotations

import dataclasses
import logging
import math
from functools import partial
from typing import NamedTuple

import numpy as np

from dmincos.factors.base import NotPositive
from dmincos.factors.dense import DenseAnalysis
from dmincos.kernels.precise import fitting
from dmincos.kernels.precise.splitting import product_error
from dmincos.operators import validation
from dmincos.operators.base import Operator
from dmincos.operators.design import Design
from dmincos.problem.matrix import Matrix
from dmincos.problem.posed import Problem
from dmincos.runners.base import Runner
from dmincos.solvers.qr.inverse_r import InverseR
from dmincos.steps import ROUNDOFF

logger = logging.getLogger("dmincos")

_MOST_PASSES = 6  # each gains about seven digits of B's condition, and the last only measures
_RANK_LIMIT = 2e14  # ‖B⁺‖ for columns of unit length, from which the rounding of B's entries may hide a dependence
_TREE = 40  # additions beyond a piece's own: in the tree of blocks, and for the weights
_NEGLIGIBLE = 1e-10  # a bound that no further pass or precision is spent on
_QUICK = 1e9  # rows × n². Beyond this, a rank deficiency is first looked for with a few vectors


class Passes(NamedTuple):
    """What the passes over B find. They also fit the design's y, if it has one."""

    inverse_r: InverseR
    x: np.ndarray
    squares: np.ndarray  # of the residuals
    measured: np.ndarray  # those of the last pass, with the ridge's
    dependence: np.ndarray | None = None  # each column's part in combinations that B takes to zero


def _inverse_factor(gram: np.ndarray, threads: int) -> tuple[np.ndarray, float]:
    """U with UᵀG·U = I, and a bound on ‖G⁻¹‖₂ for a unit diagonal; or else U for a shifted G, and infinity."""
    root = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    scaled = gram / root / root[:, None]
    for shift in (0, *(1e-15 * len(gram) * 100.0 ** np.arange(9))):
        try:
            lower = DenseAnalysis(len(gram)).factor(scaled, np.full(len(gram), shift), threads)
        except NotPositive:
            continue
        upper = lower.solve_lower(np.eye(len(gram))).T
        if (norm := float(np.vdot(upper, upper))) < 1e15 or shift:
            norm = min(norm, float(np.linalg.norm(upper @ upper.T, 1)))
            return upper / root[:, None], math.inf if shift else norm
    raise AssertionError("a Gram matrix with a unit diagonal cannot be that far from definite")


def _first_triangle(matrix: Matrix, threads: int) -> np.ndarray:
    """The T that the rounded BᵀB gives, or only its diagonal if that is too large to gather."""
    explicit = None if matrix.why_too_large else matrix.local.formed(math.inf)
    return _inverse_factor(
        validation.to_dense(explicit.matrix) if explicit else np.diag(matrix.at_hand.diagonal), threads
    )[0]


def cholesky_qr(problem: Problem, runner: Runner, known: InverseR | None = None) -> Passes:
    """Make the passes, from the `known` triangle or else from what the rounded BᵀB gives."""
    design, matrix, n = problem.design, problem.matrix.at_hand, problem.n
    t = known.triangle() if known else _first_triangle(problem.matrix, runner.worker_threads)
    root = np.sqrt(np.where(matrix.diagonal > 0, matrix.diagonal, 1))[:, None]
    x = np.zeros((n, 0)) if design.moments is None else t @ (t.T @ design.moments)
    is_costly = not known and design.tall.shape[0] * n * n > _QUICK
    if is_costly and (null := _null_vectors(matrix, design, runner, t, root)) is not None:
        unknown = np.full(x.shape[1], np.nan)
        return Passes(InverseR(t, np.eye(n), math.inf, 1), x, unknown, unknown, _dependence(matrix, null))
    summed = min(design.tall.shape[0], fitting.transformed_height(n + x.shape[1])) + _TREE
    for passes in range(1, _MOST_PASSES + 1):
        logger.debug("Cholesky QR: pass %d over B", passes)
        z, spread = np.hstack([t, x]), float(np.linalg.norm(root * t))
        # What the products leave in B·T, where B's columns have unit length and so all of it the norm √n.
        tails = [3 * product_error(matrix.rounding.terms, n, depth) * math.sqrt(n) * spread for depth in (1, 2)]
        depth = 1 if tails[0] < _NEGLIGIBLE else 2
        (data,) = design.reduce(runner, fitting.transformed_gram, matrix.s, z, depth)
        g, gradient = data[:n, :n] + design.ridge * t.T @ t, data[:n, n:] - design.ridge * t.T @ x
        upper, norm = _inverse_factor(g, runner.worker_threads)
        change = upper @ (upper.T @ gradient)
        gain = np.einsum("ij,ij->j", change, 2 * data[:n, n:] - data[:n, :n] @ change)
        measured = data.diagonal()[n:] + design.ridge * np.square(x).sum(axis=0)
        x, t, squares = x + t @ change, t @ upper, np.maximum(data.diagonal()[n:] - gain, 0)
        is_deficient = np.linalg.norm(root * t) > _RANK_LIMIT or (passes > 2 and math.isinf(norm))
        if is_deficient or not matrix.has_positive_diagonal:
            inverse_r = InverseR(z[:, :n], upper, math.inf, passes)
            return Passes(inverse_r, x, squares, measured, _dependence(matrix, root * t))
        # Every entry of the scaled G at its worst: from its sums, and from factoring and inverting it.
        bound = ((summed + 4 * n) * ROUNDOFF * n + tails[depth - 1] / math.sqrt(g.diagonal().min())) * norm
        is_settled = (abs(gain) <= 100 * squares).all() or passes > 2
        if (norm < 4 or (norm < 300 and bound < _NEGLIGIBLE)) and is_settled:
            break
    return Passes(InverseR(z[:, :n], upper, bound, passes), x, squares, measured)


def _null_vectors(
    matrix: Operator, design: Design, runner: Runner, t: np.ndarray, root: np.ndarray
) -> np.ndarray | None:
    """Scaled combinations that B itself takes to zero, if refining those that BᵀB suggests finds any."""
    v = t @ np.random.default_rng(0).standard_normal((len(t), 2))
    blank = dataclasses.replace(design, y=np.broadcast_to(0.0, (design.tall.shape[0], 2)), sizes=1.0)
    for _ in range(6):
        v /= np.linalg.norm(root * v, axis=0)
        gradient, squares = blank.reduce(runner, partial(fitting.misfit, is_precise=True), matrix.s, v)
        if (squares + design.ridge * np.square(v).sum(axis=0) < _RANK_LIMIT**-2).all():
            return root * v * _RANK_LIMIT
        v += t @ (t.T @ (gradient.rounded() - design.ridge * v))
    return None


def _dependence(matrix: Operator, scaled: np.ndarray) -> np.ndarray:
    """Each column's part in a dependence. T's longest columns are the combinations that B takes nearest to zero."""
    lengths = np.linalg.norm(scaled, axis=0)
    null = (scaled / lengths)[:, lengths >= min(lengths.max(), 1e12)]
    is_zero = matrix.diagonal == 0
    return 1.0 * is_zero if is_zero.any() else abs(null).max(axis=1)
