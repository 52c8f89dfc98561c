"""A Cholesky factor, and the analysis that says what it will cost before any arithmetic is done."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dmincos import interrupts

# On one core. Choices rest on such rates and on counts, never on clocks, so that a run repeats.
SECONDS_PER_FLOP = 1.6e-11
QUICK_FACTORING = 0.5  # seconds, for which Ctrl-C can wait
_EXPECTED_REFACTORINGS = 100  # of a pattern that has been refactored once, when its ordering is chosen


class NotPositive(Exception):
    """The pivot at this position of the elimination order was not positive."""

    def __init__(self, position: int, order: np.ndarray) -> None:
        super().__init__(position, order)
        self.position, self.order = position, order


class Places(NamedTuple):
    """Where entries of the inverse are wanted."""

    rows: np.ndarray
    columns: np.ndarray
    is_diagonal: bool = False  # the rows are the columns, which spares a factor some work

    @classmethod
    def on_diagonal(cls, unknowns: np.ndarray) -> Places:
        return cls(unknowns, unknowns, is_diagonal=True)

    def off_diagonal_work(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The places in the lower triangle of the elimination order; or none, if the diagonal serves them all."""
        if self.is_diagonal:
            return np.empty(0, np.int64), np.empty(0, np.int64)
        i, j = position[self.rows], position[self.columns]
        return np.maximum(i, j), np.minimum(i, j)


class Selected(NamedTuple):
    """What selected inversion finds."""

    values: np.ndarray
    diagonal: np.ndarray
    defects: np.ndarray  # how far the diagonal of A·M is from 1, which shows the rounding of a recurrence
    longest_sum: int  # the most terms that went into an entry at once
    known_errors: np.ndarray | float = 0.0  # of the diagonal, relative, where it is a sum that cancels


class Factor(ABC):
    """M = KᵀK, where K is the inverse of the triangular factor, with its permutation."""

    logdet: float
    nonzeros: int

    @abstractmethod
    def solve_lower(self, block: np.ndarray) -> np.ndarray:
        """K·block: forward substitution."""

    @abstractmethod
    def solve_upper(self, block: np.ndarray) -> np.ndarray:
        """Kᵀ·block: back substitution."""

    def in_order(self, block: np.ndarray) -> np.ndarray:
        """The unknowns' rows, in the order in which they are eliminated."""
        return block

    def correlated(self, normals: np.ndarray) -> np.ndarray:
        """Kᵀ times those rows, once they are in order. It may overwrite them."""
        return self.solve_upper(self.in_order(normals))

    def solve(self, block: np.ndarray) -> np.ndarray:
        return self.solve_upper(self.solve_lower(block))

    @abstractmethod
    def selected(self, places: Places) -> Selected:
        """Those entries of M, or NaN for any that would need a solve."""

    def selected_beside(self, places: Places, block: np.ndarray) -> tuple[Selected, np.ndarray]:
        """Those entries, and Kᵀ·block, which visits the factor in the same order."""
        return self.selected(places), self.solve_upper(block)

    def with_threads(self, threads: int | None) -> Factor:
        """The same numbers, for work on so many threads; or, with None, as they are kept between calls."""
        return self

    def path_forms(self, rows: Any, roots: np.ndarray) -> np.ndarray:
        """Each ‖K·c‖² and the error of its root, for the rows c of a CSR array; or NaN where that is not quick.

        `roots` are at least those of M's diagonal.
        """
        return np.full((2, rows.shape[0]), np.nan)

    def solve_lower_beside(self, block: np.ndarray, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """K·block, and M's diagonal at a few unknowns from their columns of K, in one pass."""
        both = np.hstack([block, np.zeros((len(block), len(unknowns)))])
        both[unknowns, range(block.shape[1], both.shape[1])] = 1
        image, columns = np.hsplit(self.solve_lower(both), [block.shape[1]])
        return image, np.einsum("ij,ij->j", columns, columns)

    def __sizeof__(self) -> int:
        return 8 * self.nonzeros


class Analysis(ABC):
    """How to factor the symmetric matrices of one pattern. It holds none of their numbers, and never changes."""

    n: int
    ordering: str
    uses_blas: ClassVar[bool]  # to apply the factor

    @abstractmethod
    def factor(self, matrix: Any, diagonal_shift: np.ndarray, threads: int, *, whole: bool = False) -> Factor:
        """The factor, with `diagonal_shift` added to the matrix's diagonal. Raises `NotPositive`.

        `whole` says that all of the inverse will be wanted, in the memory of the process that factors.
        """

    def may_gain_by_reordering(self, seconds: Callable[[Analysis], float]) -> bool:
        """Whether the search for a better ordering should pay in the work that `seconds` estimates."""
        return False

    def reordered(self, seconds: Callable[[Analysis], float], order_of: Any = None) -> Analysis:
        """The analysis with a better ordering, if the search should pay. `order_of` is as in `nested_dissection`."""
        return self

    def for_refactoring(self) -> Analysis:
        """The analysis for a pattern that is factored again and again."""

        def seconds(analysis: Analysis) -> float:  # on two threads, so that the ordering does not depend on them
            return _EXPECTED_REFACTORINGS * analysis.uncached_seconds / 2

        return interrupts.aside(self.reordered, seconds, is_long=self.factoring_seconds > QUICK_FACTORING)

    @property
    def uncached_seconds(self) -> float:
        """`factoring_seconds`, with an allowance for a large factor's fronts, which lie in fresh memory."""
        return self.factoring_seconds + 0.35 * max(self.factoring_seconds - 2, 0)

    @property
    @abstractmethod
    def nonzeros(self) -> float: ...

    @property
    @abstractmethod
    def flops(self) -> float: ...

    @property
    @abstractmethod
    def nbytes(self) -> float:
        """A rough estimate of the peak memory for factoring in one process."""

    def peak_bytes(self, threads: int) -> float:
        """A close estimate of that peak, which takes longer to find."""
        return self.nbytes

    @property
    @abstractmethod
    def tallest(self) -> int:
        """The most nonzeros in a column of the factor."""

    @property
    @abstractmethod
    def factoring_seconds(self) -> float:
        """The estimated time to factor on one core."""

    @property
    @abstractmethod
    def column_seconds(self) -> float:
        """The estimated time to apply M to one column of the identity. Any other takes half as long again."""
