"""A, whatever form it has: what every solver may ask of it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from dmincos.caching import cached_property
from dmincos.errors import InputError
from dmincos.factors.base import Analysis
from dmincos.factors.dense import DenseAnalysis
from dmincos.factors.pattern import Pattern
from dmincos.kernels.precise.splitting import Double, product_error
from dmincos.operators.precision import FLOAT64, Perturbation, Precision, is_varied, precisions_of, sample_of
from dmincos.steps import ROUNDOFF

WORKING_PRECISION = 100  # times a change in the last digits: what the arithmetic that made a matrix may have done to it

_USUAL_ROW = 10  # nonzeros, for a LinearOperator, whose own are unknown
_SAFE_RANGE = 1e270
_SUMMING = 32  # roundings for each entry of a row, which a centring that sums the row may leave in one direction
_TEN_DEVIATIONS = 4  # of vᵀE·v, for a unit vector and a symmetric E of errors that are uniform over one unit
_MOST_PERTURBATION = 0.05  # beyond this, the entries are more likely to be exact than the matrix to be meaningless


class Rounding(NamedTuple):
    """What float64 can do to S·A·x, as multiples of ‖S⁻¹x‖."""

    worst: float  # the error of a computed product, however its roundings conspire
    last_digits: float  # the change when A's entries move in their last digit. No bound rests on it
    terms: float = 0  # in the longest row
    frobenius: float = 0  # the norm of S·A·S

    @classmethod
    def of(cls, terms: Any, squares: Any) -> Rounding:
        """The rounding, from each row's number of nonzeros, and its squared norm in S·A·S."""
        return cls.of_totals((terms * squares).max(), squares.sum(), terms if isinstance(terms, int) else terms.max())

    @classmethod
    def of_totals(cls, widest: float, square: float, terms: float) -> Rounding:
        """The four extra terms cover the subtraction from I, and entries that were rounded to float64."""
        width, most = math.sqrt(widest), float(terms)  # the first is at least the 2-norm of |S·A·S|
        return cls((most + 4) * ROUNDOFF * width, 2 * ROUNDOFF * width, most, math.sqrt(square))


def is_safely_positive(least: float, most: float) -> bool:
    return least > 1 / _SAFE_RANGE and most < _SAFE_RANGE


def require_safe_range(diagonal: np.ndarray) -> None:
    if is_safely_positive(diagonal.min(), diagonal.max()):
        return
    sizes = abs(diagonal[diagonal != 0])
    if len(sizes) and not 1 / _SAFE_RANGE < sizes.min() <= sizes.max() < _SAFE_RANGE:
        raise InputError(
            f"the diagonal spans {sizes.min():.1e} to {sizes.max():.1e}, too near the limits of float64; rescale"
        )


def unit_scale(sizes: np.ndarray) -> np.ndarray:
    return np.ldexp(1.0, np.rint(np.log2(sizes) * -0.5).astype(np.int32))


