"""A with its M. A new kind of M is one subclass of `System`, with a `precondition` method."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from dmincos.kernels import arrays
from dmincos.operators.base import Operator, bytes_in
from dmincos.steps import ColumnSums, Iterate, Program, SolveSums, Step


class System(ABC):
    """Runs programs in whole-array arithmetic. Subclasses may do the same in compiled kernels."""

    uses_blas = True
    can_fuse = False  # one kernel applies M and measures the outcome

    def __init__(self, matrix: Operator) -> None:
        self.matrix, self.n = matrix, matrix.n

    @abstractmethod
    def precondition(self, block: np.ndarray) -> np.ndarray:
        """M·block."""

    def multiply(self, block: np.ndarray) -> np.ndarray:
        return self.matrix.multiply(block)

    def solve(self, program: Program, block: np.ndarray) -> np.ndarray:
        """The program's approximation of A⁻¹·block."""
        with np.errstate(all="ignore"):
            return arrays.run_program(self.multiply, self.precondition, program, block)

    def applied(self, program: Program, block: np.ndarray) -> np.ndarray:
        """`solve`, for columns of any size."""
        size = arrays.column_sizes(self.matrix.s, block)
        return self.solve(program, block / size) * size

    def invert_columns(self, program: Program, columns: slice, keep: bool) -> tuple[np.ndarray | None, ColumnSums]:
        """Those columns of the program's inverse, if `keep`, and their measurements."""
        x = self.solve(program, arrays.identity_columns(self.n, columns))
        return x if keep else None, self.measure(x, columns)

    def fused_solve(self, block: np.ndarray) -> tuple[np.ndarray, SolveSums] | None:
        """M·block and its measurements, if this system `can_fuse` them and the numbers suit it."""
        return None

    def fused_probes(self, probes: np.ndarray) -> SolveSums:
        """Those measurements alone, but for `xx`, of S⁻¹ times a panel."""
        raise NotImplementedError

    def measure(self, x: np.ndarray, columns: slice) -> ColumnSums:
        s = self.matrix.s
        with np.errstate(all="ignore"):
            return arrays.column_sums(x, self.multiply(x), columns.start, s, 1 / self.matrix.s_range[1])

    def __sizeof__(self) -> int:
        """Lets dask see what a transfer costs."""
        return bytes_in(tuple(vars(self).values()))


class DiagonalSystem(System):
    """M is diagonal, so single steps can be taken and measured cheaply.

    Iterates are held in a layout of the system's choosing, between `pack` and `unpack`.
    """

    suits_single = False  # whether float32 rounds are worth trying
    probe_width = 32
    core: DiagonalSystem | None = None  # see `find_core`

    def __init__(self, matrix: Operator, m: np.ndarray) -> None:
        super().__init__(matrix)
        self.m = m

    def precondition(self, block: np.ndarray) -> np.ndarray:
        return self.m[:, None] * block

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
