"""The R of a QR factorisation, from B itself, for a BᵀB that float64 cannot hold well enough.

This is shifted Cholesky QR (Fukaya et al., 2020) without the Q. Each pass over the rows measures
G = (B·T)ᵀ(B·T), with B·T in about twice the precision, and T takes in the inverse of G's factor. Once G is well
conditioned, T·Tᵀ is (BᵀB)⁻¹ to nearly every digit, whatever the condition of B.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from dmincos.factors.base import NotPositive
from dmincos.factors.dense import DenseAnalysis
from dmincos.kernels.precise import fitting
from dmincos.kernels.precise.splitting import product_error
from dmincos.operators import validation
from dmincos.operators.rotated import Rotation
from dmincos.problem.matrix import Problem
from dmincos.schedules.design import Design
from dmincos.steps import ROUNDOFF

_MOST_PASSES = 6
_RANK_LIMIT = 2e14  # ‖B⁺‖ for columns of unit length, from which the rounding of B's entries may hide a dependence
_TREE = 40  # additions beyond a piece's own: in the tree of blocks, and for the weights
_NEGLIGIBLE = 1e-10
_WIDEST = 8000
_CHEAP = 2e9  # rows × n². Up to here, the passes are made as soon as BᵀB might cost a few digits
_QUICK = 1e9  # rows × n². Beyond this, a rank deficiency is first looked for with a few vectors


class Rotated(NamedTuple):
    """The passes also fit the design's y, if it has one."""

    rotation: Rotation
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
        upper = lower.half(np.eye(len(gram))).T
        if (norm := float(np.vdot(upper, upper))) < 1e15 or shift:
            norm = min(norm, float(np.linalg.norm(upper @ upper.T, 1)))
            return upper / root[:, None], math.inf if shift else norm
    raise AssertionError("a Gram matrix with a unit diagonal cannot be that far from definite")


def can_rotate(problem: Problem) -> bool:
    if not problem.gram or validation.is_linear_operator(problem.source):
        return False
    return problem.n <= _WIDEST and 100 * problem.n**2 < problem.runner.worker_memory()


def is_cheap_to_rotate(problem: Problem) -> bool:
    return problem.source.shape[0] * problem.n**2 <= _CHEAP


def _first_triangle(problem: Problem) -> np.ndarray:
    explicit = None if problem.why_too_large else problem.operator.formed(math.inf)
    diagonal = (problem.tiled or problem.operator).diagonal
    return _inverse_factor(
        validation.to_dense(explicit.matrix) if explicit else np.diag(diagonal), problem.runner.worker_threads
    )[0]


def rotated(problem: Problem, known: Rotation | None = None) -> Rotated:
    """The passes start from the `known` triangle, or else from what the rounded BᵀB gives."""
    design, matrix, n = problem.design, problem.tiled or problem.operator, problem.n
    t = known.triangle() if known else _first_triangle(problem)
    root = np.sqrt(np.where(matrix.diagonal > 0, matrix.diagonal, 1))[:, None]
    x = np.zeros((n, 0)) if design.moments is None else t @ (t.T @ design.moments)
    is_costly = not known and design.tall.shape[0] * n * n > _QUICK
    if is_costly and (null := _null_vectors(problem, design, t, root)) is not None:
        unknown = np.full(x.shape[1], np.nan)
        return Rotated(Rotation(t, np.eye(n), math.inf, 1), x, unknown, unknown, _dependence(problem, null))
    summed = min(design.tall.shape[0], fitting.rotated_height(n + x.shape[1])) + _TREE
    for passes in range(1, _MOST_PASSES + 1):
        z, spread = np.hstack([t, x]), float(np.linalg.norm(root * t))
        # What the products leave in B·T, where B's columns have unit length and so all of it the norm √n.
        tails = [3 * product_error(matrix.rounding.terms, n, depth) * math.sqrt(n) * spread for depth in (1, 2)]
        depth = 1 if tails[0] < _NEGLIGIBLE else 2
        (data,) = design.reduce(problem.runner, fitting.rotated, matrix.s, z, depth)
        g, gradient = data[:n, :n] + design.ridge * t.T @ t, data[:n, n:] - design.ridge * t.T @ x
        upper, norm = _inverse_factor(g, problem.runner.worker_threads)
        change = upper @ (upper.T @ gradient)
        gain = np.einsum("ij,ij->j", change, 2 * data[:n, n:] - data[:n, :n] @ change)
        measured = data.diagonal()[n:] + design.ridge * np.square(x).sum(axis=0)
        x, t, squares = x + t @ change, t @ upper, np.maximum(data.diagonal()[n:] - gain, 0)
        is_deficient = np.linalg.norm(root * t) > _RANK_LIMIT or (passes > 2 and math.isinf(norm))
        if is_deficient or not matrix.has_positive_diagonal:
            rotation = Rotation(z[:, :n], upper, math.inf, passes)
            return Rotated(rotation, x, squares, measured, _dependence(problem, root * t))
        # Every entry of the scaled G at its worst: from its sums, and from factoring and inverting it.
        bound = ((summed + 4 * n) * ROUNDOFF * n + tails[depth - 1] / math.sqrt(g.diagonal().min())) * norm
        is_settled = (abs(gain) <= 100 * squares).all() or passes > 2
        if (norm < 4 or (norm < 300 and bound < _NEGLIGIBLE)) and is_settled:
            break
    return Rotated(Rotation(z[:, :n], upper, bound, passes), x, squares, measured)


def _null_vectors(problem: Problem, design: Design, t: np.ndarray, root: np.ndarray) -> np.ndarray | None:
    """Scaled combinations that B itself takes to zero, if refining those that BᵀB suggests finds any."""
    v = t @ np.random.default_rng(0).standard_normal((len(t), 2))
    blank = dataclasses.replace(design, y=np.broadcast_to(0.0, (design.tall.shape[0], 2)), sizes=1.0)
    for _ in range(6):
        v /= np.linalg.norm(root * v, axis=0)
        gradient, squares = blank.reduce(problem.runner, fitting.misfit, (problem.tiled or problem.operator).s, v, True)
        if (squares + design.ridge * np.square(v).sum(axis=0) < _RANK_LIMIT**-2).all():
            return root * v * _RANK_LIMIT
        v += t @ (t.T @ (gradient.rounded() - design.ridge * v))
    return None


def _dependence(problem: Problem, scaled: np.ndarray) -> np.ndarray:
    """T's longest columns are the combinations that B takes nearest to zero."""
    lengths = np.linalg.norm(scaled, axis=0)
    null = (scaled / lengths)[:, lengths >= min(lengths.max(), 1e12)]
    is_zero = (problem.tiled or problem.operator).diagonal == 0
    return 1.0 * is_zero if is_zero.any() else abs(null).max(axis=1)
