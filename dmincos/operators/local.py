"""The forms of A that fit one worker: dense, sparse, or known only by its products."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from dmincos.caching import shallow_copy
from dmincos.factors.base import Analysis
from dmincos.factors.dense import NOTHING_COMPILED
from dmincos.factors.pattern import Pattern
from dmincos.kernels.arrays import identity_columns, less_symmetric_product, squares
from dmincos.kernels.memory import fresh_zeros
from dmincos.kernels.precise.splitting import Double, product, two_sum
from dmincos.operators import validation
from dmincos.operators.base import Operator, Rounding, unit_scale
from dmincos.operators.equilibration import estimated_diagonal
from dmincos.operators.precision import sample_of
from dmincos.operators.rows import Rows
from dmincos.steps import ROUNDOFF, column_spans

ALWAYS_DENSE = 128  # BLAS finishes these before the compiled kernels have loaded
_CHEAP_DIAGONAL = 64  # unknowns, up to which an operator's true diagonal costs no more than an estimate
DENSE_ABOVE = 0.15  # the share of nonzeros at which BLAS overtakes the sparse kernels


class LocalOperator(Operator):
    @abstractmethod
    def factors(self) -> tuple[Any, ...]:
        """The arrays or LinearOperators whose product is the given matrix, without a ridge: A, or Bᵀ and B."""

    @abstractmethod
    def equilibrated(self) -> LocalOperator:
        """S·A·S."""

    @abstractmethod
    def shifted(self, shift: float) -> LocalOperator:
        """A + shift·I."""

    @abstractmethod
    def symmetric_part(self) -> LocalOperator: ...

    @abstractmethod
    def formed(self, largest: float) -> ExplicitOperator | None:
        """The same matrix with its entries at hand, unless that is impossible or takes more than `largest` bytes."""


class ExplicitOperator(LocalOperator):
    stored: Pattern | None = None  # where the caller stored entries, if some of them are zero and so left out here
    rows: Rows | None = None  # the B of BᵀB, whose extended-precision products stand in for the rounded entries'

    doubts: np.ndarray | None = None  # the `error_diagonal`, if one has been set

    def __init__(self, matrix: Any, skew: float = 0.0) -> None:
        self.matrix, self.n, self.skew = matrix, matrix.shape[0], skew

    @property
    def error_diagonal(self) -> np.ndarray:
        """A diagonal D such that the entries' error lies between −D and D.

        Unlike `entry_error` it does not depend on S, so it does not compound over a chain of updates.
        """
        return self.entry_error / self.s / self.s if self.doubts is None else self.doubts

    def set_error_diagonal(self, doubts: np.ndarray) -> None:
        self.doubts, self.entry_error = doubts, float((doubts * self.s * self.s).max())

    def multiply(self, block: np.ndarray) -> np.ndarray:
        return self.matrix @ block

    def factors(self) -> tuple[Any, ...]:
        return (self.matrix,)

    def precise_product(self, block: np.ndarray, depth: int) -> Double:
        if self.rows:
            return self.rows.product(block)
        if not self.is_compiled:
            return product(self.matrix, block, depth, self.s, self.n > NOTHING_COMPILED)
        from dmincos.kernels.precise.compensated import sparse_product

        return sparse_product(self.matrix, block)

    def noise(self, depth: int = 0) -> float:
        if depth and self.rows:
            return self.rows.noise
        if depth and self.is_compiled:
            return self.entry_error + (self.rounding.terms + 4) * ROUNDOFF * self.rounding.worst
        return super().noise(2 if depth and self.n > NOTHING_COMPILED else depth)

    def _diagonal(self) -> np.ndarray:
        return self.matrix.diagonal().copy()

    def norm_bound(self, m: np.ndarray) -> float:
        """Gershgorin's bound on the norm, after a diagonal similarity that tightens it."""
        size, vector = abs(self.matrix), np.sqrt(m)
        for _ in range(4):
            vector = vector + m * (size @ vector)
        return float((m * (size @ vector) / vector).max())

    def _like(self, matrix: Any) -> Self:
        other = type(self)(matrix, self.skew)
        other.entry_error, other.stored = self.entry_error, self.stored
        return other

    def equilibrated(self) -> Self:
        scale = sp.diags_array(self.s, format="csr")
        return self._like(scale @ self.matrix @ scale)

    def shifted(self, shift: float) -> Self:
        if not shift:
            return self
        shifted = self._like(self.matrix + shift * sp.eye_array(self.n, format="csr"))
        shifted.entry_error += 2 * ROUNDOFF
        return shifted

    def with_diagonal_shift(self, shift: np.ndarray) -> Self:
        changed = np.flatnonzero(shift)
        if self.is_dense:
            np.fill_diagonal(entries := self.matrix.copy(order="K"), self.diagonal + shift)
        else:
            entries = self.matrix + sp.diags_array(shift, format="csr")
        shifted = self._like(entries)
        shifted.rows, shifted.diagonal = self.rows and self.rows.with_diagonal_shift(shift), self.diagonal + shift
        shifted.s = self.s.copy()
        shifted.s[changed] = unit_scale(shifted.diagonal[changed])
        shifted.entry_error += 2 * ROUNDOFF * bool(two_sum(self.diagonal[changed], shift[changed])[1].any())
        return shifted

    def less_symmetric_product(self, left: np.ndarray, right: np.ndarray) -> DenseOperator:
        entries = less_symmetric_product(self.matrix, (left, left), (right, right))
        other = DenseOperator(entries)
        if self.skew and other.has_positive_diagonal:
            other.skew = validation.require_symmetric(entries, math.inf)
        return other

    def compiled(self) -> ExplicitOperator:
        """The same matrix for the sparse kernels, however small or dense it is."""
        if self.is_compiled:
            return self
        other = SparseOperator(self.matrix, self.skew, is_compiled=True)
        other.entry_error, other.stored, other.rows, other.s = self.entry_error, self.stored, self.rows, self.s
        return other

    def with_rows(self, rows: Rows) -> Self:
        """This BᵀB, with the B that it was formed from."""
        other = shallow_copy(self)
        other.rows = rows
        return other

    def symmetric_part(self) -> Self:
        return type(self)((self.matrix + self.matrix.T) / 2) if self.skew else self

    def entries(self) -> sp.csr_array:
        return sp.csr_array(self.matrix)

    def formed(self, largest: float) -> Self:
        return self

    def pattern(self) -> Pattern:
        """Where entries are stored. An ndarray counts as storing its nonzeros."""
        nonzeros = Pattern.of(self.entries())
        if not self.stored:
            return nonzeros
        return self.stored.joined(nonzeros) if self.stored.first_outside(nonzeros) else self.stored

    def as_stored(self) -> Any:
        """The matrix, with its stored zeros."""
        return (pattern := self.pattern()).filled(pattern.values_of(self.entries())) if self.stored else self.matrix


