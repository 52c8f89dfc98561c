"""Â = D·A·D, with a unit diagonal, in NumPy for any kind of A. `sparse.py` has the subclass on compiled kernels."""

from __future__ import annotations

from typing import Self

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import Chebyshev

from dmincos import interrupts
from dmincos.bounds.series import Interval, clenshaw_steps
from dmincos.bounds.spectrum import lanczos_step_on_arrays
from dmincos.caching import shallow_copy
from dmincos.factors.base import SECONDS_PER_FLOP
from dmincos.kernels.memory import aligned
from dmincos.operators.base import Operator, bytes_in
from dmincos.operators.local import LocalOperator
from dmincos.steps import ROUNDOFF, column_spans

WIDTH = 16  # columns of a panel. Half as many would take 1.4 times as long for each
GROUP = 32  # vectors whose exact products are found together
UNCACHED = 5  # times as long for each row, that a neighbourhood takes once it is far larger than the cache

_MOST_RADIUS = 40  # beyond which a neighbourhood is taken to be the whole matrix


def polynomial_radii(degree: int) -> np.ndarray:
    """By step, the radius that the vectors have reached, and from which their partners can still be reached."""
    orders = np.arange(degree + 1)
    return np.minimum(orders, orders[::-1])


def solving_radii(degree: int, radius: int) -> np.ndarray:
    """By step, the radius that a solve within that one has reached."""
    return np.arange(degree + 1).clip(max=radius)


class ScaledMatrix:
    """Â, with its unknowns in an order of its own.

    Attributes
    ----------
    scale : ndarray
        The diagonal of D, in the caller's order.
    position : ndarray
        The place of each of the caller's unknowns.
    noise : float
        A bound on the rounding of a product with a unit vector.
    perturbation : float
        A bound on the norm of Â's difference from the caller's matrix, scaled alike.
    step_seconds : float
        The estimated time of a step on one panel, on one core.
    """

    uses_blas = True
    has_neighbourhoods = False  # it can work near a few vectors, without whole panels
    panel_bytes = 7 * 8 * WIDTH  # for each unknown, in a task that runs `applied`: three panels, and NumPy's own
    threads = 1  # that share a step, unless a task has been given more

    def __init__(self, matrix: LocalOperator) -> None:
        self.n, self.scale, self._symmetric = matrix.n, matrix.diagonal**-0.5, matrix.symmetric_part()
        # D is within √2 of the S that an operator's errors are measured with.
        self.noise = 2 * matrix.rounding.worst + 8 * matrix.rounding.last_digits
        self.perturbation = (
            2 * (matrix.entry_error + matrix.skew) + 8 * matrix.rounding.last_digits * matrix.has_entries
        )
        self.position, self.step_seconds = np.arange(self.n), step_seconds(matrix)

    def with_threads(self, threads: int) -> Self:
        (other := shallow_copy(self)).threads = threads
        return other

    def relative_change(self, interval: Interval) -> float:
        """How far any form of the caller's inverse can lie from Â's, whose spectrum is in the interval."""
        share = (self.perturbation + 16 * ROUNDOFF * interval[1]) / interval[0]
        return share / (1 - share)

    def _multiply(self, block: np.ndarray) -> np.ndarray:
        scale = self.scale[:, None]
        return scale * self._symmetric.multiply(scale * block)

    def lanczos_step(self, x: np.ndarray, previous: np.ndarray, a: float, b: float) -> tuple[float, float]:
        """See `LanczosStep`."""
        return lanczos_step_on_arrays(self._multiply, x, previous, a, b)

    def _clenshaw_step(self, step: np.ndarray, v: np.ndarray, x: np.ndarray, previous: np.ndarray) -> None:
        previous[:] = step[0] * self._multiply(x) + step[1] * x - previous + step[2] * v

    def panels(self, columns: int = WIDTH) -> np.ndarray:
        """Three panels for `applied`, with room for that many columns, which are at most WIDTH."""
        return aligned((3, self.n, columns), allocate=np.empty)

    def applied(self, series: Chebyshev, panels: np.ndarray) -> np.ndarray:
        """The series in Â, times the first of the panels. The result is one of the other two."""
        (v, x, previous), steps = panels, clenshaw_steps(series)
        np.multiply(v, steps[0, 2], out=x)
        previous[:] = 0
        for step in steps[1:]:
            interrupts.check()
            self._clenshaw_step(step, v, x, previous)
            x, previous = previous, x
        return x

    def swept_products(
        self, series: Chebyshev, vectors: sp.csr_array, partners: sp.csr_array, first_partner: np.ndarray
    ) -> np.ndarray:
        """Each partner's product with the series times its vector. `first_partner` has where each vector's begin."""
        owners, found = np.repeat(np.arange(vectors.shape[0]), np.diff(first_partner)), []
        if not series.degree():
            return series.coef[0] * (vectors[owners] * partners).sum(axis=1)
        for span in column_spans(vectors.shape[0], WIDTH):
            panels = self.panels(count := span.stop - span.start)
            panels[0, :, :count] = vectors[span].T.toarray()
            own = slice(first_partner[span.start], first_partner[span.stop])
            images = partners[own] @ self.applied(series, panels)
            found.append(images[np.arange(len(images)), owners[own] - span.start])
        return np.concatenate(found)

    def products(
        self, series: Chebyshev, vectors: sp.csr_array, partners: sp.csr_array, first_partner: np.ndarray
    ) -> np.ndarray:
        """The same for a short series, which a sparse matrix can apply near the vectors alone."""
        return self.swept_products(series, vectors, partners, first_partner)

    def group_seconds(self, centres: list[sp.csr_array], most: float) -> GroupSeconds:
        """What `products` takes for a group, from a sample of groups. It need not be known beyond `most` seconds."""
        return GroupSeconds(np.array([self.step_seconds * GROUP / WIDTH]), np.zeros(1), np.zeros(1))

    def __sizeof__(self) -> int:
        """Lets dask see what a transfer costs."""
        return bytes_in(tuple(vars(self).values()))


class GroupSeconds:
    """By radius, the time of a `step` on a group's neighbourhood, that to `find` it, and that to apply a `draw`."""

    radii = _MOST_RADIUS

    def __init__(self, step: np.ndarray, find: np.ndarray, draw: np.ndarray) -> None:
        self._step, self._find, self._draw = step, find, draw

    def solving(self, radius: int, degree: int, draws: int) -> float:
        """The time for a solve within that radius, with its residual's products with the draws."""
        steps = self._step[solving_radii(degree, radius)].sum() + self._step[radius + 1]
        return float(steps + self._find[radius + 1] + draws * self._draw[radius + 1])

    def polynomial(self, degree: int) -> float:
        """The time for a polynomial of that degree."""
        if degree < 1:
            return 0.0
        radii = polynomial_radii(degree).clip(max=len(self._step) - 1)
        return float(self._step[radii].sum() + self._find[radii.max()])


def step_seconds(matrix: Operator) -> float:
    n, nonzeros = matrix.n, matrix.product_size
    if matrix.is_compiled:
        return 2e-5 + 2e-8 * n + 1.5e-9 * nonzeros
    return 5e-5 + 3e-7 * n + nonzeros * (4 * WIDTH * SECONDS_PER_FLOP if matrix.is_dense else 1e-8)