class Operator(ABC):
    n: int
    nonzeros: int | None = None
    has_entries = True
    is_dense = False
    is_compiled = False  # so that its precise products cost no more than SciPy's plain ones
    entry_error = 0.0  # at least ‖S·(A − Â)·S‖₂, where Â is what is held: BᵀB is rounded when it is formed
    skew = 0.0  # at least ‖S·(A − Aᵀ)·S‖₂

    @abstractmethod
    def multiply(self, block: Any) -> Any:
        """A·block, for n × k float64 numbers."""

    @property
    def product_size(self) -> int:
        """The nonzeros that a product is taken to cost."""
        return self.nonzeros or _USUAL_ROW * self.n

    def precise_product(self, block: np.ndarray, depth: int) -> Double:
        """A·block, beyond float64's precision: by 26 bits at `depth` 1, and by 52 at 2."""
        raise NotImplementedError

    def residual(self, v: np.ndarray, x: np.ndarray, depth: int) -> np.ndarray:
        """v − A·x, to within `noise(depth)` and its own last digit."""
        return self.precise_product(x, depth).subtracted_from(v) if depth else v - self.multiply(x)

    def noise(self, depth: int = 0) -> float:
        """A bound on the error of S·(v − A·x) for the caller's A, as a multiple of ‖S⁻¹x‖."""
        rounding = self.rounding
        if not depth:
            return self.entry_error + rounding.worst
        return self.entry_error + product_error(rounding.terms, self.n, depth) * rounding.frobenius

    def depth_for(self, noise: float) -> int:
        """The cheapest depth with at most that noise, or else the best there is."""
        if self.is_compiled:
            return 2
        least = max(noise, 1.5 * self.noise(2))
        return next((depth for depth in (0, 1) if self.noise(depth) <= least), 2)

    @abstractmethod
    def _diagonal(self) -> np.ndarray: ...

    @abstractmethod
    def _rounding(self) -> Rounding: ...

    @cached_property
    def diagonal(self) -> np.ndarray:
        diagonal = self._diagonal()
        require_safe_range(diagonal)
        return diagonal

    @cached_property
    def rounding(self) -> Rounding:
        return self._rounding()

    def _sample(self) -> tuple[np.ndarray, int]:
        """Some entries, and about how many a row has."""
        picked = np.zeros((self.n, 3))
        picked[[0, self.n // 2, self.n - 1], range(3)] = 1
        columns = self.multiply(picked)
        return sample_of(columns[columns != 0]), int(np.count_nonzero(columns, axis=0).max())

    @cached_property
    def precisions(self) -> tuple[Precision, ...]:
        """The ways in which the entries may have been rounded when they were saved."""
        sample, terms = self._sample()
        return precisions_of(np.append(sample, sample_of(self.diagonal)), is_dense=2 * terms > self.n)

    def perturbation(self, direction: np.ndarray | None = None) -> Perturbation:
        """What that rounding may have done to any eigenvalue, or to the one of this unit vector in unit scale."""
        rounding, found = self.rounding, [Perturbation()]
        if self.skew:
            found.append(Perturbation(self.skew, "the precision of the data, which is symmetric only roughly"))
        for precision in self.precisions:
            if precision == FLOAT64:
                shift = max(WORKING_PRECISION * rounding.last_digits, _SUMMING * rounding.terms * ROUNDOFF)
            elif precision.relative:
                shift = precision.relative * rounding.last_digits / 2 / ROUNDOFF
            else:
                weights = np.where(self.diagonal > 0, 1 / self._sizes(), 0)
                weight = weights.max() if direction is None else weights @ np.square(direction)
                sample, terms = self._sample()
                shift = 2 * precision.absolute * math.sqrt(terms) * weight
                if direction is not None and is_varied(sample) and is_varied(sample_of(self.diagonal)):
                    spread = min(weight, math.sqrt(terms) * np.linalg.norm(weights * np.square(direction)))
                    shift = min(shift, 2 * _TEN_DEVIATIONS * precision.absolute * spread)
            found.append(Perturbation(float(shift), precision.words, is_float64=precision == FLOAT64))
        return max(each for each in found if each.shift < _MOST_PERTURBATION)

    @cached_property
    def has_positive_diagonal(self) -> bool:
        return bool(self.diagonal.min() > 0)

    @cached_property
    def s(self) -> np.ndarray:
        """The diagonal of S: powers of two, so that scaling by them rounds nothing."""
        return unit_scale(self._sizes())

    @cached_property
    def s_range(self) -> tuple[float, float]:
        return float(self.s.min()), float(self.s.max())

    def rescaling_from(self, other: Operator) -> float:
        """The most that ‖S·E·S‖ can grow by, for any E, when the other's S gives way to this one's."""
        return float((self.s / other.s).max()) ** 2

    def diagonal_m(self, scaling: str) -> np.ndarray:
        """The diagonal of M.

        Even without scaling, M is a constant that brings A to unit size. No method's iterates notice.
        """
        sizes = self._sizes()
        return 1 / sizes if scaling == "jacobi" else np.full(self.n, 2.0 ** -np.ceil(np.log2(sizes.max())))

    def _sizes(self) -> np.ndarray:
        if self.has_positive_diagonal:
            return self.diagonal
        return np.where(self.diagonal == 0, 1.0, abs(self.diagonal))

    @cached_property
    def size(self) -> float:
        """An upper bound on ‖S·A·S‖₂; without entries, an estimate from above."""
        return self.rounding.last_digits / 2 / ROUNDOFF if self.has_entries else self.norm_bound(self.s * self.s)

    def with_diagonal_shift(self, shift: np.ndarray) -> Operator:
        """A + diag(shift). That rounds nothing where the shift is zero, or is the diagonal entry itself."""
        raise NotImplementedError

    def less_symmetric_product(self, left: np.ndarray, right: np.ndarray) -> Operator:
        """A − leftᵀ·right − rightᵀ·left, dense. The caller adds its rounding to `entry_error`."""
        raise NotImplementedError

    def without_costly_diagonal(self) -> Self:
        """The same products. A diagonal that would cost n of them gives way to a constant of its size."""
        return self

    def with_estimated_diagonal(self, *, is_rough: bool) -> Self:
        """The same products. A diagonal that would cost n of them gives way to an estimate from a few."""
        return self

    def analysis(self, extra: Pattern | None = None) -> Analysis:
        """How to factor the symmetric part, whose diagonal must be positive, with `extra` places in its pattern."""
        return DenseAnalysis(self.n)

    def entries(self) -> sp.csr_array:
        raise InputError(
            "this call needs the entries of a sparse matrix, which a LinearOperator, or a B with long rows, "
            "does not give. Use preconditioner, which needs only products"
        )

    def norm_bound(self, m: np.ndarray) -> float:
        """An estimate from above of the largest eigenvalue of M·A. Operators that have entries prove one."""
        s = np.sqrt(m)[:, None]
        vector = np.random.default_rng(0).standard_normal((self.n, 1))
        for _ in range(60):
            vector = s * self.multiply(s * vector / np.linalg.norm(vector))
        return 1.25 * float(np.linalg.norm(vector))

    def __sizeof__(self) -> int:
        """Lets dask see what a transfer costs."""
        return bytes_in(tuple(vars(self).values()))


def bytes_in(value: Any) -> int:
    if isinstance(value, (tuple, list)):
        return sum(map(bytes_in, value))
    if sp.issparse(value):
        return 12 * value.nnz
    return value.__sizeof__() if type(value).__module__.startswith("dmincos") else getattr(value, "nbytes", 0)
