"""Operators that fit one worker. This base class needs only a product; sparse matrices override the rest."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.kernels import arrays
from dmincos.kernels.steps import ColumnSums, Iterate, Program, Step


class Operator:
    """What follows from the diagonal: the scaling `m`, and a `defect` that rules out an inverse."""

    def __init__(self, diagonal: np.ndarray, scaling: str) -> None:
        self.n = len(diagonal)
        self.diagonal = diagonal
        self.defect = "indefinite" if (diagonal < 0).any() else "singular" if (diagonal == 0).any() else ""
        # Even without scaling, M is a constant that brings A to unit size. No method's iterates notice.
        size = np.where(diagonal == 0, 1.0, abs(diagonal))
        self.m = 1 / size if scaling == "jacobi" else np.full(self.n, 2.0 ** -np.ceil(np.log2(size.max())))


class LocalOperator(Operator, ABC):
    """Iterates are held in a layout of the operator's choosing, between `pack` and `unpack`."""

    uses_blas = True
    suits_single = False  # whether float32 rounds are worth trying
    probe_width = 32
    core: LocalOperator | None = None  # see `find_core`

    @abstractmethod
    def multiply(self, block: np.ndarray) -> np.ndarray:
        """A·block, for an n × k float64 array."""

    def scaled_norm_bound(self) -> float:
        """An estimate from above of the largest eigenvalue of M·A. Subclasses that see entries prove one."""
        s = np.sqrt(self.m)[:, None]
        vector = np.random.default_rng(0).standard_normal((self.n, 1))
        for _ in range(60):
            vector = s * self.multiply(s * vector / np.linalg.norm(vector))
        return 1.25 * float(np.linalg.norm(vector))

    def find_core(self) -> None:
        """Set `core`, if a smaller system that has the same residuals would be quicker to solve."""

    def to_core(self, block: np.ndarray) -> np.ndarray:
        """The core's right-hand sides, for these of A."""
        return block

    def pack(self, block: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(block, dtype=np.float64)

    def zeros(self, width: int) -> np.ndarray:
        return np.zeros((self.n, width))

    def unpack(self, packed: np.ndarray, width: int) -> np.ndarray:
        return packed

    def advance(self, v: np.ndarray | slice, old: Iterate, step: Step) -> tuple[Iterate, np.ndarray]:
        """One step towards A⁻¹V, and its share of `Sums`. `v` is a packed block or a range of identity columns."""
        block = arrays.identity_columns(self.n, v) if isinstance(v, slice) else v
        with np.errstate(all="ignore"):  # the driver names a non-finite result
            new, measured = arrays.advance(self.multiply, self.m[:, None], block, old, step)
            return new, arrays.inner_products(*measured)

    def solve(self, program: Program, block: np.ndarray) -> np.ndarray:
        """The program's approximation of A⁻¹·block."""
        with np.errstate(all="ignore"):
            return arrays.run_program(self.multiply, self.m[:, None], program, block)

    def invert_columns(self, program: Program, columns: slice, keep: bool) -> tuple[np.ndarray | None, ColumnSums]:
        """Those columns of the program's inverse, if `keep`, and their measurements."""
        x = self.solve(program, arrays.identity_columns(self.n, columns))
        return x if keep else None, arrays.column_sums(self.multiply, x, columns)

    def __sizeof__(self) -> int:
        """Lets dask see what a transfer costs."""
        return _array_bytes(tuple(vars(self).values()))


def _array_bytes(value: Any) -> int:
    if isinstance(value, tuple):
        return sum(map(_array_bytes, value))
    if isinstance(value, LocalOperator):
        return value.__sizeof__()
    return 12 * value.nnz if sp.issparse(value) else getattr(value, "nbytes", 0)


class DenseOperator(LocalOperator):
    def __init__(self, matrix: np.ndarray, scaling: str) -> None:
        super().__init__(matrix.diagonal().copy(), scaling)
        self.matrix = matrix

    def multiply(self, block: np.ndarray) -> np.ndarray:
        return self.matrix @ block

    def scaled_norm_bound(self) -> float:
        return gershgorin_bound(self.matrix, self.m)


class ProductOperator(LocalOperator):
    """A product of factors that is never formed: a LinearOperator, Bᵀ·B, or either between scalings."""

    def __init__(self, product: Any, diagonal: np.ndarray, scaling: str) -> None:
        super().__init__(diagonal, scaling)
        self.product = product

    def multiply(self, block: np.ndarray) -> np.ndarray:
        return self.product @ block


def gershgorin_bound(matrix: Any, m: np.ndarray) -> float:
    """A bound on the spectrum of M·A: Gershgorin's, after a diagonal similarity that tightens it."""
    size, vector = abs(matrix), np.sqrt(m)
    for _ in range(4):
        vector = vector + m * (size @ vector)
    return float((m * (size @ vector) / vector).max())
