"""A dense Cholesky factor in strips of columns: half a square of memory, and no large call to `potrf`."""

from __future__ import annotations

import numpy as np

from dmincos.factors.base import SECONDS_PER_FLOP, Factor, NotPositive, Recipe
from dmincos.kernels import blas

_STRIP = 256


class DenseFactor(Factor):
    """Each strip is column-major, and starts at the diagonal."""

    def __init__(self, strips: list[np.ndarray]) -> None:
        self.strips, self.n = strips, len(strips[0])
        self.nonzeros = sum(strip.size for strip in strips)
        self.logdet = 2 * float(sum(np.log(strip.diagonal()).sum() for strip in strips))

    def _parts(self, x: np.ndarray) -> list[tuple[np.ndarray, ...]]:
        """For each strip: its triangle, the rest of it, and the rows of x beside each."""
        cuts = [(strip, self.n - len(strip), strip.shape[1]) for strip in self.strips]
        return [(strip[:w], strip[w:], x[first : first + w], x[first + w :]) for strip, first, w in cuts]

    def _forward(self, x: np.ndarray, first_nonzero: int = 0) -> np.ndarray:
        for triangle, rest, own, below in self._parts(x)[first_nonzero // _STRIP :]:
            blas.divide(triangle, own)
            blas.add_product(below, -1, rest, own)
        return x

    def _backward(self, x: np.ndarray) -> np.ndarray:
        for triangle, rest, own, below in reversed(self._parts(x)):
            blas.add_product(own, -1, rest.T, below)
            blas.divide(triangle, own, transposed=True)
        return x

    def half(self, block: np.ndarray) -> np.ndarray:
        return self._forward(np.array(block, np.float64, order="F"))

    def half_transposed(self, block: np.ndarray) -> np.ndarray:
        return self._backward(np.array(block, np.float64, order="F"))

    def solve(self, block: np.ndarray) -> np.ndarray:
        return self._backward(self.half(block))

    def columns(self, span: slice) -> np.ndarray:
        """Those columns of M. The forward pass skips the zeros above them."""
        x = np.eye(self.n, span.stop - span.start, -span.start, order="F")
        for first in range(0, x.shape[1], 2 * _STRIP):
            self._forward(x[:, first : first + 2 * _STRIP], span.start + first)
        return self._backward(x)

    def lower_inverse(self) -> np.ndarray:
        """M on and below the diagonal. A strip of it needs only the factor's rows from its own on."""
        inverse = np.zeros((self.n, self.n), order="F")
        for k, strip in enumerate(self.strips):
            first, width = self.n - len(strip), strip.shape[1]
            inverse[first:, first : first + width] = DenseFactor(self.strips[k:]).columns(slice(0, width))
        return inverse


class DenseRecipe(Recipe):
    ordering, uses_blas = "none", True

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix, n = matrix, len(matrix)
        self.n, self.nonzeros, self.flops = n, n * (n + 1) / 2, n**3 / 3
        self.nbytes = 4.0 * n * (n + _STRIP)

    @property
    def factoring_seconds(self) -> float:
        return 1.2 * SECONDS_PER_FLOP * self.flops

    @property
    def column_seconds(self) -> float:
        return SECONDS_PER_FLOP * 4 / 3 * self.n**2

    def factor(self, boost: np.ndarray, threads: int) -> DenseFactor:
        n, matrix, strips = self.n, self.matrix, list[np.ndarray]()
        columns = matrix if matrix.flags.f_contiguous else matrix.T  # whichever triangle is quicker to copy
        sizes = [(n - first) * min(_STRIP, n - first) for first in range(0, n, _STRIP)]
        for first, space in zip(range(0, n, _STRIP), np.split(np.empty(sum(sizes)), np.cumsum(sizes)[:-1])):
            width = min(_STRIP, n - first)
            strip = space.reshape(width, -1).T
            strip[:] = columns[first:, first : first + width]
            strip[np.diag_indices(width)] += boost[first : first + width]
            for earlier in strips:
                beside = earlier[first - n :]
                blas.subtract_square(strip[:width], beside[:width])
                blas.add_product(strip[width:], -1, beside[width:], beside[:width].T)
            if (failed := blas.cholesky(strip[:width])) >= 0:
                raise NotPositive(first + failed, np.arange(n))
            blas.divide(strip[:width], strip[width:], "R", transposed=True)
            strips.append(strip)
        return DenseFactor(strips)
