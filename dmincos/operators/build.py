"""From the user's matrix to the cheapest operator that represents it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dmincos.errors import InputError
from dmincos.kernels.arrays import identity_columns
from dmincos.operators import validation
from dmincos.operators.local import DenseOperator, LocalOperator, ProductOperator

_ALWAYS_DENSE = 128  # BLAS finishes these before the compiled kernels have loaded
_DENSE_ABOVE = 0.15  # the share of nonzeros at which BLAS overtakes the sparse kernels
_SAFE_RANGE = 1e270


class Product(NamedTuple):
    """An SPD matrix known as a product of factors, with its diagonal if that was found."""

    factors: tuple[Any, ...]
    known_diagonal: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return (self.factors[-1].shape[1],) * 2

    def __matmul__(self, block: np.ndarray) -> np.ndarray:
        for factor in reversed(self.factors):
            block = factor @ block
        return np.asarray(block, dtype=np.float64)

    def diagonal(self) -> np.ndarray:
        if self.known_diagonal is not None:
            return self.known_diagonal
        n = self.shape[0]
        width = max(1, min(256, 2**23 // self.factors[-1].shape[0]))
        spans = [slice(first, min(first + width, n)) for first in range(0, n, width)]
        diagonal = np.concatenate([(self @ identity_columns(n, span))[span].diagonal().copy() for span in spans])
        return validation.as_float(diagonal, "the diagonal")


def spd_matrix(matrix: Any, gram: bool) -> Any:
    """A, or BᵀB if `gram`, checked: an ndarray, a CSR array or a `Product`."""
    if validation.is_linear_operator(matrix):
        return _implicit_gram(matrix) if gram else _implicit(matrix)
    checked = validation.as_float(matrix, "B" if gram else "A")
    if gram:
        return gram_matrix(checked)
    validation.require_symmetric(checked, validation.symmetry_tolerance(matrix.dtype))
    return checked


def _implicit(operator: Any) -> Product:
    validation.require_symmetric_operator(operator)
    return Product((operator,))


def _implicit_gram(operator: Any) -> Product:
    try:
        operator.rmatvec(np.zeros(operator.shape[0]))
    except NotImplementedError:
        raise InputError("B is a LinearOperator without rmatvec, so Bᵀ cannot be applied") from None
    validation.require_symmetric_operator(operator.T @ operator)
    return Product((operator.T, operator))


def gram_matrix(tall: Any) -> Any:
    """BᵀB, left as a product where a few long rows would make it much denser than B."""
    n = tall.shape[1]
    with np.errstate(over="ignore", invalid="ignore"):
        if sp.issparse(tall):
            lengths = np.diff(tall.indptr).astype(float)
            if min(lengths @ lengths, _DENSE_ABOVE * n * n) > 40 * tall.nnz:
                return Product((sp.csr_array(tall.T), tall), (tall * tall).sum(axis=0))
        return validation.as_float(tall.T @ tall, "BᵀB (rescale B if it overflows)")


def require_safe_range(diagonal: np.ndarray) -> None:
    sizes = abs(diagonal[diagonal != 0])
    if len(sizes) and not 1 / _SAFE_RANGE < sizes.min() <= sizes.max() < _SAFE_RANGE:
        raise InputError(
            f"the diagonal spans {sizes.min():.1e} to {sizes.max():.1e}, too near the limits of float64; rescale"
        )


def local_operator(matrix: Any, scaling: str) -> LocalOperator:
    """The operator for a result of `spd_matrix`."""
    n = matrix.shape[0]
    if isinstance(matrix, Product) and matrix.known_diagonal is None and scaling == "none":
        # The diagonal would cost n products, and only its size is needed.
        probe = np.random.default_rng(0).standard_normal((n, 1))
        diagonal = np.full(n, abs(matrix @ probe).max() / abs(probe).max())
    else:
        diagonal = matrix.diagonal()
    require_safe_range(diagonal)
    if isinstance(matrix, Product):
        return ProductOperator(matrix, diagonal, scaling)
    nonzeros = matrix.nnz if sp.issparse(matrix) else np.count_nonzero(matrix)
    if n <= _ALWAYS_DENSE or nonzeros > _DENSE_ABOVE * n * n:
        return DenseOperator(matrix.toarray() if sp.issparse(matrix) else matrix, scaling)
    from dmincos.operators.sparse import SparseOperator  # importing Numba takes a noticeable time

    return SparseOperator(sp.csr_array(matrix), scaling)


def equilibrated(matrix: Any) -> tuple[Any, np.ndarray]:
    """S·A·S and the diagonal of S: powers of two, so nothing is rounded, that bring A's diagonal near 1."""
    diagonal = matrix.diagonal()
    require_safe_range(diagonal)
    s = 2.0 ** -np.round(np.log2(np.where(diagonal == 0, 1.0, abs(diagonal))) / 2)
    scale = sp.diags_array(s, format="csr")
    if isinstance(matrix, Product):
        return Product((scale, matrix, scale), diagonal * s * s), s
    return scale @ matrix @ scale, s
