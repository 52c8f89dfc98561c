"""A Cholesky factor, and the analysis that says what it will cost before any arithmetic is done."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, ClassVar, NamedTuple

import numpy as np

# Nominal seconds on one core. Choices rest on these and on counts, never on clocks, so that a run repeats.
SECONDS_PER_FLOP = 1.6e-11


class NotPositive(Exception):
    """The pivot at this position of the elimination order was not positive."""

    def __init__(self, position: int, order: np.ndarray) -> None:
        super().__init__(position, order)
        self.position, self.order = position, order


class Selected(NamedTuple):
    values: np.ndarray
    diagonal: np.ndarray
    defects: np.ndarray  # how far the diagonal of A·M is from 1, which shows the rounding of a recurrence
    longest_sum: int  # the most terms that went into an entry at once


class Factor(ABC):
    """M = KᵀK, where K is the inverse of the triangular factor, with its permutation."""

    logdet: float
    nonzeros: int

    @abstractmethod
    def half(self, block: np.ndarray) -> np.ndarray:
        """K·block."""

    @abstractmethod
    def half_transposed(self, block: np.ndarray) -> np.ndarray:
        """Kᵀ·block."""

    def in_order(self, block: np.ndarray) -> np.ndarray:
        """The unknowns' rows, in the order in which they are eliminated."""
        return block

    def correlated(self, normals: np.ndarray) -> np.ndarray:
        """Kᵀ times those rows, once they are in order. It may overwrite them."""
        return self.half_transposed(self.in_order(normals))

    def solve(self, block: np.ndarray) -> np.ndarray:
        return self.half_transposed(self.half(block))

    @abstractmethod
    def selected(self, rows: np.ndarray, columns: np.ndarray) -> Selected:
        """Those entries of M, or NaN for any that would need a solve. `rows is columns` asks for the diagonal alone."""

    def selected_beside(self, rows: np.ndarray, columns: np.ndarray, block: np.ndarray) -> tuple[Selected, np.ndarray]:
        """Also Kᵀ·block, which visits the factor in the same order."""
        return self.selected(rows, columns), self.half_transposed(block)

    def path_forms(self, rows: Any, roots: np.ndarray) -> np.ndarray:
        """For the rows c of a CSR array, each ‖K·c‖² and the error of its root; or NaN where that is not quick.

        `roots` are at least those of M's diagonal.
        """
        return np.full((2, rows.shape[0]), np.nan)

    def half_beside(self, block: np.ndarray, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """K·block, and M's diagonal at a few unknowns from their columns of K, in one pass."""
        both = np.hstack([block, np.zeros((len(block), len(unknowns)))])
        both[unknowns, range(block.shape[1], both.shape[1])] = 1
        image, columns = np.hsplit(self.half(both), [block.shape[1]])
        return image, np.einsum("ij,ij->j", columns, columns)

    def __sizeof__(self) -> int:
        return 8 * self.nonzeros


class Analysis(ABC):
    """How to factor the symmetric matrices of one pattern. It holds none of their numbers, and never changes."""

    n: int
    ordering: str
    uses_blas: ClassVar[bool]  # to apply the factor

    @abstractmethod
    def factor(self, matrix: Any, boost: np.ndarray, threads: int, whole: bool = False) -> Factor:
        """The factor, with `boost` added to the matrix's diagonal. Raises `NotPositive`.

        `whole` says that all of the inverse will be wanted, in the memory of the process that factors.
        """

    def refined(self, seconds: Callable[[Analysis], float], begun: Future[Any] | None = None) -> Analysis:
        """An analysis that took longer to find, if that should pay in the work that `seconds` estimates.

        The search for its order may have `begun` already.
        """
        return self

    @property
    @abstractmethod
    def nonzeros(self) -> float: ...

    @property
    @abstractmethod
    def flops(self) -> float: ...

    @property
    @abstractmethod
    def nbytes(self) -> float:
        """About, at the peak of factoring in one piece."""

    def peak_bytes(self, threads: int) -> float:
        """The same, more closely and at more cost."""
        return self.nbytes

    @property
    @abstractmethod
    def tallest(self) -> int:
        """The most nonzeros in a column of the factor."""

    @property
    @abstractmethod
    def factoring_seconds(self) -> float: ...

    @property
    @abstractmethod
    def column_seconds(self) -> float:
        """To apply M to one column of the identity. Any other column takes about half as long again."""
