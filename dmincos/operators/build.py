"""From the caller's matrix, in memory, to the cheapest operator that represents it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from operator import matmul
from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.errors import InputError
from dmincos.factors.dense import NOTHING_COMPILED
from dmincos.factors.pattern import Pattern
from dmincos.kernels.precise.splitting import cross_error, cross_product, cross_terms
from dmincos.operators import validation
from dmincos.operators.base import Operator
from dmincos.operators.local import DENSE_ABOVE, ExplicitOperator, LocalOperator, ProductOperator, explicit_operator
from dmincos.operators.rows import longest_row_and_column
from dmincos.steps import ROUNDOFF


def local_operator(checked: Any, *, gram: bool, tolerance: float = 0.0) -> LocalOperator:
    """BᵀB if `gram`; or else A, which must be symmetric to `tolerance`."""
    if validation.is_linear_operator(checked):
        return _implicit_gram(checked) if gram else _implicit(checked)
    return _gram(checked) if gram else explicit_operator(checked, validation.require_symmetric(checked, tolerance))


def _implicit(operator: Any) -> ProductOperator:
    validation.require_symmetric_operator(operator)
    return ProductOperator(partial(matmul, operator), *operator.shape)


def _both(left: Any, right: Any, block: np.ndarray) -> np.ndarray:
    return left @ (right @ block)


def from_factors(factors: Sequence[Any]) -> LocalOperator:
    """The operator whose `factors` these were. They are not checked again."""
    if len(factors) == 2:
        return ProductOperator(partial(_both, *factors), *factors[0].shape)
    (matrix,) = factors
    is_implicit = validation.is_linear_operator(matrix)
    return ProductOperator(partial(matmul, matrix), *matrix.shape) if is_implicit else explicit_operator(matrix)


def _implicit_gram(operator: Any) -> ProductOperator:
    try:
        operator.rmatvec(np.zeros(operator.shape[0]))
    except NotImplementedError:
        raise InputError("B is a LinearOperator without rmatvec, so Bᵀ cannot be applied") from None
    validation.require_symmetric_operator(operator.T @ operator)
    return ProductOperator(partial(_both, operator.T, operator), *operator.shape[::-1])


_GRAM = "BᵀB (rescale B if it overflows)"


def checked_cross_product(left: Any, right: Any) -> Any:
    with np.errstate(over="ignore", invalid="ignore"):
        return validation.as_float(cross_product(left, right), _GRAM)


def summed_gram_error(matrix: Operator, blocks: tuple[int, ...], is_sparse: bool) -> float:
    """The `entry_error` of a BᵀB that is the sum, in a binary tree, of the shares of blocks with these heights.

    A share may be larger than the sum, but not than |B|ᵀ|B|, whose scaled norm is at most twice B's longest row.
    """
    each = cross_error(max(blocks), max(blocks), is_sparse) + (1 + math.ceil(math.log2(len(blocks)))) * ROUNDOFF
    return 2 * matrix.rounding.terms * each


def weighting_error(matrix: Operator) -> float:
    """What rounding √W·B adds to `entry_error`."""
    rounding = matrix.rounding
    return 2 * rounding.last_digits + 2 * math.sqrt(ROUNDOFF * rounding.terms * rounding.last_digits)


def rounded_gram(matrix: Any, blocks: tuple[int, ...]) -> ExplicitOperator:
    operator = explicit_operator(validation.as_float(matrix, _GRAM))
    operator.entry_error = summed_gram_error(operator, blocks, sp.issparse(matrix))
    return operator


def overlaps(tall: Any) -> sp.csr_array:
    """Marks where BᵀB has a term, whether or not its terms cancel."""
    if not sp.issparse(tall):
        marks = (tall != 0).astype(np.float32)
        return sp.csr_array(marks.T @ marks > 0)
    marks = sp.csr_array((np.ones(tall.nnz, bool), tall.indices, tall.indptr), tall.shape)
    return sp.csr_array(sp.csr_array(marks.T) @ marks)


def _compiled_gram(tall: sp.csr_array) -> ExplicitOperator:
    from dmincos.kernels.precise.gram import sparse_gram  # importing Numba takes a noticeable time

    gram, lost = sparse_gram(tall)
    operator = explicit_operator(gram if np.isfinite(gram.data).all() else validation.as_float(gram, _GRAM))
    if lost is not None:  # the last addition's error is known, and that of the carried roundings is taken at its worst
        row, column = longest_row_and_column(tall)
        operator.entry_error = 1.01 * float((lost @ operator.s * operator.s).max())
        operator.entry_error += 2 * row * ((column + 2) * ROUNDOFF) ** 2
    return operator


def formed_gram(tall: Any) -> ExplicitOperator:
    if sp.issparse(tall) and tall.shape[1] > NOTHING_COMPILED:
        return _compiled_gram(sp.csr_array(tall))
    with np.errstate(over="ignore", invalid="ignore"):
        leading, small = cross_terms(tall, tall)
        total = leading + small if np.ndim(small) else leading
    operator = explicit_operator(validation.as_float(total, _GRAM))
    if np.ndim(small):  # the last addition's error is known, and the small term's is taken at its worst
        row, column = longest_row_and_column(tall) if sp.issparse(tall) else tall.shape[::-1]
        operator.entry_error = 1.01 * float((abs((leading - total) + small) @ operator.s * operator.s).max())
        operator.entry_error += 2 * row * cross_error(tall.shape[0], column, sp.issparse(tall))
    may_cancel = sp.issparse(tall) and not tall.data.min(initial=1) > 1e-150
    if may_cancel and (marks := overlaps(tall)).nnz > np.count_nonzero(total.data):
        operator.stored = Pattern.of(marks)
    return operator


class _LongRows(ProductOperator):
    """BᵀB + ridge·I, left as a product because a few long rows would make it much denser than the sparse B."""

    def __init__(self, tall: sp.csr_array, most_nonzeros: float, ridge: float = 0.0) -> None:
        self.tall, self.turned, self.most_nonzeros, self.ridge = tall, sp.csr_array(tall.T), most_nonzeros, ridge
        super().__init__(self._product, tall.shape[1], tall.shape[0], (tall * tall).sum(axis=0) + ridge)

    def _product(self, block: np.ndarray) -> np.ndarray:
        return self.turned @ (self.tall @ block) + self.ridge * block

    def factors(self) -> tuple[Any, ...]:
        return self.turned, self.tall

    def shifted(self, shift: float) -> ProductOperator:
        return _LongRows(self.tall, self.most_nonzeros, self.ridge + shift)

    def formed(self, largest: float) -> ExplicitOperator | None:
        if 12 * self.most_nonzeros > largest:
            return None
        return formed_gram(self.tall).shifted(self.ridge)


def _gram(tall: Any) -> LocalOperator:
    if sp.issparse(tall):
        n, lengths = tall.shape[1], np.diff(tall.indptr).astype(float)
        if min(lengths @ lengths, DENSE_ABOVE * n * n) > 40 * tall.nnz:
            return _LongRows(tall, min(lengths @ lengths, n * n))
    return formed_gram(tall)