class DenseOperator(ExplicitOperator):
    is_dense = True

    def __init__(self, matrix: np.ndarray, skew: float = 0.0) -> None:
        super().__init__(matrix, skew)
        self.nonzeros = self.n**2

    def multiply(self, block: np.ndarray) -> np.ndarray:
        if not block.flags.f_contiguous:
            is_thin = self.n > NOTHING_COMPILED and block.shape[1] <= 32  # which BLAS does quicker on the left
            return np.ascontiguousarray((block.T @ self.matrix.T).T) if is_thin else self.matrix @ block
        room = fresh_zeros(block.shape[::-1]) if self.n > NOTHING_COMPILED else None
        return np.matmul(block.T, self.matrix.T, out=room).T  # in the block's own order

    def _sample(self) -> tuple[np.ndarray, int]:
        rows = self.matrix[[0, self.n // 2, -1]]
        return sample_of(rows[rows != 0]), int(np.count_nonzero(rows, axis=1).max())

    def _rounding(self) -> Rounding:
        rows = self.matrix.T if self.matrix.flags.f_contiguous else self.matrix
        s, squared = self.s, np.empty(self.n)
        for span in column_spans(self.n, max(1, 2**15 // self.n)):
            np.vecdot(scaled := rows[span] * s, scaled, out=squared[span])
        return Rounding.of(self.n, squared * s * s)


class SparseOperator(ExplicitOperator):
    averaged: sp.csr_array | None = None  # with its transpose, if that came cheaply

    def __init__(self, matrix: Any, skew: float = 0.0, *, is_compiled: bool = False) -> None:
        super().__init__(matrix if type(matrix) is sp.csr_array else sp.csr_array(matrix), skew)
        self.nonzeros, self.is_compiled = int(self.matrix.indptr[-1]), is_compiled or self.n > NOTHING_COMPILED

    def _rounding(self) -> Rounding:
        matrix = self.matrix
        squared = sp.csr_array(
            ((matrix.data * self.s[matrix.indices]) ** 2, matrix.indices, matrix.indptr), matrix.shape
        )
        return Rounding.of(np.diff(matrix.indptr), squared @ np.ones(self.n) * self.s * self.s)

    def _sample(self) -> tuple[np.ndarray, int]:
        return sample_of(self.matrix.data), math.ceil(self.matrix.nnz / self.n)

    def entries(self) -> sp.csr_array:
        return self.matrix

    def symmetric_part(self) -> Self:
        return super().symmetric_part() if self.averaged is None else type(self)(self.averaged)

    def symmetric_pattern(self, extra: Pattern | None = None) -> Pattern:
        pattern = self.pattern().joined(extra) if extra else self.pattern()
        return pattern.mirrored() if extra or self.stored or self.skew else pattern

    def analysis(self, extra: Pattern | None = None) -> Analysis:
        if not self.is_compiled:
            return super().analysis()
        if (pattern := self.symmetric_pattern(extra)).size > DENSE_ABOVE * self.n**2:
            return super().analysis()
        from dmincos.factors.ordering import SparseAnalysis

        return SparseAnalysis.of(pattern)


def explicit_operator(matrix: Any, skew: float = 0.0) -> ExplicitOperator:
    """The quicker form for a checked ndarray or CSR array."""
    n = matrix.shape[0]
    enough = DENSE_ABOVE * n * n
    if sp.issparse(matrix) and not matrix.data.all():
        operator = explicit_operator(validation.without_zeros(matrix), skew)
        operator.stored = Pattern.of(matrix)
        return operator
    if sp.issparse(matrix):
        is_dense = n <= ALWAYS_DENSE or matrix.nnz > enough
        return DenseOperator(matrix.toarray(), skew) if is_dense else SparseOperator(matrix, skew)
    is_dense = n <= ALWAYS_DENSE or np.count_nonzero(matrix[::5]) > enough or np.count_nonzero(matrix) > enough
    return DenseOperator(matrix, skew) if is_dense else SparseOperator(matrix, skew)


Product = Callable[[np.ndarray], Any]


def _scaled(product: Product, s: np.ndarray, block: np.ndarray) -> np.ndarray:
    return s[:, None] * product(s[:, None] * block)


def _shifted(product: Product, shift: float | np.ndarray, block: np.ndarray) -> np.ndarray:
    return product(block) + shift * block


class ProductOperator(LocalOperator):
    """A matrix that is never formed: a LinearOperator, or Bᵀ·B. `height` is that of the tallest array on the way."""

    has_entries = False

    def __init__(self, product: Product, n: int, height: int, diagonal: np.ndarray | None = None) -> None:
        self.product, self.n, self.height, self.known_diagonal = product, n, height, diagonal

    def multiply(self, block: np.ndarray) -> np.ndarray:
        return np.array(self.product(block), dtype=np.float64)  # a copy: the product may be the caller's own buffer

    def _diagonal(self) -> np.ndarray:
        if self.known_diagonal is not None:
            return self.known_diagonal
        spans = column_spans(self.n, max(1, min(256, 2**23 // self.height)))
        parts = [self.multiply(identity_columns(self.n, span))[span].diagonal().copy() for span in spans]
        return validation.as_float(np.concatenate(parts), "the diagonal")

    def _rounding(self) -> Rounding:
        """The rounding, measured as the product's departure from linearity: it may compute in any precision.

        n roundings that all go one way come to √n times what random probes show.
        """
        s = self.s[:, None]
        probes = np.random.default_rng(0).standard_normal((self.n, 3))
        sums = np.array([[1.0, 1, 0, 1], [1, 0, 1, 1], [0, 1, 1, 1]])  # a column for each sum of two or three probes
        whole, parts = (s * self.multiply(s * block) for block in (probes @ sums, probes))
        noise = np.linalg.norm(whole - parts @ sums, axis=1).max() + ROUNDOFF * abs(whole).max()
        return Rounding(float(noise) * np.sqrt(self.n), float(noise))

    def precise_product(self, block: np.ndarray, depth: int) -> Double:
        """A product with a random offset added and taken away.

        It is no more precise than a plain one, but it rounds as probes do.
        """
        rng = np.random.default_rng(np.frombuffer(block[0].tobytes(), np.uint32))
        s = self.s[:, None]
        offset = s * rng.standard_normal(block.shape) * np.sqrt(squares(block / s) / self.n)
        return Double(*two_sum(self.multiply(block + offset), -self.multiply(offset)))

    def noise(self, depth: int = 0) -> float:
        return self.entry_error + (self.rounding.last_digits if depth else self.rounding.worst)

    def _like(self, product: Product, diagonal: np.ndarray) -> ProductOperator:
        return ProductOperator(product, self.n, self.height, diagonal)

    def factors(self) -> tuple[Any, ...]:
        product: Any = self.product
        return (product.args[0] if product.func is _shifted else product).args

    def without_costly_diagonal(self) -> ProductOperator:
        if self.known_diagonal is not None:
            return self
        probe = np.random.default_rng(0).standard_normal((self.n, 1))
        return self._like(self.product, np.full(self.n, abs(self.multiply(probe)).max() / abs(probe).max()))

    def with_estimated_diagonal(self, *, is_rough: bool) -> ProductOperator:
        if self.known_diagonal is not None or self.n <= _CHEAP_DIAGONAL:
            return self
        with np.errstate(all="ignore"):
            diagonal = estimated_diagonal(self.multiply, self.n, is_rough=is_rough)
        return self._like(self.product, validation.as_float(diagonal, "the diagonal"))

    def equilibrated(self) -> ProductOperator:
        return self._like(partial(_scaled, self.product, self.s), self.diagonal * self.s * self.s)

    def shifted(self, shift: float) -> ProductOperator:
        return self._like(partial(_shifted, self.product, shift), self.diagonal + shift)

    def with_diagonal_shift(self, shift: np.ndarray) -> ProductOperator:
        return self._like(partial(_shifted, self.product, shift[:, None]), self.diagonal + shift)

    def symmetric_part(self) -> ProductOperator:
        return self

    def formed(self, largest: float) -> ExplicitOperator | None:
        return None
