"""A dense Cholesky factor in strips of columns: half a square of memory, and no large call to `potrf`."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos import interrupts
from dmincos.caching import cached_property
from dmincos.factors.base import SECONDS_PER_FLOP, Analysis, Factor, NotPositive, Places, Selected
from dmincos.kernels import blas
from dmincos.kernels.blas_threads import serial_blas
from dmincos.kernels.memory import fresh_zeros
from dmincos.steps import column_spans

STRIP = 256
NOTHING_COMPILED = 500  # the order up to which LAPACK is done, in a millisecond or two, before a kernel has loaded


def longest_sum(n: int) -> float:
    """The roundings that a term may pass through in `DenseFactor.forms`, with those of a division."""
    return STRIP + n / STRIP + 8


class DenseFactor(Factor):
    """Each strip is column-major, and starts at the diagonal."""

    inverse: np.ndarray | None = None  # M, if it was formed while factoring

    def __init__(self, strips: list[np.ndarray]) -> None:
        self.strips, self.n = strips, len(strips[0])
        self.nonzeros = sum(strip.size for strip in strips)

    @cached_property
    def logdet(self) -> float:  # type: ignore[override]
        return 2 * float(sum(np.log(strip.diagonal()).sum() for strip in self.strips))

    def _parts(self, x: np.ndarray) -> list[tuple[np.ndarray, ...]]:
        """Each strip's triangle, the rest of it, and the rows of x beside each."""
        cuts = [(strip, self.n - len(strip), strip.shape[1]) for strip in self.strips]
        return [(strip[:w], strip[w:], x[first : first + w], x[first + w :]) for strip, first, w in cuts]

    def _forward(self, x: np.ndarray, first_nonzero: int = 0) -> np.ndarray:
        for triangle, rest, own, below in self._parts(x)[first_nonzero // STRIP :]:
            interrupts.check()
            blas.trsm(triangle, own)
            blas.add_product(below, -1, rest, own)
        return x

    def _backward(self, x: np.ndarray) -> np.ndarray:
        for triangle, rest, own, below in reversed(self._parts(x)):
            interrupts.check()
            blas.add_product(own, -1, rest.T, below)
            blas.trsm(triangle, own, transposed=True)
        return x

    def solve_lower(self, block: np.ndarray) -> np.ndarray:
        return self._forward(np.array(block, np.float64, order="F"))

    def solve_upper(self, block: np.ndarray) -> np.ndarray:
        return self._backward(np.array(block, np.float64, order="F"))

    def solve(self, block: np.ndarray) -> np.ndarray:
        return self._backward(self.solve_lower(block))

    def forms(self, block: np.ndarray) -> np.ndarray:
        """Each column's ‖L⁻¹v‖². Each strip's products are summed apart, so no sum has over `longest_sum` terms."""
        x = np.array(block, np.float64, order="F")
        room = np.empty(x.size)
        for triangle, rest, own, below in self._parts(x):
            interrupts.check()
            blas.trsm(triangle, own)
            product = room[: below.size].reshape(below.shape, order="F")
            blas.add_product(product, 1, rest, own, keep=False)
            below -= product
        return np.einsum("ij,ij->j", x, x)

    def columns(self, span: slice) -> np.ndarray:
        """Those columns of M, which must not be changed."""
        return self._solved_columns(span) if self.inverse is None else self.inverse[:, span]

    def _solved_columns(self, span: slice) -> np.ndarray:
        """Those columns of M, by substitution. The forward pass skips the zeros above them."""
        x = fresh_zeros((span.stop - span.start, self.n)).T
        np.fill_diagonal(x[span], 1)
        for first in range(0, x.shape[1], 2 * STRIP):
            self._forward(x[:, first : first + 2 * STRIP], span.start + first)
        return self._backward(x)

    def selected(self, places: Places) -> Selected:
        # A strip of M, from the diagonal down, needs only the factor's strips from its own on.
        rows, columns, is_diagonal = places
        lower, upper = np.maximum(rows, columns), np.minimum(rows, columns)
        order, values, diagonal = np.argsort(upper, kind="stable"), np.empty(len(rows)), np.empty(self.n)
        cuts = upper[order].searchsorted(np.arange(len(self.strips) + 1) * STRIP)
        for k, strip in enumerate(self.strips):
            first, width, wanted = k * STRIP, strip.shape[1], order[cuts[k] : cuts[k + 1]]
            trailing = DenseFactor(self.strips[k:])
            if is_diagonal:  # half the work
                half = trailing.solve_lower(np.eye(len(strip), width))
                diagonal[first : first + width] = np.einsum("ij,ij->j", half, half)
                values[wanted] = diagonal[upper[wanted]]
            else:
                inverse = trailing._solved_columns(slice(0, width))
                diagonal[first : first + width] = inverse.diagonal()
                values[wanted] = inverse[lower[wanted] - first, upper[wanted] - first]
        return Selected(values, diagonal, np.zeros(self.n), self.n)  # solves, not a recurrence


@dataclass(frozen=True)
class DenseAnalysis(Analysis):
    n: int
    ordering: str = "none"
    uses_blas = True

    @property
    def nonzeros(self) -> float:
        return self.n * (self.n + 1) / 2

    @property
    def flops(self) -> float:
        return self.n**3 / 3

    @property
    def nbytes(self) -> float:
        return 4.0 * self.n * (self.n + STRIP)

    @property
    def tallest(self) -> int:
        return self.n

    @property
    def factoring_seconds(self) -> float:
        return 1.2 * SECONDS_PER_FLOP * self.flops

    @property
    def column_seconds(self) -> float:
        return SECONDS_PER_FLOP * 4 / 3 * self.n**2

    def factor(self, matrix: Any, diagonal_shift: np.ndarray, threads: int, *, whole: bool = False) -> DenseFactor:
        # The threads are our own, since BLAS's would go on spinning well into the sweep.
        n, strips = self.n, list[np.ndarray]()
        matrix = matrix.toarray() if sp.issparse(matrix) else matrix
        columns = matrix if matrix.flags.f_contiguous else matrix.T  # the triangle that is quicker to copy
        if n <= STRIP:
            return _by_lapack(columns, diagonal_shift, whole=whole)
        if whole and n > NOTHING_COMPILED and not diagonal_shift.any():
            return _inverted_as_a_team(np.asfortranarray(columns), threads)
        sizes = [(n - first) * min(STRIP, n - first) for first in range(0, n, STRIP)]
        blas.address("dpotrf")  # its library must be loaded before its threads can be limited
        with serial_blas(), interrupts.Crew(threads) as crew:
            share: Callable[..., Iterable[None]] = crew.shared if n > 2 * STRIP else map
            for first, space in zip(range(0, n, STRIP), np.split(fresh_zeros((sum(sizes),)), np.cumsum(sizes)[:-1])):
                width = min(STRIP, n - first)
                strip, given = space.reshape(width, -1).T, columns[first:, first : first + width]
                cuts = np.linspace(width / 2, len(strip), threads + 1).astype(int).clip(width).tolist()
                parts = [*map(slice, cuts, cuts[1:]), slice(0, width)]
                list(share(partial(_reduce_rows, strip, given, strips), parts))
                strip[np.diag_indices(width)] += diagonal_shift[first : first + width]
                if (failed := blas.cholesky(strip[:width])) >= 0:
                    raise NotPositive(first + failed, np.arange(n))
                trsm = partial(blas.trsm, strip[:width], side="R", transposed=True)
                list(share(trsm, np.array_split(strip[width:], threads)))
                strips.append(strip)
        return DenseFactor(strips)


def _by_lapack(columns: np.ndarray, diagonal_shift: np.ndarray, *, whole: bool) -> DenseFactor:
    """A factor of one strip, by `potrf`, and its inverse by `potri` if that is wanted `whole`."""
    strip = columns.copy(order="F")
    strip.ravel("F")[:: len(strip) + 1] += diagonal_shift
    blas.address("dpotrf")
    with serial_blas():
        if (failed := blas.cholesky(strip)) >= 0:
            raise NotPositive(failed, np.arange(len(strip)))
        factor = DenseFactor([strip])
        factor.inverse = blas.inverse_from(strip) if whole else None
    return factor


def _inverted_as_a_team(columns: np.ndarray, threads: int) -> DenseFactor:
    """The factor with its inverse, in half the operations that the inverse's columns would take by substitution."""
    from dmincos.kernels.dense import squares  # importing Numba takes a noticeable time
    from dmincos.kernels.teams import run_as_team

    n, square, failure = len(columns), fresh_zeros(columns.shape), np.array([-1])
    firsts = range(0, n, squares.STRIP)
    for first in firsts:
        interrupts.check()
        run_as_team(threads, partial(squares.factor_strip, columns.T, square, first, failure))
        if failure[0] >= 0:
            raise NotPositive(int(failure[0]), np.arange(n))
    parts = [square[span, span.start :] for span in column_spans(n, STRIP)]
    spaces = np.split(fresh_zeros((sum(part.size for part in parts),)), np.cumsum([part.size for part in parts])[:-1])
    strips = [np.positive(part, out=space.reshape(part.shape)).T for part, space in zip(parts, spaces)]
    for strip in strips:
        np.fill_diagonal(strip, 1 / strip.diagonal())
    room = fresh_zeros((2 * squares.STRIP, n))
    for first in reversed(firsts):
        interrupts.check()
        run_as_team(threads, partial(squares.invert_strip, square, first, room))
    factor = DenseFactor(strips)
    factor.inverse = square.T
    return factor


def _reduce_rows(strip: np.ndarray, given: np.ndarray, earlier: list[np.ndarray], rows: slice) -> None:
    """Those rows of the matrix's strip, less what the earlier strips of the factor account for."""
    strip[rows] = given[rows]
    for beside in (each[-len(strip) :] for each in earlier):
        if rows.start:
            blas.add_product(strip[rows], -1, beside[rows], beside[: strip.shape[1]].T)
        else:
            blas.subtract_square(strip[rows], beside[rows])
